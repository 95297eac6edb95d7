//! One request to a source, cut into blocks as it arrives.

use std::io::{self, Write};
use std::ops::Range;

use bytes::Bytes;

use super::AsyncSource;
use super::stats::LiveStats;

/// Gives each block an allocation of its own. Slices of one buffer would keep all of it alive for
/// as long as any one stayed cached.
struct Cutter {
    blocks: Vec<Bytes>,
    filling: Vec<u8>,
    block_size: u64,
    missing: u64,
    overran: bool,
}

impl Write for Cutter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.overran |= bytes.len() as u64 > self.missing;
        if self.overran {
            return Err(overrun());
        }
        let size = (self.filling.len() as u64 + self.missing).min(self.block_size) as usize;
        let taken = bytes.len().min(size - self.filling.len());
        self.filling.try_reserve_exact(size - self.filling.len())?;
        self.filling.extend_from_slice(&bytes[..taken]);
        self.missing -= taken as u64;
        if taken > 0 && self.filling.len() == size {
            self.blocks.push(std::mem::take(&mut self.filling).into());
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn overrun() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the source gave more bytes than were asked for")
}

/// All of `range`, in pieces of `block_size`, or an error.
pub(super) async fn fetch(
    source: &impl AsyncSource,
    range: Range<u64>,
    block_size: u64,
    stats: &LiveStats,
) -> io::Result<Vec<Bytes>> {
    let wanted = range.end - range.start;
    let mut cutter = Cutter {
        blocks: Vec::new(),
        filling: Vec::new(),
        block_size,
        missing: wanted,
        overran: false,
    };
    stats.requests.add(1);
    let outcome = source.fetch(range.clone(), &mut cutter).await;
    let given = wanted - cutter.missing;
    stats.bytes_from_source.add(given);
    outcome?;
    if cutter.overran {
        return Err(overrun());
    }
    if given < wanted {
        let (name, start) = (source.info().name(), range.start);
        let problem = format!("{name} gave {given} of the {wanted} bytes at offset {start}");
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, problem));
    }
    Ok(cutter.blocks)
}
