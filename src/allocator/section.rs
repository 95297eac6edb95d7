//! Stretches in which a thread holds one of the library's locks.

use std::cell::Cell;
use std::marker::PhantomData;

use super::account;
use crate::sync::per_thread;

const OUTSIDE: usize = 0;
const ANONYMOUS: usize = 1;

struct Sections {
    /// The owner of the innermost [`Section`].
    innermost: Cell<usize>,
    /// The owners of the sections around that one, as far as they fit, and their number.
    outer: [Cell<usize>; 8],
    depth: Cell<usize>,
    /// The credit ran out inside a section, where the thread could not wait.
    owes: Cell<bool>,
}

per_thread! {
    static SECTIONS: Sections = Sections {
        innermost: Cell::new(OUTSIDE),
        outer: [const { Cell::new(OUTSIDE) }; 8],
        depth: Cell::new(0),
        owes: Cell::new(false),
    };
}

pub(super) fn is_outside() -> bool {
    SECTIONS.with(|sections| sections.innermost.get() == OUTSIDE)
}

pub(super) fn wait_on_leaving() {
    SECTIONS.with(|sections| sections.owes.set(true));
}

pub(crate) fn is_in_nested_section() -> bool {
    SECTIONS.with(|sections| sections.depth.get() > 0)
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
        let outer = SECTIONS.with(|sections| sections.innermost.get());
        if outer != OUTSIDE {
            nest(outer, owner);
        } else if owner != ANONYMOUS && account::is_overdrawn() {
            account::wait_for_the_reserve();
        }
        SECTIONS.with(|sections| sections.innermost.set(owner));
        Self { outer, not_send: PhantomData }
    }
}

#[cold]
fn nest(outer: usize, owner: usize) {
    SECTIONS.with(|sections| {
        let depth = sections.depth.get();
        let mut around = sections.outer.iter().take(depth).map(Cell::get).chain([outer]);
        if owner != ANONYMOUS && around.any(|held| held == owner) {
            reentered();
        }
        sections.outer.iter().skip(depth).take(1).for_each(|place| place.set(outer));
        sections.depth.set(depth + 1);
    });
}

impl Drop for Section {
    #[inline(always)]
    fn drop(&mut self) {
        let owes = SECTIONS.with(|sections| {
            sections.innermost.set(self.outer);
            sections.owes.get()
        });
        if owes || self.outer != OUTSIDE {
            leave_slowly(self.outer);
        }
    }
}

#[cold]
fn leave_slowly(outer: usize) {
    if outer != OUTSIDE {
        return SECTIONS.with(|sections| sections.depth.set(sections.depth.get() - 1));
    }
    SECTIONS.with(|sections| sections.owes.set(false));
    account::wait_for_what_was_taken();
}

#[cold]
fn reentered() -> ! {
    panic!(
        "a cache was used from code that it runs under a shard's lock (a closure such as `read`'s, \
         or `Clone`, `Hash` or `Eq`), which could deadlock"
    )
}
