//! Point reads and scans of one table, with every block going through the cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bellows_cache::block::BlockKind::{Data, Filter, Index};
use bellows_cache::block::BlockRole::{self, Partition, TopLevel, Whole};
use bellows_cache::block::{Block, ReadOptions, TableBlocks};

use crate::format::{Extent, FOOTER_SIZE, may_contain, records};

pub struct Table {
    file: File,
    blocks: TableBlocks,
    top_level: Extent,
    filter: Extent,
}

fn read_extent(file: &File, extent: Extent) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; extent.len as usize];
    file.read_exact_at(&mut bytes, extent.offset).map(|()| bytes)
}

/// The block that `index` says could hold `key`.
fn seek(index: &[u8], key: u64) -> Option<Extent> {
    records(index).find(|(last, _)| *last >= key).map(|(_, extent)| Extent::decode(extent))
}

impl Table {
    pub fn open(path: &Path, blocks: TableBlocks) -> io::Result<Self> {
        let file = File::open(path)?;
        let offset = file.metadata()?.len().saturating_sub(FOOTER_SIZE);
        let footer = read_extent(&file, Extent { offset, len: FOOTER_SIZE })?;
        let (top_level, filter) = (Extent::decode(&footer), Extent::decode(&footer[16..]));
        Ok(Self { file, blocks, top_level, filter })
    }

    fn block(&self, role: BlockRole, extent: Extent, options: ReadOptions) -> io::Result<Block> {
        self.blocks.read(role, extent.offset, options, || read_extent(&self.file, extent))
    }

    pub fn get(&self, key: u64) -> io::Result<Option<Vec<u8>>> {
        let options = ReadOptions::new();
        if !may_contain(&self.block(Whole(Filter), self.filter, options)?, key) {
            return Ok(None);
        }
        let mut block = self.block(TopLevel(Index), self.top_level, options)?;
        for role in [Partition(Index), Whole(Data)] {
            let Some(extent) = seek(&block, key) else { return Ok(None) };
            block = self.block(role, extent, options)?;
        }
        Ok(records(&block).find(|(found, _)| *found == key).map(|(_, value)| value.to_vec()))
    }

    pub fn scan(&self, options: ReadOptions, mut visit: impl FnMut(u64, &[u8])) -> io::Result<()> {
        for (_, partition) in records(&self.block(TopLevel(Index), self.top_level, options)?) {
            for (_, data) in
                records(&self.block(Partition(Index), Extent::decode(partition), options)?)
            {
                let block = self.block(Whole(Data), Extent::decode(data), options)?;
                records(&block).for_each(|(key, value)| visit(key, value));
            }
        }
        Ok(())
    }
}
