//! Local files as a source.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::{ObjectInfo, Source, SourceChanged};
use crate::memory::files::{self, Stamp};

/// Meets `O_DIRECT`'s rule for every block size up to this.
const ALIGNMENT: usize = 64 << 10;
const LARGEST_READ: u64 = 1 << 20;
/// The kernel stamps files from a clock that ticks at least every 10 ms.
const FINE_TICK: Duration = Duration::from_millis(12);
/// Some file systems keep whole seconds, or every second one.
const COARSE_TICK: Duration = Duration::from_secs(3);

/// A local file, or one on a network file system, as it was when it was opened.
///
/// Its version is its inode, size and times, so opening it again after a change gives the new
/// content. An open reader keeps serving cached blocks of the old version, and fails with
/// [`SourceChanged`] on the first that it must fetch. A rename or `chmod` counts as a change; being
/// deleted or replaced by another file does not. Writes through `mmap` are noticed only when the
/// kernel updates the file's times, and a file opened in the middle of one `write` call is not
/// protected.
#[derive(Debug)]
pub struct FileSource {
    file: File,
    stamp: Stamp,
    info: ObjectInfo,
    alignment: usize,
}

impl FileSource {
    /// Opens the file at `path`. If it changed in the last 12 ms, this waits out that time, so that
    /// any later change gets a different stamp.
    ///
    /// # Errors
    /// If it cannot be opened, or is not a regular file. The message names the path.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_as(path.as_ref(), false)
    }

    /// [`open`](Self::open) with `O_DIRECT`, so that the kernel does not cache the file a second
    /// time. Reads and blocks need no alignment.
    ///
    /// # Errors
    /// As for [`open`](Self::open), or if the system or the file system does not offer it.
    pub fn open_direct(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::open_as(path.as_ref(), true)
    }

    fn open_as(path: &Path, direct: bool) -> io::Result<Self> {
        let how = if direct { " for direct reads" } else { "" };
        let name = |e: io::Error| {
            io::Error::new(e.kind(), format!("cannot open {}{how}: {e}", path.display()))
        };
        let source = files::open(path, direct).and_then(Self::from_file).map_err(name)?;
        Ok(Self { alignment: if direct { ALIGNMENT } else { 1 }, ..source })
    }

    /// Uses a file that is already open for ordinary reads.
    ///
    /// # Errors
    /// If it is not a regular file.
    pub fn from_file(file: File) -> io::Result<Self> {
        static UNTRUSTED: AtomicU64 = AtomicU64::new(0);
        let tick = |stamp: Stamp| if stamp.changed.1 == 0 { COARSE_TICK } else { FINE_TICK };
        let mut stamp = Stamp::of(&file)?;
        if let Some(wait) = stamp.age().and_then(|age| FINE_TICK.checked_sub(age)) {
            std::thread::sleep(wait);
            stamp = Stamp::of(&file)?;
        }
        let Stamp { device, inode, size, changed, modified, .. } = stamp;
        let mut version = format!("{}.{} {}.{}", changed.0, changed.1, modified.0, modified.1);
        // It could change again under the same stamp, so its blocks are shared with nobody.
        if stamp.age().is_none_or(|age| age < tick(stamp)) {
            version += &format!(" {}-{}", std::process::id(), UNTRUSTED.fetch_add(1, Relaxed));
        }
        let info = ObjectInfo::new(format!("file {device}:{inode}"), version, size);
        Ok(Self { file, stamp, info, alignment: 1 })
    }

    fn check_unchanged(&self) -> io::Result<()> {
        let (then, now) = (self.stamp, Stamp::of(&self.file)?);
        // Unlinking moves the change time too, and leaves an open file's content as it was.
        let only_unlinked =
            now.links < then.links && (now.size, now.modified) == (then.size, then.modified);
        if now == then || only_unlinked { Ok(()) } else { Err(SourceChanged.into()) }
    }
}

impl Source for FileSource {
    fn info(&self) -> &ObjectInfo {
        &self.info
    }

    fn fetch(&self, mut range: Range<u64>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let alignment = self.alignment;
        let most = (range.end.saturating_sub(range.start).min(LARGEST_READ) as usize)
            .next_multiple_of(alignment);
        let mut storage = vec![0; most + alignment];
        let skipped = storage.as_ptr().addr().wrapping_neg() % alignment;
        let buffer = &mut storage[skipped..][..most];
        while !range.is_empty() {
            let before = range.start % alignment as u64;
            let wanted = (before + range.end - range.start).min(most as u64) as usize;
            let part = &mut buffer[..wanted.next_multiple_of(alignment)];
            let count = files::read_at(&self.file, part, range.start - before)?.min(wanted);
            let Some(bytes) = part.get(before as usize..count).filter(|bytes| !bytes.is_empty())
            else {
                break;
            };
            out.write_all(bytes)?;
            range.start += bytes.len() as u64;
        }
        // Afterwards, since a write stamps the file before it changes the content.
        self.check_unchanged()
    }
}
