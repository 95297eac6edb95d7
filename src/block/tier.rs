//! The second tier, and keeping removed blocks out of it.
//!
//! A block on its way between the tiers is in neither, so a removal would miss it. Each removal
//! therefore leaves a time in one of a few stripes, and a block does not arrive if its stripe has
//! seen a removal since its thread's operation began. A false alarm only loses a cached copy.

use std::cell::Cell;
use std::fmt;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{BlockKey, FileId};
use crate::DefaultHashBuilder;

const STRIPES: usize = 64;

/// Counts removals in all block caches.
static CLOCK: AtomicU64 = AtomicU64::new(0);

thread_local! {
    /// When this thread last began an operation that can move blocks. An older time is only safer.
    static BEGAN: Cell<u64> = const { Cell::new(0) };
}

/// Where blocks go when they are evicted from the first tier, such as compressed memory or a local
/// disk.
///
/// It may drop any block at any time. Its methods must not use the block cache that it serves.
pub trait SecondTier: Send + Sync + 'static {
    /// Takes an evicted block, in place of any older one. This is not called under memory pressure.
    fn insert(&self, key: BlockKey, bytes: &Bytes);

    /// The block under `key`, as it was inserted.
    fn get(&self, key: BlockKey) -> Option<Bytes>;

    /// Says that the block is in the first tier again. By default the copy here is removed.
    fn promoted(&self, key: BlockKey) {
        self.remove(key);
    }

    /// Removes one block.
    fn remove(&self, key: BlockKey);

    /// Removes all of one file's blocks.
    fn remove_file(&self, file: FileId);
}

/// A [`PrimaryCache`](super::PrimaryCache)'s way into the second tier.
#[derive(Clone)]
pub struct Demoter(Arc<Passage>);

struct Passage {
    tier: Box<dyn SecondTier>,
    /// The time of each stripe's last removal.
    removals: [Mutex<u64>; STRIPES],
    hasher: DefaultHashBuilder,
}

impl Demoter {
    pub(super) fn new(tier: impl SecondTier) -> Self {
        let removals = [const { Mutex::new(0) }; STRIPES];
        Self(Arc::new(Passage { tier: Box::new(tier), removals, hasher: Default::default() }))
    }

    /// Offers the second tier a block that was evicted for room. Call it on the thread that evicted
    /// the block, with no lock held.
    pub fn demote(&self, key: BlockKey, bytes: &Bytes) {
        // Held throughout, so that a removal comes wholly before the insert or wholly after.
        let removed = self.stripe(key).lock();
        if *removed <= BEGAN.get() {
            self.0.tier.insert(key, bytes);
        }
    }

    fn stripe(&self, key: BlockKey) -> &Mutex<u64> {
        &self.0.removals[self.0.hasher.hash_one(key) as usize % STRIPES]
    }

    pub(super) fn tier(&self) -> &dyn SecondTier {
        &*self.0.tier
    }

    pub(super) fn begin_operation(&self) -> u64 {
        let now = CLOCK.load(SeqCst);
        BEGAN.set(now);
        now
    }

    pub(super) fn may_be_removed_since(&self, key: BlockKey, began: u64) -> bool {
        *self.stripe(key).lock() > began
    }

    /// Follows a removal from the first tier.
    pub(super) fn remove(&self, key: BlockKey) {
        note_removal(self.stripe(key));
        self.0.tier.remove(key);
    }

    /// Follows a removal from the first tier.
    pub(super) fn remove_file(&self, file: FileId) {
        self.0.removals.iter().for_each(note_removal);
        self.0.tier.remove_file(file);
    }
}

fn note_removal(stripe: &Mutex<u64>) {
    let mut removed = stripe.lock();
    *removed = CLOCK.fetch_add(1, SeqCst) + 1;
}

impl fmt::Debug for Demoter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Demoter").finish_non_exhaustive()
    }
}
