//! Finding an entry.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::core::Core;
use super::lock::Tally;
use super::shard::Shard;
use super::stats::RemovalCause;
use crate::policy::Slot;

impl<K, V> Shard<K, V> {
    #[inline(always)]
    pub(super) fn find<Q>(&self, hash: u64, key: &Q) -> Option<(Slot, &V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (slot, (_, value)) = self.table().find(hash, |(stored, _)| key.equivalent(stored))?;
        Some((slot, value))
    }
}

impl<K: Hash, V, S: BuildHasher> Core<K, V, S> {
    /// The hit path: counts the lookup, and tells the policy.
    #[inline(always)]
    pub(super) fn lookup<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.lookups_lock {
            return self.lookup_locking(hash, key, read);
        }
        self.shards.read(
            self.shard_of(hash),
            Tally::Counted,
            #[inline(always)]
            |shard| {
                let (slot, value) = shard.find(hash, key)?;
                let mark = shard.table().mark(slot);
                if !mark.is_warm() {
                    shard.table().set_mark(slot, mark.used());
                }
                Some(read(value))
            },
        )
    }

    #[inline(never)]
    fn lookup_locking<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let injected = self.injection.as_ref().is_some_and(|injection| injection.strikes());
        self.change(self.shard_of(hash), |shard, gone| {
            let found = shard.find(hash, key).map(|(slot, _)| slot);
            shard.counters.lookups[usize::from(found.is_some() && !injected)] += 1;
            let slot = found?;
            if injected {
                gone.push(
                    shard.extract(slot, hash, RemovalCause::Injected),
                    RemovalCause::Injected,
                );
                return None;
            }
            let shard = &mut **shard;
            shard.evictor.touch(&shard.entries, slot);
            Some(read(&shard.table().get(slot).1))
        })
    }

    /// Looks without leaving a trace.
    pub(super) fn peek<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        self.shards.read(self.shard_of(hash), Tally::Uncounted, |shard| {
            shard.find(hash, key).map(|(_, value)| read(value))
        })
    }
}
