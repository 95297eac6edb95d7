//! The shard lock by itself, with readers in any stripe.

use std::sync::Arc;

use super::{model, model_with_preemptions, spawn};
use crate::cache::{ShardLocks, Tally};
use crate::sync::take_number;

type Locks = Arc<ShardLocks<u64>>;

fn locks(shards: usize) -> Locks {
    Arc::new(ShardLocks::with_stripes((0..shards).map(|_| 0), 4))
}

fn read(locks: &Locks, shard: usize) -> u64 {
    locks.read(shard, Tally::Uncounted, |value| Some(*value)).unwrap()
}

/// The first read opens the shard to this thread's stripe, so the second takes no latch.
fn race_a_reader(readers_before: usize, stripes_skipped: usize, write: fn(&Locks) -> bool) {
    model(move || {
        let locks = locks(1);
        (0..readers_before).for_each(|_| _ = spawn(&locks, |locks| read(&locks, 0)).join());
        (0..stripes_skipped).for_each(|_| _ = take_number());
        read(&locks, 0);
        let writer = spawn(&locks, move |locks| write(&locks));
        let seen = read(&locks, 0);
        let written = u64::from(writer.join().unwrap());
        assert!(seen <= written && read(&locks, 0) == written);
    });
}

#[test]
fn a_writer_waits_for_a_reader_in_any_open_stripe() {
    for (readers_before, stripes_skipped) in [(0, 0), (1, 0), (0, 3), (1, 1)] {
        race_a_reader(readers_before, stripes_skipped, |locks| (*locks.write(0) += 1, true).1);
    }
}

#[test]
fn a_writer_waits_for_another_thread_that_reads_in_its_own_stripe() {
    race_a_reader(0, 0, |locks| {
        // Of four stripes, the reader has the first, which is then ours too.
        (0..3).for_each(|_| _ = take_number());
        locks.own_stripe();
        (*locks.write(0) += 1, true).1
    });
}

#[test]
fn a_stripe_that_a_write_left_open_is_waited_for_by_the_next() {
    race_a_reader(0, 0, |locks| {
        drop(locks.write(0));
        (*locks.write(0) += 1, true).1
    });
}

#[test]
fn a_writer_prefetches_beside_readers_but_never_beside_another_writer() {
    model_with_preemptions(2, || {
        let locks = locks(1);
        let add = |locks: &Locks| *locks.write_prefetching(0, |seen| assert!(*seen < 2)) += 1;
        read(&locks, 0);
        let writer = spawn(&locks, move |locks| add(&locks));
        assert!(read(&locks, 0) <= 1);
        add(&locks);
        writer.join().unwrap();
        assert_eq!(read(&locks, 0), 2);
    });
}

#[test]
fn a_donor_is_not_taken_from_under_a_reader() {
    race_a_reader(0, 0, |locks| locks.try_write(0).map(|mut value| *value += 1).is_some());
}

#[test]
fn a_stripe_that_a_failed_try_found_open_is_still_waited_for() {
    race_a_reader(1, 0, |locks| {
        drop(locks.try_write(0));
        (*locks.write(0) += 1, true).1
    });
}

#[test]
fn a_read_inside_a_read_gets_past_a_waiting_writer() {
    model_with_preemptions(2, || {
        let locks = locks(1);
        let writer = spawn(&locks, |locks| *locks.write(0) += 1);
        let both = locks.read(0, Tally::Uncounted, |outer| Some((*outer, read(&locks, 0))));
        assert!(matches!(both, Some((0, 0) | (1, 1))));
        writer.join().unwrap();
    });
}
