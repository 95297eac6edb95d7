//! Each thread's side of the gate.
//!
//! Frees earn nothing back: a freed page stays resident until it is purged, and may be of no use
//! to the next allocation. The governor resets the credit from what the kernel reports.

use std::cell::Cell;
use std::marker::PhantomData;

use super::global::current_gate;
use crate::sync::per_thread;

/// What a thread takes from the shared credit at a time.
const ADVANCE: isize = 128 << 10;
const OUTSIDE: usize = 0;
const ANONYMOUS: usize = 1;

struct Account {
    /// Starts empty, so that even a short-lived thread settles once.
    balance: Cell<isize>,
    /// The owner of the innermost [`Section`].
    section: Cell<usize>,
    /// The owners of the sections around that one, as far as they fit, and their number.
    outer_sections: [Cell<usize>; 8],
    depth: Cell<usize>,
    /// The credit ran out inside a section, where the thread could not wait.
    owes: Cell<bool>,
    is_governor: Cell<bool>,
}

per_thread! {
    static ACCOUNT: Account = Account {
        balance: Cell::new(0),
        section: Cell::new(OUTSIDE),
        outer_sections: [const { Cell::new(OUTSIDE) }; 8],
        depth: Cell::new(0),
        owes: Cell::new(false),
        is_governor: Cell::new(false),
    };
}

/// Counts an allocation. If this returns false, the caller must [`settle`].
#[inline(always)]
pub(super) fn spend(bytes: usize) -> bool {
    ACCOUNT.with(|account| {
        // No overflow: the balance is not negative, and a layout's size fits `isize`.
        let balance = account.balance.get().wrapping_sub_unsigned(bytes);
        account.balance.set(balance);
        balance >= 0
    })
}

/// Takes a new advance, and waits for it if the credit has run out.
pub(super) fn settle(allocated: bool) {
    ACCOUNT.with(|account| {
        let spent = ADVANCE.saturating_sub(account.balance.replace(ADVANCE));
        if !allocated || account.is_governor.get() {
            return;
        }
        let Some(gate) = current_gate() else { return };
        if gate.debit(spent as u64) {
            return;
        }
        match account.section.get() {
            OUTSIDE => gate.wait(),
            _ => account.owes.set(true),
        }
    });
}

/// Whether [`Allocator`](super::Allocator) serves this program's allocations.
pub(crate) fn gate_is_installed() -> bool {
    let balance = || ACCOUNT.with(|account| account.balance.get());
    let before = balance();
    // Two allocations, since one that settles can leave the balance where it was.
    (0..2).any(|_| {
        drop(std::hint::black_box(Box::new(0u8)));
        balance() != before
    })
}

/// Exempts this thread from the gate for good: it is the one that others wait for.
pub(crate) fn become_governor() {
    ACCOUNT.with(|account| account.is_governor.set(true));
}

pub(crate) fn is_in_nested_section() -> bool {
    ACCOUNT.with(|account| account.depth.get() > 0)
}

pub(crate) fn is_governor() -> bool {
    ACCOUNT.with(|account| account.is_governor.get())
}

/// On the governor's thread, tells those at the gate that waiting is still worthwhile.
pub(crate) fn report_progress() {
    if is_governor()
        && let Some(gate) = current_gate()
    {
        gate.report_progress();
    }
}

/// A stretch in which this thread holds a lock that the governor may need, and so must not wait at
/// the gate. It waits at the end instead. Declare the section before the lock's guard.
pub(crate) struct Section {
    outer: usize,
    not_send: PhantomData<*const ()>,
}

impl Section {
    /// # Panics
    /// If the thread is already in a section of `cache`, where going on could deadlock.
    #[inline(always)]
    pub(crate) fn enter<T>(cache: &T) -> Self {
        Self::owned_by(std::ptr::from_ref(cache).addr())
    }

    pub(crate) fn anonymous() -> Self {
        Self::owned_by(ANONYMOUS)
    }

    #[inline(always)]
    fn owned_by(owner: usize) -> Self {
        let outer = ACCOUNT.with(|account| account.section.get());
        if outer != OUTSIDE {
            nest(outer, owner);
        }
        ACCOUNT.with(|account| account.section.set(owner));
        Self { outer, not_send: PhantomData }
    }
}

#[cold]
fn nest(outer: usize, owner: usize) {
    ACCOUNT.with(|account| {
        let depth = account.depth.get();
        let mut around = account.outer_sections.iter().take(depth).map(Cell::get).chain([outer]);
        if owner != ANONYMOUS && around.any(|held| held == owner) {
            reentered();
        }
        account.outer_sections.iter().skip(depth).take(1).for_each(|place| place.set(outer));
        account.depth.set(depth + 1);
    });
}

impl Drop for Section {
    #[inline(always)]
    fn drop(&mut self) {
        let owes = ACCOUNT.with(|account| {
            account.section.set(self.outer);
            account.owes.get()
        });
        if owes || self.outer != OUTSIDE {
            leave_slowly(self.outer);
        }
    }
}

#[cold]
fn leave_slowly(outer: usize) {
    if outer != OUTSIDE {
        return ACCOUNT.with(|account| account.depth.set(account.depth.get() - 1));
    }
    ACCOUNT.with(|account| account.owes.set(false));
    if let Some(gate) = current_gate() {
        gate.wait();
    }
}

#[cold]
fn reentered() -> ! {
    panic!(
        "a cache was used from code that it runs under a shard's lock (a closure such as `read`'s, \
         or `Clone`, `Hash` or `Eq`), which could deadlock"
    )
}
