//! What a live cache tells its shadows.

use crate::policy::Priority;

/// A key is sampled if its [`position`] is below a threshold. This one takes every key.
pub(crate) const ALL_KEYS: u64 = 1 << 32;

const KEY_BITS: u32 = 44;
const MANTISSA_BITS: u32 = 9;

#[inline(always)]
pub(crate) fn position(hash: u64) -> u64 {
    hash % ALL_KEYS
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EventKind {
    Hit,
    /// The weight is not known yet.
    Miss,
    /// An insert of an absent key. A shadow that had the key would not have seen it.
    Fill,
    /// An insert over a present key.
    Write,
    Remove,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub(crate) kind: EventKind,
    pub(crate) hash: u64,
    /// In bytes, with the entry's part of the tables.
    pub(crate) weight: u64,
    pub(crate) priority: Priority,
}

impl Event {
    #[inline]
    pub(crate) fn weightless(kind: EventKind, hash: u64) -> Self {
        Self { kind, hash, weight: 0, priority: Priority::default() }
    }

    /// One word, so that it can be passed on without a lock. It keeps 44 bits of the hash, and the
    /// weight to within 0.4%.
    #[inline]
    pub(crate) fn pack(self) -> u64 {
        let shift = (u64::BITS - self.weight.leading_zeros()).saturating_sub(MANTISSA_BITS);
        let weight = u64::from(shift) << MANTISSA_BITS | self.weight >> shift;
        let details = weight << 5 | (self.priority as u64) << 3 | self.kind as u64;
        (details << KEY_BITS) | (self.hash % (1 << KEY_BITS))
    }

    pub(crate) fn unpack(word: u64) -> Self {
        use EventKind::{Fill, Hit, Miss, Remove, Write};
        let details = word >> KEY_BITS;
        let (shift, mantissa) =
            (details >> (5 + MANTISSA_BITS), (details >> 5) % (1 << MANTISSA_BITS));
        Self {
            kind: [Hit, Miss, Fill, Write, Remove][(details as usize & 7).min(4)],
            hash: word % (1 << KEY_BITS),
            weight: mantissa << shift,
            priority: [Priority::Bottom, Priority::Low, Priority::High]
                [(details as usize >> 3 & 3).min(2)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_what_it_promises() {
        for weight in [0, 1, 511, 513, 4096, 1_234_567, 1 << 62] {
            let event =
                Event { kind: EventKind::Remove, hash: u64::MAX, weight, priority: Priority::High };
            let back = Event::unpack(event.pack());
            assert_eq!(
                (back.kind, back.priority, position(back.hash)),
                (event.kind, event.priority, ALL_KEYS - 1)
            );
            assert!(weight - back.weight <= weight / 256);
        }
    }
}
