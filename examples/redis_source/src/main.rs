//! Copies a file to standard output through the page cache, then Redis, then the file itself. Run it
//! twice, or on two machines that mount the same file: the second run reads it from Redis.

mod source;

use std::error::Error;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use bellows_cache::page::{FileSource, PageCache, ReaderOptions};
use clap::Parser;
use source::{Fleet, SharedSource};

/// Copies a file to standard output, sharing its blocks with other processes through Redis.
#[derive(Parser)]
struct Arguments {
    file: PathBuf,
    /// Where Redis is, such as redis://127.0.0.1:6379
    #[arg(long)]
    redis: String,
}

fn copy(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    let pages = PageCache::builder().max_size(64 << 20).block_size(256 << 10).build()?;
    let fleet = Fleet::new(redis::Client::open(arguments.redis)?);
    let source = SharedSource {
        origin: FileSource::open(&arguments.file)?,
        fleet: fleet.clone(),
        name: format!("{:?}", arguments.file.canonicalize()?),
        block_size: pages.block_size(),
    };
    std::io::copy(&mut pages.reader(source, ReaderOptions::new())?, &mut std::io::stdout().lock())?;
    let [redis, origin] =
        [&fleet.bytes_from_redis, &fleet.bytes_from_origin].map(|n| n.load(Relaxed));
    eprintln!("{redis} bytes from Redis, {origin} from the origin");
    Ok(())
}

fn main() -> std::process::ExitCode {
    copy(Arguments::parse())
        .inspect_err(|error| eprintln!("redis_source: {error}"))
        .map_or(2.into(), |()| 0.into())
}
