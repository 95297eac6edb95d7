//! Get, insert, remove and shrink, racing.

use super::{builder, model, model_with_preemptions, spawn};
use crate::Policy;

#[test]
fn a_value_is_removed_or_stays_but_not_both() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        model(move || {
            let cache = builder::<u64>(0).max_entries(2).policy(policy).build().unwrap();
            cache.insert(1, 10);
            let inserter = spawn(&cache, |cache| (cache.insert(1, 11), cache.peek(&1)).1);
            let remover = spawn(&cache, |cache| cache.remove(&1));
            assert!(matches!(cache.get(&1), None | Some(10 | 11)));
            assert_ne!(
                inserter.join().unwrap(),
                Some(10),
                "the old value outlived its replacement"
            );
            let outcome = (remover.join().unwrap(), cache.get(&1));
            assert!(matches!(outcome, (Some(10), Some(11)) | (Some(11), None)), "{outcome:?}");
            cache.check_invariants();
        });
    }
}

#[test]
fn a_shrink_ends_within_its_bound_whatever_else_runs() {
    model_with_preemptions(2, || {
        let cache = builder::<u64>(1).max_entries(3).build().unwrap();
        cache.insert(1, 10);
        cache.insert(2, 20);
        let inserter = spawn(&cache, |cache| cache.insert(3, 30));
        let user = spawn(&cache, |cache| (cache.get(&1), cache.remove(&2)));
        cache.set_max_entries(1);
        assert!(cache.len() <= 1);
        inserter.join().unwrap();
        assert!(matches!(user.join().unwrap(), (None | Some(10), None | Some(20))));
        cache.check_invariants();
    });
}
