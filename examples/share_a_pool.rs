//! Three caches share one pool, and the memory goes to the one that gains most from it.

use bellows_cache::{Cache, Pool};
use rand::{Rng, SeedableRng, rngs::SmallRng};

fn main() -> Result<(), bellows_cache::Error> {
    let pool = Pool::builder().max_size(32 << 20).build()?;
    let settings = Cache::<u32, String>::builder().name("settings").pool(&pool).build()?;
    let logs =
        Cache::<u64, Vec<u8>>::builder().name("logs").pool(&pool).min_size(1 << 20).build()?;
    let users = Cache::<u64, Vec<u8>>::builder().name("users").pool(&pool).build()?;

    let mut random = SmallRng::seed_from_u64(1);
    for request in 0..300_000 {
        // A small hot set, which has the best hit ratio and needs nothing more.
        settings.get_or_insert_with(random.random_range(0..500), || "on".repeat(100));
        // A scan, which no size helps.
        logs.get_or_insert_with(request, || vec![0; 1000]);
        // A wide, skewed set, which gains from every byte.
        users.get_or_insert_with((random.random::<f64>().powi(3) * 100_000.0) as u64, || {
            vec![0; 1000]
        });
    }
    let hits =
        [settings.stats(), logs.stats(), users.stats()].map(|stats| stats.hit_ratio() * 100.0);
    for (cache, hits) in pool.snapshot().caches.iter().zip(hits) {
        println!(
            "{:10}{:>10}{hits:6.1}% hits",
            cache.name,
            bytesize::ByteSize(cache.budget).to_string()
        );
    }
    Ok(())
}
