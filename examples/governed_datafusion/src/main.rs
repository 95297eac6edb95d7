//! DataFusion on S3, with all spare memory as a page cache that its queries take back.
//!
//! `./compare` runs TPC-H through it beside the bare store. The bucket's endpoint and credentials
//! are in the `AWS_*` variables.

mod distant;
#[path = "../../common/kernel.rs"]
#[expect(dead_code, reason = "only the peak is reported")]
mod kernel;
mod pool;
mod tpch;

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use bellows_cache::page::{CacheRule, CachedStore, PageCache};
use bellows_cache::{Allocator, Governor};
use bytesize::ByteSize;
use clap::Parser;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{ParquetReadOptions, SessionConfig, SessionContext};
use futures_util::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};

#[global_allocator]
static ALLOC: Allocator = Allocator::new();

const BUCKET: &str = "tpch";

/// Loads TPC-H into the bucket `tpch`, or runs its 22 queries twice.
#[derive(Parser)]
enum Command {
    /// Generates the tables
    Load { scale: f64 },
    /// Queries the bucket with no cache
    Bare,
    /// Queries a copy of the bucket in memory
    Memory,
    /// Queries through a cache of a fixed size
    Fixed { size: ByteSize },
    /// Queries through a cache that shares a memory limit with the queries
    Governed { limit: ByteSize },
}

/// All that a program adds to DataFusion.
fn govern(
    store: impl ObjectStore,
    runtime: RuntimeEnvBuilder,
    limit: u64,
) -> Result<(CachedStore, RuntimeEnvBuilder), bellows_cache::Error> {
    let governor = Governor::builder().limit(limit).start()?;
    let pages = PageCache::builder().governor(&governor).min_size(0).build()?;
    Ok((
        cached(store, &pages),
        runtime.with_memory_pool(Arc::new(pool::GovernedPool::new(governor))),
    ))
}

fn cached(store: impl ObjectStore, pages: &PageCache) -> CachedStore {
    CachedStore::new(store, pages).path_rule(|_| CacheRule::new().immutable())
}

async fn copy_to_memory(bucket: &dyn ObjectStore) -> object_store::Result<InMemory> {
    let memory = InMemory::new();
    for object in bucket.list(None).try_collect::<Vec<_>>().await? {
        memory
            .put(&object.location, bucket.get(&object.location).await?.bytes().await?.into())
            .await?;
    }
    Ok(memory)
}

/// A hash of the rows of all queries, whatever their order.
async fn run_queries(session: &SessionContext) -> Result<u64, Box<dyn Error>> {
    let mut digest = 0u64;
    for number in 1..=22 {
        for statement in tpch::statements(number) {
            let batches = async { session.sql(&statement).await?.collect().await };
            for batch in batches.await.map_err(|error| format!("query {number}: {error}"))? {
                for row in 0..batch.num_rows() {
                    let mut hasher = DefaultHasher::new();
                    for column in batch.columns() {
                        (number, array_value_to_string(column, row)?).hash(&mut hasher);
                    }
                    digest = digest.wrapping_add(hasher.finish());
                }
            }
        }
    }
    Ok(digest)
}

async fn run(command: Command) -> Result<(), Box<dyn Error>> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let bucket = Arc::new(AmazonS3Builder::from_env().with_bucket_name(BUCKET).build()?);
    let (distant, runtime) =
        (Arc::new(distant::Distant::new(bucket.clone())), RuntimeEnvBuilder::new());
    let (store, runtime): (Arc<dyn ObjectStore>, _) = match command {
        Command::Load { scale } => {
            println!("{} of Parquet", ByteSize(tpch::load(&*bucket, scale).await?));
            return Ok(());
        }
        Command::Bare => (distant.clone(), runtime),
        Command::Memory => (Arc::new(copy_to_memory(&*bucket).await?), runtime),
        Command::Fixed { size } => {
            let pages = PageCache::builder().max_size(size.0).build()?;
            (Arc::new(cached(distant.clone(), &pages)), runtime)
        }
        Command::Governed { limit } => {
            let (store, runtime) = govern(distant.clone(), runtime, limit.0)?;
            (Arc::new(store), runtime)
        }
    };
    let session = SessionContext::new_with_config_rt(SessionConfig::new(), runtime.build_arc()?);
    session.register_object_store(ObjectStoreUrl::parse(format!("s3://{BUCKET}"))?.as_ref(), store);
    for table in tpch::TABLES {
        let location = format!("s3://{BUCKET}/{table}/");
        session.register_parquet(table, &location, ParquetReadOptions::default()).await?;
    }
    let mut digests = Vec::new();
    for _ in 0..2 {
        let start = Instant::now();
        digests.push(run_queries(&session).await?);
        let (requests, bytes) = distant.take_counts();
        print!("{:.1} {requests} {} ", start.elapsed().as_secs_f64(), bytes >> 20);
    }
    (digests[0] == digests[1]).then_some(()).ok_or("the two passes gave different rows")?;
    println!("{} {:016x}", kernel::peak_rss() >> 20, digests[0]);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let command = Command::parse();
    tokio::runtime::Builder::new_multi_thread().enable_all().build()?.block_on(run(command))
}
