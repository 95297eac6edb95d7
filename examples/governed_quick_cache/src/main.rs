//! A quick_cache under the governor, through `Elastic`.

use std::sync::Arc;

use bellows_cache::{Allocator, Elastic, Governor, Weigh};

#[global_allocator]
static ALLOC: Allocator = Allocator::new();

const LIMIT: u64 = 256 << 20;

#[derive(Clone)]
struct InBytes;

impl quick_cache::Weighter<u64, Vec<u8>> for InBytes {
    fn weight(&self, _: &u64, value: &Vec<u8>) -> u64 {
        value.heap_size()
    }
}

struct Governed(quick_cache::sync::Cache<u64, Vec<u8>, InBytes>);

impl Elastic for Governed {
    fn usage(&self) -> u64 {
        self.0.weight()
    }

    fn resize(&self, capacity: u64) {
        self.0.set_capacity(capacity);
    }
}

fn main() -> Result<(), bellows_cache::Error> {
    let cache = Arc::new(Governed(quick_cache::sync::Cache::with_weighter(4000, LIMIT, InBytes)));
    let governor = Governor::builder().limit(LIMIT).start()?;
    let _registration = governor.register(cache.clone())?;

    (0..8000).for_each(|key| cache.0.insert(key, vec![1; 64 << 10]));
    println!("full:           {} MiB", cache.usage() >> 20);
    let burst = std::hint::black_box(vec![1u8; 150 << 20]);
    println!("beside 150 MiB: {} MiB", cache.usage() >> 20);
    assert!(cache.usage() + (burst.len() as u64) < LIMIT);
    Ok(())
}
