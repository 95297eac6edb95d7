//! The page cache against the kernel's, and lookahead against none.

use std::hint::black_box;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bellows_cache::page::{FileSource, ObjectInfo, PageCache, ReaderOptions, Source};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::Options;
use crate::harness::{Contender, alternate, heading, median, row, time_threads};

const MIB: u64 = 1 << 20;
const FILE_SIZE: u64 = 256 * MIB;
const SCAN_SIZE: u64 = 64 * MIB;

struct Distant(FileSource);

impl Source for Distant {
    fn info(&self) -> &ObjectInfo {
        self.0.info()
    }

    fn fetch(&self, range: Range<u64>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        std::thread::sleep(Duration::from_millis(20));
        self.0.fetch(range, out)
    }
}

fn reads<'a>(
    offsets: &'a [u64],
    size: u64,
    read: impl Fn(&mut [u8], u64) + Sync + 'a,
) -> Contender<'a> {
    Box::new(move || {
        time_threads(1, |_| {
            let mut buffer = vec![0; size as usize];
            offsets.iter().for_each(|&offset| read(black_box(&mut buffer), offset));
        })
    })
}

pub fn run(options: &Options) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    (0..FILE_SIZE / MIB).for_each(|n| file.write_all(&vec![n as u8; MIB as usize]).unwrap());
    file.as_file().sync_all().unwrap();
    let builder = || PageCache::builder().max_size(2 * FILE_SIZE);
    let reader = builder().build().unwrap().open(&file).unwrap();
    let report = |name: &str, mut contenders: [Contender<'_>; 2]| {
        let rounds = alternate(options, &mut contenders);
        row(name, [format!("{:.2}×", median(rounds.iter().map(|round| round[1] / round[0])))]);
    };

    heading("Page cache", &["Work", "Speed"]);
    let mut random = SmallRng::seed_from_u64(1);
    let scattered: Vec<u64> =
        (0..200_000).map(|_| random.random_range(0..FILE_SIZE / 4096) * 4096).collect();
    let in_order: Vec<u64> = (0..4 * FILE_SIZE / MIB).map(|n| n * MIB % FILE_SIZE).collect();
    let pread = |buffer: &mut [u8], at| file.as_file().read_exact_at(buffer, at).unwrap();
    for (name, offsets, size) in
        [("4 KiB random", &scattered, 4096), ("1 MiB sequential", &in_order, MIB)]
    {
        let ours = reads(offsets, size, |buffer, at| _ = reader.read_at(buffer, at).unwrap());
        report(&format!("Warm {name} reads, against `pread`"), [ours, reads(offsets, size, pread)]);
    }

    // The physical limit: no lookup, only the copy.
    let plain = &vec![1u8; FILE_SIZE as usize];
    let copy = |buffer: &mut [u8], at| buffer.copy_from_slice(&plain[at as usize..][..4096]);
    report(
        "4 KiB random copies from a plain array, against `pread`",
        [reads(&scattered, 4096, copy), reads(&scattered, 4096, pread)],
    );

    let cold_scan = |lookahead: usize| -> Contender<'_> {
        let (pages, file) = (builder().lookahead_blocks(lookahead).build().unwrap(), &file);
        let reader =
            pages.reader(Distant(FileSource::open(file).unwrap()), ReaderOptions::new()).unwrap();
        let read = move |buffer: &mut [u8], at| _ = reader.read_at(buffer, at).unwrap();
        let mut scan = reads(&in_order[..(SCAN_SIZE / MIB) as usize], MIB, read);
        Box::new(move || (pages.clear(), scan()).1)
    };
    report("Cold scan at 20 ms a request, against no lookahead", [cold_scan(16), cold_scan(1)]);
}
