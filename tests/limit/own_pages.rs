//! Where a governed cache keeps its values, as a program can tell from their addresses.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Mutex};

use bellows_cache::{Cache, Governor, ManualGovernor, Update, Warning, Weigh};

use crate::common::{MIB, eventually, in_child, kernel};

const VALUES: u64 = 2000;

fn governed<V: Weigh + Send + Sync + 'static>() -> (ManualGovernor, Cache<u64, V>) {
    let governor = Governor::builder().manual().unwrap();
    let cache = Cache::builder().governor(&governor).max_size(128 * MIB).build().unwrap();
    (governor, cache)
}

fn page<T: ?Sized>(contents: &T) -> usize {
    std::ptr::from_ref(contents).addr() >> 12
}

/// Objects of the program, of the size that the tests cache.
fn own_objects() -> Vec<Vec<u8>> {
    (0..VALUES * 2).map(|_| vec![1; 200]).collect()
}

fn pages_of(objects: &[Vec<u8>]) -> HashSet<usize> {
    objects.iter().map(|object| page(&object[..])).collect()
}

fn cached_pages<V>(cache: &Cache<u64, V>, page: impl Fn(&V) -> usize) -> HashSet<usize> {
    let pages = HashSet::from_iter((0..VALUES).filter_map(|key| cache.read(&key, &page)));
    assert!(!pages.is_empty());
    pages
}

#[test]
fn no_way_of_storing_a_value_leaves_it_on_a_page_of_the_program() {
    let (_governor, cache) = governed::<Vec<u8>>();
    let mut own = Vec::new();
    for key in 0..VALUES {
        let value = vec![1; 200];
        own.push(vec![1; 200]);
        match key % 4 {
            0 => _ = cache.insert(key, value),
            1 => _ = cache.get_or_insert_with(key, || value),
            2 => _ = cache.compute(key, |_| Update::Put(value)),
            _ => _ = cache.insert_pinned(key, value),
        }
    }
    assert!(cached_pages(&cache, |value| page(&value[..])).is_disjoint(&pages_of(&own)));
}

#[test]
fn keys_and_boxed_entries_stay_off_the_programs_pages_while_a_cache_fills_and_turns_over() {
    type Entry = (String, [u8; 200]);
    let governor = Governor::builder().manual().unwrap();
    let cache = Cache::builder().governor(&governor).max_entries(VALUES as usize).build().unwrap();
    let mut own = Vec::new();
    for number in 0..VALUES * 3 {
        let (key, value): Entry = (format!("{number:040}"), [1; 200]);
        own.extend([vec![1; key.capacity()], vec![1; size_of::<Entry>()]]);
        match number % 3 {
            0 => _ = cache.insert(key, value),
            1 => _ = cache.get_or_insert_with(key, || value),
            _ => _ = futures_executor::block_on(cache.get_or_insert_async(key, async { value })),
        }
    }
    assert_eq!(cache.stats().evictions.capacity, VALUES * 2);
    let (own, mut shared) = (pages_of(&own), 0);
    cache.retain(|key, value| {
        shared += [page(&**key), page(value)].iter().filter(|page| own.contains(page)).count();
        true
    });
    assert_eq!(shared, 0);
}

#[test]
fn the_place_of_a_removed_value_is_not_handed_to_the_program() {
    let (_governor, cache) = governed::<Vec<u8>>();
    (0..VALUES).for_each(|key| _ = cache.insert(key, vec![1; 200]));
    let pages = cached_pages(&cache, |value| page(&value[..]));
    for key in (0..VALUES).step_by(2) {
        let mut value = cache.remove(&key).unwrap();
        value.extend([2; 20].repeat(key as usize % 3));
        assert_eq!(value[..200], [1; 200]);
    }
    assert!(pages.is_disjoint(&pages_of(&own_objects())));
}

#[test]
fn the_place_of_an_arc_is_not_handed_to_the_program_after_its_last_clone() {
    let (_governor, cache) = governed::<Arc<[u8]>>();
    (0..VALUES).for_each(|key| _ = cache.insert(key, Arc::from([1; 200])));
    let pages = cached_pages(&cache, |value| page(&**value));
    let clones = Vec::from_iter((0..VALUES).step_by(2).map(|key| cache.get(&key).unwrap()));
    drop(cache);
    assert!(clones.into_iter().all(|value| *value == [1; 200]));
    assert!(pages.is_disjoint(&pages_of(&own_objects())));
}

