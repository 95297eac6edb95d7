//! Why a reservation is refused.

use bytesize::ByteSize;

/// Why a [`Reservation`](crate::Reservation) was refused. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReserveError {
    /// It would not fit even with every cache at its minimum.
    #[error(
        "cannot reserve {}: the program, other reservations and the caches' minimums leave {}",
        ByteSize(*.requested), ByteSize(*.available)
    )]
    #[non_exhaustive]
    TooLarge {
        /// What was asked for.
        requested: u64,
        /// The most that could have been reserved.
        available: u64,
    },
    /// [`Governor::try_reserve`](crate::Governor::try_reserve) would have had to wait for the caches. They have been asked to
    /// make the room, so another try within the history window is likely to succeed.
    #[error("cannot reserve {} without waiting: {} is ready", ByteSize(*.requested), ByteSize(*.ready))]
    #[non_exhaustive]
    NotReady {
        /// What was asked for.
        requested: u64,
        /// What could have been reserved at once.
        ready: u64,
    },
    /// This process is a forked child, in which the governor does not run.
    #[error("cannot reserve: the governor's thread did not survive `fork`")]
    Forked,
}
