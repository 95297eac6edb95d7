//! The work of a governed cache that spans its shards and its own pages.

mod cut;
mod evacuation;
mod placement;
mod strays;

pub(super) use placement::Placement;
