//! Dividing a budget among caches, for a governor and for a pool.

pub(super) mod division;
pub(super) mod pool_state;
