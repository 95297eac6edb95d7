//! Memory that the program asks for ahead of need.

use std::sync::Arc;

use bytesize::ByteSize;

use super::Governor;
use super::ledger::Verdict;
use crate::sync::block_on;

/// Room that the caches stay out of until this is dropped.
///
/// Allocate under it as usual. What the program allocates while it is held counts against it, not
/// on top of it. Drop it when that memory is freed.
#[derive(Debug)]
#[must_use = "the room is given back when the reservation is dropped"]
pub struct Reservation {
    governor: Governor,
    bytes: u64,
}

impl Reservation {
    /// The bytes reserved.
    pub fn size(&self) -> u64 {
        self.bytes
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if !self.governor.shared().is_orphaned() {
            self.governor.shared().with_ledger(|ledger| ledger.release(self.bytes));
        }
    }
}

/// Why a [`Reservation`] was refused. Sizes are in bytes.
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
    /// [`Governor::try_reserve`] would have had to wait for the caches. They have been asked to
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

/// Withdraws a request whose future is dropped, or releases it if it was granted meanwhile.
struct OpenRequest<'a> {
    governor: &'a Governor,
    bytes: u64,
    verdict: Arc<Verdict>,
    answered: bool,
}

impl Drop for OpenRequest<'_> {
    fn drop(&mut self) {
        let shared = self.governor.shared();
        if self.answered || shared.with_ledger(|ledger| ledger.withdraw(&self.verdict)) {
            return;
        }
        // The verdict has left the ledger, so its delivery is only a moment away.
        if block_on(self.verdict.until(|verdict| *verdict)).is_ok() {
            shared.with_ledger(|ledger| ledger.release(self.bytes));
        }
    }
}

impl Governor {
    /// Has the caches make room for `bytes`, and keeps it until the guard is dropped.
    ///
    /// This blocks while they evict, but never waits for another reservation to end. Do not call
    /// it from code that the governor runs, such as a listener or a cached value's `Drop`.
    ///
    /// # Errors
    /// [`ReserveError::TooLarge`], at once and with nothing evicted, if the room cannot be made.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, ReserveError> {
        block_on(self.reserve_async(bytes))
    }

    /// [`reserve`](Self::reserve) for any executor. Dropping the future withdraws the request.
    ///
    /// # Errors
    /// As for [`reserve`](Self::reserve).
    pub async fn reserve_async(&self, bytes: u64) -> Result<Reservation, ReserveError> {
        let shared = self.shared();
        if bytes == 0 || shared.is_orphaned() {
            return self.try_reserve(bytes);
        }
        let verdict = shared.with_ledger(|ledger| ledger.request(bytes));
        let mut request = OpenRequest { governor: self, bytes, verdict, answered: false };
        shared.call_governor();
        let verdict = request.verdict.until(|verdict| *verdict).await;
        request.answered = true;
        verdict.map(|()| Reservation { governor: self.clone(), bytes })
    }

    /// Reserves `bytes` if that needs no waiting, because the room is free already. The caches then
    /// shrink to restore the free share.
    ///
    /// # Errors
    /// [`ReserveError::NotReady`] if the caches must evict first, or as for
    /// [`reserve`](Self::reserve). The figures are those of the last tick.
    pub fn try_reserve(&self, bytes: u64) -> Result<Reservation, ReserveError> {
        let shared = self.shared();
        if shared.is_orphaned() {
            return Err(ReserveError::Forked);
        }
        let verdict = shared.with_ledger(|ledger| ledger.try_grant(bytes));
        shared.call_governor();
        verdict.map(|()| Reservation { governor: self.clone(), bytes })
    }
}
