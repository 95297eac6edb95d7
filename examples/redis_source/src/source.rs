//! A source that tries Redis before the origin, and leaves there what the origin gave.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bellows_cache::page::{ObjectInfo, Source};
use redis::{Client, Connection, FromRedisValue, Pipeline};

const TIMEOUT: Duration = Duration::from_millis(500);
/// After a failure Redis is left alone this long, so that reads do not each wait for it.
const PAUSE: Duration = Duration::from_secs(5);
const LIFETIME_SECONDS: u64 = 3600;

/// The connections to Redis, shared by all sources.
pub struct Fleet {
    client: Client,
    idle: Mutex<Vec<Connection>>,
    failed_at: Mutex<Option<Instant>>,
    pub bytes_from_redis: AtomicU64,
    pub bytes_from_origin: AtomicU64,
}

impl Fleet {
    pub fn new(client: Client) -> Arc<Self> {
        let (idle, failed_at, bytes_from_redis, bytes_from_origin) = Default::default();
        Arc::new(Self { client, idle, failed_at, bytes_from_redis, bytes_from_origin })
    }

    /// `None` if Redis cannot be had, which costs only speed.
    fn query<T: FromRedisValue>(&self, commands: &Pipeline) -> Option<T> {
        if self.failed_at.lock().unwrap().is_some_and(|at| at.elapsed() < PAUSE) {
            return None;
        }
        let attempt = || {
            let idle = self.idle.lock().unwrap().pop();
            let mut connection =
                idle.map_or_else(|| self.client.get_connection_with_timeout(TIMEOUT), Ok)?;
            connection.set_read_timeout(Some(TIMEOUT))?;
            connection.set_write_timeout(Some(TIMEOUT))?;
            commands.query(&mut connection).inspect(|_| self.idle.lock().unwrap().push(connection))
        };
        let pause = |error: &redis::RedisError| {
            eprintln!("reading without Redis: {error}");
            *self.failed_at.lock().unwrap() = Some(Instant::now());
        };
        attempt().inspect_err(pause).ok()
    }
}

pub struct SharedSource<S> {
    pub origin: S,
    pub fleet: Arc<Fleet>,
    /// The same on every machine, as a URL is. A local file's own name is not.
    pub name: String,
    /// The page cache's, so that every machine asks for the same pieces.
    pub block_size: u64,
}

impl<S: Source> SharedSource<S> {
    fn key(&self, block: &Range<u64>) -> String {
        format!("bellows {:?} {:?} {block:?}", self.name, self.info().version())
    }

    fn fetch_from_origin(&self, blocks: &[Range<u64>], out: &mut dyn Write) -> io::Result<()> {
        let (range, mut bytes) = (blocks[0].start..blocks[blocks.len() - 1].end, Vec::new());
        self.origin.fetch(range.clone(), &mut bytes)?;
        // Checked here, since what goes to Redis reaches the whole fleet.
        if bytes.len() as u64 != range.end - range.start {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the origin came up short"));
        }
        self.fleet.bytes_from_origin.fetch_add(bytes.len() as u64, Relaxed);
        let mut commands = redis::pipe();
        for (block, bytes) in blocks.iter().zip(bytes.chunks(self.block_size as usize)) {
            commands.set_ex(self.key(block), bytes, LIFETIME_SECONDS).ignore();
        }
        self.fleet.query::<()>(&commands);
        out.write_all(&bytes)
    }
}

impl<S: Source> Source for SharedSource<S> {
    fn info(&self) -> &ObjectInfo {
        self.origin.info()
    }

    fn fetch(&self, range: Range<u64>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        let block = |start: u64| start..(start + self.block_size).min(range.end);
        let blocks: Vec<_> = range.clone().step_by(self.block_size as usize).map(block).collect();
        let mut commands = redis::pipe();
        blocks.iter().for_each(|block| _ = commands.get(self.key(block)));
        let found: Vec<Option<Vec<u8>>> = self.fleet.query(&commands).unwrap_or_default();
        let shared = |place: usize| {
            let whole =
                |bytes: &&Vec<u8>| bytes.len() as u64 == blocks[place].end - blocks[place].start;
            found.get(place)?.as_ref().filter(whole)
        };
        let mut place = 0;
        while place < blocks.len() {
            if let Some(bytes) = shared(place) {
                self.fleet.bytes_from_redis.fetch_add(bytes.len() as u64, Relaxed);
                out.write_all(bytes)?;
                place += 1;
            } else {
                let end = (place..blocks.len())
                    .find(|&next| shared(next).is_some())
                    .unwrap_or(blocks.len());
                self.fetch_from_origin(&blocks[place..end], out)?;
                place = end;
            }
        }
        Ok(())
    }
}
