//! What the page cache needs to know about local files.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

/// Opens for reading, and with `direct`, past the kernel's page cache.
pub(crate) fn open(path: &Path, direct: bool) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    let flags = if direct { libc::O_DIRECT } else { 0 };
    #[cfg(not(target_os = "linux"))]
    let flags = if direct { return Err(io::ErrorKind::Unsupported.into()) } else { 0 };
    // Opening a named pipe would otherwise wait for a writer. Regular files ignore the flag.
    OpenOptions::new().read(true).custom_flags(flags | libc::O_NONBLOCK).open(path)
}

pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    loop {
        match file.read_at(buffer, offset) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// A file's identity, and what changes when its content does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) device: u64,
    pub(crate) inode: u64,
    pub(crate) size: u64,
    /// Seconds and nanoseconds.
    pub(crate) changed: (i64, i64),
    pub(crate) modified: (i64, i64),
    pub(crate) links: u64,
}

impl Stamp {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let status = file.metadata()?;
        if !status.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        Ok(Self {
            device: status.dev(),
            inode: status.ino(),
            size: status.size(),
            changed: (status.ctime(), status.ctime_nsec()),
            modified: (status.mtime(), status.mtime_nsec()),
            links: status.nlink(),
        })
    }

    /// How long ago the file changed. `None` if its time lies in the future.
    pub(crate) fn age(self) -> Option<Duration> {
        let since_epoch = Duration::new(self.changed.0.max(0) as u64, self.changed.1 as u32);
        SystemTime::UNIX_EPOCH.elapsed().ok()?.checked_sub(since_epoch)
    }
}
