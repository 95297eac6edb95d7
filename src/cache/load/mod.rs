//! Loading a missing value once, however many ask for it.

pub(super) mod failure;
pub(super) mod many;
pub(super) mod solo;
pub(super) mod ticket;
pub(super) mod turn;
