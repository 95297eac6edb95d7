//! Pins against eviction and removal.

use super::{builder, model, spawn};

#[test]
fn a_pinned_entry_survives_a_shrink_and_goes_with_its_pin() {
    model(|| {
        let cache = builder::<u64>(0).max_entries(1).build().unwrap();
        cache.insert(1, 10);
        let shrinker = spawn(&cache, |cache| cache.set_max_entries(0));
        if let Some(pin) = cache.get_pinned(&1) {
            assert_eq!((*pin, cache.peek(&1)), (10, Some(10)));
        }
        shrinker.join().unwrap();
        assert_eq!((cache.len(), cache.usage()), (0, 0));
        cache.check_invariants();
    });
}

#[test]
fn a_removed_entry_stays_charged_until_its_last_pin_and_never_returns() {
    model(|| {
        let cache = builder::<u64>(0).max_entries(4).build().unwrap();
        let pin = cache.insert_pinned(1, 10).unwrap();
        let other = pin.clone();
        let holder = loom::thread::spawn(move || drop(other));
        let remover = spawn(&cache, |cache| cache.remove(&1));
        assert!(*pin == 10 && cache.pinned_usage() > 0);
        drop(pin);
        holder.join().unwrap();
        assert_eq!(remover.join().unwrap(), Some(10));
        assert_eq!((cache.len(), cache.usage(), cache.pinned_usage()), (0, 0, 0));
        cache.check_invariants();
    });
}

/// The record's witness fails the model if the entry is freed or moved while a handle reads it.
#[test]
fn a_handle_that_takes_no_lock_keeps_its_record_from_eviction_and_removal() {
    type Write = fn(&crate::Cache<u64, u64, super::Seeded>);
    let writes: [Write; 2] = [|cache| _ = cache.insert(2, 20), |cache| _ = cache.invalidate(&1)];
    for write in writes {
        model(move || {
            let cache = builder::<u64>(0).max_entries(1).build().unwrap();
            cache.insert(1, 10);
            drop(cache.get_pinned(&1));
            let writer = spawn(&cache, move |cache| write(&cache));
            assert!(cache.get_pinned(&1).is_none_or(|pin| *pin == 10));
            writer.join().unwrap();
            assert!(cache.len() <= 1 && cache.pinned_usage() == 0);
            cache.check_invariants();
        });
    }
}
