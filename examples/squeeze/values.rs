//! The kinds of value that programs cache, and what a program keeps beside its cache.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bellows_cache::{Cache, CacheBuilder, DefaultHashBuilder, Error, Governor, Weigh, Weigher};
use serde_json::json;

use super::workload::{self, Plan, Program, Report, Sample};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// `Vec<u8>`
    Bytes,
    /// `Arc<[u8]>`
    Arc,
    /// An `Arc` of a struct with a name, three tags and a body
    Row,
    /// A `HashMap<String, String>` of five fields
    HashMap,
    /// A `BTreeMap<String, String>` of five fields
    TreeMap,
    /// A `serde_json::Value`, weighed by its clone
    Json,
}

/// What the program keeps for good, once in so many misses while the cache first fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeps {
    Nothing,
    /// An object of its own, just like the cached ones.
    Own(u64),
    /// What `get` returns, which for an `Arc` is the cached value itself.
    Cached(u64),
}

#[derive(Clone, Weigh)]
pub struct Row {
    pub name: String,
    pub tags: Vec<String>,
    pub body: Vec<u8>,
}

pub fn row(size: usize) -> Arc<Row> {
    let tags = ["red", "in stock", "ships tomorrow"].map(String::from).into();
    Arc::new(Row { name: "a name of ordinary length".into(), tags, body: vec![1; size] })
}

fn fields<Map: FromIterator<(String, String)>>(size: usize) -> Map {
    let names = ["id", "name", "address", "biography", "preferences"];
    names.into_iter().map(|name| (name.to_owned(), "x".repeat(size / names.len()))).collect()
}

fn document(size: usize) -> serde_json::Value {
    json!({"id": size, "name": "a name", "tags": ["red", "in stock"], "body": "x".repeat(size)})
}

/// One run of the workload.
pub struct Squeeze<'a> {
    /// Without one, the cache has a fixed size of 80% of the limit.
    pub governor: Option<&'a Governor>,
    pub plan: &'a Plan,
    pub burst_share: f64,
    pub keeps: Keeps,
}

impl Squeeze<'_> {
    pub fn run(&self, kind: Kind, show: impl FnMut(&Sample) + Send) -> Result<Report, Error> {
        match kind {
            Kind::Bytes => self.run_with(Cache::builder(), |size| vec![1u8; size], show),
            Kind::Arc => {
                let make = |size| std::iter::repeat_n(1, size).collect::<Arc<[u8]>>();
                self.run_with(Cache::builder(), make, show)
            }
            Kind::Row => self.run_with(Cache::builder(), row, show),
            Kind::HashMap => self.run_with(Cache::builder(), fields::<HashMap<_, _>>, show),
            Kind::TreeMap => self.run_with(Cache::builder(), fields::<BTreeMap<_, _>>, show),
            Kind::Json => self.run_with(Cache::builder().weigh_values_by_clone(), document, show),
        }
    }

    pub fn run_with<V: Clone + Send + Sync + 'static>(
        &self,
        builder: CacheBuilder<u64, V, DefaultHashBuilder, impl Weigher<u64, V> + 'static>,
        make: fn(usize) -> V,
        show: impl FnMut(&Sample) + Send,
    ) -> Result<Report, Error> {
        let cache = match self.governor {
            Some(governor) => builder.name("squeeze").governor(governor).build()?,
            None => builder.max_size(self.plan.limit / 10 * 8).build()?,
        };
        let keep = |misses: u64, key, size| match self.keeps {
            Keeps::Own(period) if misses.is_multiple_of(period) => Some(make(size)),
            Keeps::Cached(period) if misses.is_multiple_of(period) => cache.peek(&key),
            _ => None,
        };
        let program = Program { burst_share: self.burst_share, keep: &keep };
        let report = workload::run_beside(&cache, self.plan, program, make, show);
        // The process is about to end, and freeing millions of values would only delay that.
        std::mem::forget(cache);
        Ok(report)
    }
}
