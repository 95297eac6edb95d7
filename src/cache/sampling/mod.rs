//! Feeding a sample of a cache's operations to shadows and simulations.

pub(super) mod observers;
pub(super) mod ring;
pub(super) mod subject;
