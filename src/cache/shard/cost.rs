//! The two things that a cache can be bounded in.

/// An amount of each of the two things that a cache can be bounded in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cost {
    pub(crate) bytes: u64,
    pub(crate) entries: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Bytes,
    Entries,
}

impl Unit {
    pub(crate) const BOTH: [Self; 2] = [Self::Entries, Self::Bytes];
}

impl Cost {
    #[inline]
    pub(crate) fn of(self, unit: Unit) -> u64 {
        if unit == Unit::Bytes { self.bytes } else { self.entries }
    }

    #[inline]
    pub(crate) fn of_mut(&mut self, unit: Unit) -> &mut u64 {
        if unit == Unit::Bytes { &mut self.bytes } else { &mut self.entries }
    }
}
