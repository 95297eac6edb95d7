//! A small sorted table file.
//!
//! ```text
//! data blocks | index partitions | top-level index | Bloom filter | footer
//! ```
//!
//! Blocks are runs of records: a `u64` key, a `u32` length, and that many bytes. An index record
//! holds a block's last key and its extent. The footer holds the extents of the last two parts.

use std::io::{self, Write};

const BLOCK_SIZE: usize = 4096;
const BITS_PER_KEY: usize = 10;
const PROBES: u64 = 7;
pub const FOOTER_SIZE: u64 = 32;

#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

impl Extent {
    fn encode(self) -> Vec<u8> {
        [self.offset, self.len].map(u64::to_le_bytes).concat()
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let word = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap());
        Self { offset: word(0), len: word(8) }
    }
}

pub fn records(mut block: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let (key, rest) = block.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        block = rest;
        Some((u64::from_le_bytes(*key), value))
    })
}

fn filter_bits(key: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let hash = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let bit =
        move |probe| ((hash >> 32) + probe * (hash as u32 as u64)) as usize % (filter_bytes * 8);
    (0..PROBES).map(bit).map(|bit| (bit / 8, 1 << (bit % 8)))
}

pub fn may_contain(filter: &[u8], key: u64) -> bool {
    filter_bits(key, filter.len()).all(|(byte, mask)| filter[byte] & mask != 0)
}

struct Writer<W> {
    file: W,
    offset: u64,
}

impl<W: Write> Writer<W> {
    fn append(&mut self, bytes: &[u8]) -> io::Result<Extent> {
        self.file.write_all(bytes)?;
        let extent = Extent { offset: self.offset, len: bytes.len() as u64 };
        self.offset += extent.len;
        Ok(extent)
    }

    /// Writes records in blocks of `block_size` at most, and returns the records that index them.
    fn blocks(
        &mut self,
        records: &[(u64, Vec<u8>)],
        block_size: usize,
    ) -> io::Result<Vec<(u64, Vec<u8>)>> {
        let (mut index, mut block) = (Vec::new(), Vec::new());
        for (place, (key, value)) in records.iter().enumerate() {
            block.extend(
                [&key.to_le_bytes()[..], &(value.len() as u32).to_le_bytes(), value].concat(),
            );
            if records
                .get(place + 1)
                .is_none_or(|next| block.len() + 12 + next.1.len() > block_size)
            {
                index.push((*key, self.append(&std::mem::take(&mut block))?.encode()));
            }
        }
        Ok(index)
    }
}

/// Writes a table of `rows`, which must be sorted and not empty.
pub fn write(file: impl Write, rows: &[(u64, Vec<u8>)]) -> io::Result<()> {
    let mut writer = Writer { file, offset: 0 };
    let data = writer.blocks(rows, BLOCK_SIZE)?;
    let partitions = writer.blocks(&data, BLOCK_SIZE)?;
    let (_, top_level) = writer.blocks(&partitions, usize::MAX)?.remove(0);
    let mut filter = vec![0; (rows.len() * BITS_PER_KEY).div_ceil(8)];
    for (key, _) in rows {
        filter_bits(*key, filter.len()).for_each(|(byte, mask)| filter[byte] |= mask);
    }
    let filter = writer.append(&filter)?;
    writer.append(&[top_level, filter.encode()].concat())?;
    writer.file.flush()
}
