//! The allocator's gate. Waits never time out under loom, so a lost wake-up is a deadlock.

use std::sync::Arc;
use std::time::Duration;

use loom::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use super::{model, spawn};
use crate::allocator::Gate;

const LIMIT: i64 = 10;

/// A process whose caches can always make the room that its allocations need.
struct Process {
    gate: Gate,
    allocated: AtomicI64,
    room_made_for: AtomicI64,
    stopping: AtomicBool,
}

impl Process {
    fn allocate(&self, bytes: i64) {
        self.allocated.fetch_add(bytes, Relaxed);
        if !self.gate.debit(bytes as u64) {
            self.gate.wait();
        }
        let covered = self.room_made_for.load(Relaxed);
        assert!(bytes <= covered, "passed the gate before there was room");
    }

    fn govern(&self) {
        loop {
            self.gate.rest(Duration::MAX);
            let round = self.gate.begin_round();
            if self.stopping.load(Relaxed) {
                return;
            }
            let allocated = self.allocated.load(Relaxed);
            self.room_made_for.store(allocated + LIMIT, Relaxed);
            self.gate.grant(round, Some(LIMIT));
        }
    }
}

fn run(allocations: &'static [i64]) {
    let process = Arc::new(Process {
        gate: Gate::new(Duration::MAX),
        allocated: AtomicI64::new(0),
        room_made_for: AtomicI64::new(LIMIT),
        stopping: AtomicBool::new(false),
    });
    process.gate.grant(process.gate.begin_round(), Some(LIMIT));
    let governor = spawn(&process, |process| process.govern());
    let others: Vec<_> =
        allocations[1..].iter().map(|&bytes| spawn(&process, move |p| p.allocate(bytes))).collect();
    process.allocate(allocations[0]);
    others.into_iter().for_each(|thread| thread.join().unwrap());
    process.stopping.store(true, Relaxed);
    process.gate.call_governor();
    governor.join().unwrap();
}

#[test]
fn a_waiter_wakes_the_governor_and_is_woken() {
    model(|| run(&[30]));
}

#[test]
fn a_debit_during_a_round_is_neither_lost_nor_left_waiting() {
    model(|| run(&[15, 100]));
}
