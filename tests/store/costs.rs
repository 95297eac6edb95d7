//! Requests, bytes and memory, against the bare store's.

use std::time::Duration;

use bellows_cache::page::CachedStore;
use futures_util::StreamExt;
use object_store::ObjectStoreExt;
use object_store::path::Path;

use crate::origin::content;
use crate::{KIB, MIB, Scene, run};

/// What this thread has allocated and not freed.
#[expect(unsafe_code)]
fn allocated() -> i64 {
    use tikv_jemalloc_ctl::thread::{allocatedp, deallocatedp};
    // SAFETY: the counters are read on the thread that they belong to.
    unsafe {
        allocatedp::read().unwrap().get().wrapping_sub(deallocatedp::read().unwrap().get()) as i64
    }
}

#[test]
fn a_ranged_read_stops_at_its_last_block_and_a_scan_is_one_request() {
    run(async {
        let Scene { store, path, origin, .. } = Scene::new(64 * MIB, 16 * MIB).await;
        for start in (0..8).map(|group| group * 8 * MIB + 100 * KIB) {
            store.get_range(&path, start..start + 320 * KIB).await.unwrap();
        }
        assert_eq!((origin.requests(), origin.state().bytes), ((8, 0), 8 * MIB));
        assert!(store.get(&path).await.unwrap().bytes().await.unwrap() == content(0, 0..64 * MIB));
        assert_eq!(origin.requests(), (1, 0));
    });
}

#[test]
fn small_results_and_open_streams_hold_little() {
    run(async {
        let Scene { store, path, pages, .. } = Scene::new(100 * MIB, 8 * MIB).await;
        let (before, mut kept) = (allocated(), Vec::new());
        for start in (0..100).map(|block| block * MIB) {
            kept.push(store.get_range(&path, start..start + 4 * KIB).await.unwrap());
        }
        pages.clear();
        assert!(allocated() - before < MIB as i64);

        let mut streams = Vec::new();
        for _ in 0..40 {
            let mut stream = store.get(&path).await.unwrap().into_stream();
            stream.next().await.unwrap().unwrap();
            streams.push(stream);
        }
        pages.clear();
        assert!(allocated() - before < 40 * MIB as i64);
    });
}

#[test]
fn a_small_file_takes_one_request_and_then_none_however_many_there_are() {
    run(async {
        let Scene { origin, pages, .. } = Scene::new(0, 256 * MIB).await;
        let store = CachedStore::new(origin.clone(), &pages).revalidate_after(Duration::MAX);
        let paths = Vec::from_iter((0..40_000).map(|n| Path::from(format!("files/{n}"))));
        for path in &paths {
            origin.write(path, 0, 10).await;
        }
        for expected in [paths.len(), 0] {
            for path in &paths {
                assert_eq!(store.get(path).await.unwrap().bytes().await.unwrap().len(), 10);
            }
            assert_eq!(origin.requests(), (expected, 0));
        }
    });
}

#[test]
fn an_origin_that_refuses_head_and_ranges_still_serves_whole_objects() {
    run(async {
        let Scene { store, path, origin, pages } = Scene::new(5 * MIB, 64 * MIB).await;
        origin.state().refuses_head = true;
        origin.state().refuses_ranges = true;
        let whole = content(0, 0..5 * MIB);
        for size in [64 * MIB, 64 * MIB, 3 * MIB, 3 * MIB, 64 * MIB] {
            pages.set_max_size(size).unwrap();
            tokio::time::sleep(Duration::from_secs(9)).await;
            assert!(store.get(&path).await.unwrap().bytes().await.unwrap() == whole);
        }
        let open = store.get(&path).await.unwrap();
        pages.clear();
        assert!(open.bytes().await.unwrap() == whole);
    });
}
