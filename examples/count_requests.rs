//! Counting requests by client with atomic updates.

use bellows_cache::{Cache, Update};

fn main() -> Result<(), bellows_cache::Error> {
    let requests = Cache::<u32, u64>::builder().max_entries(10_000).build()?;
    let count = |client| requests.compute(client, |seen| Update::Put(seen.unwrap_or(&0) + 1));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..1000).for_each(|n: u32| _ = count(n.trailing_zeros())));
        }
    });
    requests.retain(|_, count| *count >= 500);
    for (client, count) in &requests {
        println!("client {client} made {count} requests");
    }
    Ok(())
}
