//! Loading a missing value once, however many ask for it.

mod entry;
mod failure;
mod get_or_insert;
mod many;
mod ticket;
mod turn;

pub use entry::{Entry, Fetched};
pub(crate) use ticket::{Claim, Ticket};
