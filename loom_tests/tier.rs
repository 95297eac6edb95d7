//! Blocks on their way to the second tier, against removals.

use std::sync::Arc;

use bytes::Bytes;

use super::{model_with_preemptions, spawn};
use crate::block::{BlockCache, BlockKey, BlockKind, FileId, ReadOptions, SecondTier};
use crate::sync::Mutex;

/// Holds the last block that it was given.
#[derive(Clone, Default)]
struct Last(Arc<Mutex<Option<(BlockKey, Bytes)>>>);

impl SecondTier for Last {
    fn insert(&self, key: BlockKey, bytes: &Bytes) {
        *self.0.lock() = Some((key, bytes.clone()));
    }

    fn get(&self, key: BlockKey) -> Option<Bytes> {
        self.0.lock().clone().filter(|held| held.0 == key).map(|held| held.1)
    }

    fn remove(&self, key: BlockKey) {
        self.0.lock().take_if(|held| held.0 == key);
    }

    fn remove_file(&self, file: FileId) {
        self.0.lock().take_if(|held| held.0.file == file);
    }
}

#[test]
fn a_removed_block_never_arrives_in_the_second_tier() {
    let removals: [fn(&BlockCache, BlockKey); 2] =
        [BlockCache::remove, |cache, key| cache.remove_file(key.file)];
    for remove in removals {
        model_with_preemptions(2, move || {
            let (tier, [old, new]) =
                (Last::default(), [1, 2].map(|file| BlockKey::new(FileId::new(0, file), 0)));
            let cache = BlockCache::builder().max_size(1500).charge_metadata(false).shard_bits(0);
            let cache = cache.second_tier(tier.clone()).build().unwrap();
            let insert = |cache: &BlockCache, key| {
                let load = || Ok::<_, ()>(vec![0; 1000]);
                drop(cache.get_or_load(key, BlockKind::Data, ReadOptions::new(), load))
            };
            insert(&cache, old);
            let evictor = spawn(&cache, move |cache| insert(&cache, new));
            remove(&cache, old);
            evictor.join().unwrap();
            assert_eq!(tier.get(old), None);
        });
    }
}
