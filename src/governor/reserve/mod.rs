//! Reservations: memory that the program asks for ahead of need.

pub(super) mod ledger;
pub(super) mod refusal;
