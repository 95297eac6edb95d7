//! Two readers whose lookahead overlaps.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::{model_with_preemptions, spawn};
use crate::page::{ObjectInfo, PageCache, ReaderOptions, Source};

/// Byte `n` is `n`. It notes each offset that it is asked for.
struct Counting(ObjectInfo, Arc<Mutex<Vec<u64>>>);

impl Source for Counting {
    fn info(&self) -> &ObjectInfo {
        &self.0
    }

    fn fetch(&self, range: Range<u64>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        self.1.lock().unwrap().extend(range.clone());
        out.write_all(&range.map(|n| n as u8).collect::<Vec<_>>())
    }
}

#[test]
fn each_block_is_fetched_once_and_nobody_waits_forever() {
    model_with_preemptions(2, || {
        let pages = PageCache::builder().max_size(1 << 20).shard_bits(0).block_size(1);
        let (pages, asked) = (pages.lookahead_blocks(2).build().unwrap(), Arc::default());
        let source = Counting(ObjectInfo::new("numbers", "1", 3), Arc::clone(&asked));
        let reader = pages.reader(source, ReaderOptions::new()).unwrap();
        let other = spawn(&reader, |reader| reader.read_bytes(1..3).unwrap());
        assert_eq!(*reader.read_bytes(0..2).unwrap(), [0, 1]);
        assert_eq!(*other.join().unwrap(), [1, 2]);
        let mut asked = asked.lock().unwrap().clone();
        asked.sort_unstable();
        assert_eq!(asked, [0, 1, 2]);
    });
}
