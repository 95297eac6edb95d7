//! Many callers miss one key, and one of them loads it. Threads and tasks can wait together.

use std::time::Duration;

use bellows_cache::Cache;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let names = Cache::<u64, String>::builder().max_size(16 << 20).build()?;
    let query = |id: u64| {
        println!("querying user {id}");
        std::thread::sleep(Duration::from_millis(50));
        format!("user {id}")
    };
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| names.get_or_insert_with(1, || query(1)));
        }
        // Any executor will do.
        futures_executor::block_on(names.get_or_insert_async(1, async { query(1) }));
    });
    println!("9 callers, {} load", names.stats().inserts);
    Ok(())
}
