//! Reservations and the pressure level.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bellows_cache::{Elastic, Pressure, Reason, Reservation, ReserveError};

use crate::common::MIB;
use crate::common::machine::Rig;

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Asks, and gives the governor one tick to answer.
fn reserve(rig: &Rig, mib: u64) -> Result<Reservation, ReserveError> {
    let mut request = pin!(rig.governor.reserve_async(mib * MIB));
    assert!(poll(request.as_mut()).is_pending());
    rig.tick();
    let Poll::Ready(verdict) = poll(request) else { panic!("no answer") };
    verdict
}

#[test]
fn room_is_made_first_and_counted_once() {
    let rig = Rig::new();
    let cache = rig.full_cache();
    let reservation = reserve(&rig, 300).unwrap();
    assert_eq!((cache.usage() / MIB, reservation.size()), (550, 300 * MIB));
    assert_eq!(rig.ticks(50).reason, Reason::Reserved);
    for (program, capacity) in [(100, 550), (300, 550), (0, 550), (400, 450)] {
        rig.set_program_mib(program);
        rig.ticks(50);
        assert_eq!(cache.capacity_mib(), capacity);
    }
    rig.set_program_mib(0);
    drop(reservation);
    assert_eq!((rig.ticks(25).reserved, cache.capacity_mib()), (0, 850));
}

#[test]
fn a_guard_dropped_before_its_memory_does_not_inflate_the_others() {
    let rig = Rig::new();
    let cache = rig.full_cache();
    let (first, _second) = (reserve(&rig, 200).unwrap(), reserve(&rig, 200).unwrap());
    rig.set_program_mib(400);
    rig.tick();
    drop(first);
    rig.tick();
    rig.set_program_mib(200);
    rig.ticks(50);
    assert_eq!(cache.capacity_mib(), 650);
}

#[test]
fn an_impossible_reservation_fails_with_the_figures_and_evicts_nothing() {
    let rig = Rig::new();
    rig.set_program_mib(100);
    let cache = rig.add((150 * MIB, u64::MAX), 1.0);
    cache.fill();
    let _held = reserve(&rig, 200).unwrap();
    for error in [reserve(&rig, 401).unwrap_err(), rig.governor.try_reserve(401 * MIB).unwrap_err()]
    {
        let ReserveError::TooLarge { requested, available, .. } = error else { panic!("{error}") };
        assert_eq!((requested, available), (401 * MIB, 400 * MIB));
        assert!(error.to_string().contains("401.0 MiB") && error.to_string().contains("400.0 MiB"));
    }
    assert!(reserve(&rig, u64::MAX / MIB).is_err());
    assert_eq!(cache.usage() / MIB, 550);
    assert!(reserve(&rig, 400).is_ok());
}

#[test]
fn try_reserve_takes_what_is_free_and_asks_for_the_rest() {
    let rig = Rig::new();
    let cache = rig.full_cache();
    let _small = rig.governor.try_reserve(50 * MIB).unwrap();
    assert!(matches!(rig.governor.try_reserve(300 * MIB), Err(ReserveError::NotReady { .. })));
    rig.tick();
    let _large = rig.governor.try_reserve(300 * MIB).unwrap();
    rig.ticks(50);
    assert_eq!(cache.capacity_mib(), 500);
}

#[test]
fn a_cancelled_request_holds_nothing_whether_or_not_it_was_granted() {
    let rig = Rig::new();
    for granted in [false, true] {
        let mut request = Box::pin(rig.governor.reserve_async(300 * MIB));
        assert!(poll(request.as_mut()).is_pending());
        if granted {
            assert_eq!(rig.tick().reserved, 300 * MIB);
        }
        drop(request);
        assert_eq!(rig.tick().reserved, 0);
    }
}

#[test]
fn pressure_rises_and_falls_and_subscribers_hear_of_it() {
    let rig = Rig::new();
    let cache = rig.add((100 * MIB, u64::MAX), 1.0);
    cache.fill();
    let mut watch = rig.governor.subscribe();
    assert_eq!(rig.tick().pressure, Pressure::Normal);
    assert!(poll(pin!(watch.changed_async())).is_pending());
    for (program, ticks, level) in
        [(500, 1, Pressure::Elevated), (800, 1, Pressure::Critical), (700, 25, Pressure::Normal)]
    {
        rig.set_program_mib(program);
        std::thread::scope(|scope| {
            let heard = scope.spawn(|| watch.changed());
            rig.clock.advance(crate::common::machine::TICK * ticks);
            rig.ticks(1);
            assert!(heard.join().unwrap().is_some());
        });
        rig.ticks(ticks as usize);
        assert_eq!(rig.governor.pressure(), level);
    }
    drop(rig);
    assert_eq!(watch.changed(), None);
}