#[test]
fn a_shared_value_moves_once_it_no_longer_is() {
    let (governor, cache) = governed::<Arc<[u8]>>();
    let values = Vec::from_iter((0..VALUES).map(|_| Arc::<[u8]>::from([1; 200])));
    (0..).zip(&values).for_each(|(key, value)| _ = cache.insert(key, Arc::clone(value)));
    governor.step();
    assert!((0..).zip(&values).all(|(key, value)| Arc::ptr_eq(&cache.get(&key).unwrap(), value)));
    let pages = cached_pages(&cache, |value| page(&**value));
    drop(values);
    eventually("they move", || {
        governor.step();
        cached_pages(&cache, |value| page(&**value)).is_disjoint(&pages)
    });
}

#[test]
fn large_values_are_never_copied() {
    let (governor, cache) = governed::<Vec<u8>>();
    let insert = |key| {
        let value = vec![1; 16 << 10];
        (value.as_ptr(), cache.insert(key, value)).0
    };
    let places = Vec::from_iter((0..VALUES).map(insert));
    cache.retain(|key, _| key % 3 == 0);
    governor.step();
    assert!(
        (0..VALUES)
            .step_by(3)
            .all(|key| { cache.read(&key, |value| value.as_ptr()) == Some(places[key as usize]) })
    );
}

#[test]
fn maps_move_whole_and_so_do_fields_behind_a_mutex() {
    #[derive(Weigh)]
    struct Record {
        hashed: Mutex<HashMap<String, String>>,
        sorted: BTreeMap<String, String>,
    }
    let pages = |record: &Record| {
        let hashed = record.hashed.lock().unwrap();
        let texts = hashed.iter().chain(&record.sorted).flat_map(|(key, value)| [key, value]);
        HashSet::<usize>::from_iter(texts.flat_map(|text| [page(text), page(text.as_str())]))
    };
    let fields = || (0..30).map(|n| (n.to_string(), "x".repeat(n + 1)));
    let record = Record { hashed: Mutex::new(fields().collect()), sorted: fields().collect() };
    let ((_governor, cache), before) = (governed::<Record>(), pages(&record));
    cache.insert(0, record);
    assert!(cache.read(&0, pages).unwrap().is_disjoint(&before));
    let is_whole = |record: &Record| {
        let hashed = record.hashed.lock().unwrap();
        fields().all(|(key, value)| hashed[&key] == value && record.sorted[&key] == value)
    };
    assert_eq!(cache.read(&0, is_whole), Some(true));
}

#[test]
fn clearing_or_dropping_a_cache_returns_its_pages() {
    in_child(|| {
        let ((governor, cache), base) = (governed::<Vec<u8>>(), kernel::rss());
        let fill = || (0..50_000).for_each(|key| _ = cache.insert(key, vec![1; 2000]));
        let is_back = || (governor.step(), kernel::rss() < base + 32 * MIB).1;
        fill();
        assert!(!is_back());
        cache.clear();
        eventually("a cleared cache's pages return", is_back);
        fill();
        drop(cache);
        eventually("a dropped cache's pages return", is_back);
    });
}

#[test]
fn values_that_cannot_move_are_named_with_the_remedy() {
    let governor = Governor::builder().manual().unwrap();
    let build = |name| Cache::<u64, (String, u8)>::builder().name(name).governor(&governor);
    let stuck = build("stuck").weigher(|_, value| value.0.len() as u64).build().unwrap();
    for cache in [&stuck, &build("fine").build().unwrap()] {
        (0..20_000).for_each(|key| _ = cache.insert(key, ("x".repeat(200), 0)));
        let warnings = governor.step().warnings;
        assert!(
            matches!(&warnings[..], [Warning::ImmovableValues { cache, .. }] if &**cache == "stuck")
        );
        assert!(["\"stuck\"", "compact_with"].iter().all(|w| warnings[0].to_string().contains(w)));
    }
    drop(stuck);
    assert_eq!(governor.step().warnings, []);
}
