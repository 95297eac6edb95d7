//! Caches of every kind of value behind one interface. Each value is checked against its key.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use bellows_cache::{ByClone, Cache, Governor, Pool, Weigh, allocation_size};
use serde_json::{Value, json};

use crate::plan::{CachePlan, Kind};

pub type Kept = Box<dyn Any + Send>;

pub trait AnyCache: Sync {
    /// Reads `key`, stores it if it is missing, and returns whether it was.
    fn request(&self, key: u64) -> bool;
    /// A value like those in the cache, and its size.
    fn make(&self, key: u64) -> (Kept, u64);
    /// What `get` returns, and the most memory that holding it can take.
    fn hold(&self, key: u64) -> Option<(Kept, u64)>;
    fn mean_size(&self) -> u64;
    fn usage(&self) -> u64;
}

trait Checked: Weigh + Clone + Send + Sync + 'static {
    /// The allocations that clones of one value share.
    const SHARED: u64;
    fn new(text: String) -> Self;
    fn text(&self) -> &[u8];
}

#[derive(Weigh)]
struct Row {
    tags: Vec<String>,
    text: String,
}

macro_rules! checked {
    ($($type:ty, $shared:expr, |$text:ident| $new:expr, |$value:ident| $bytes:expr;)*) => {$(
        impl Checked for $type {
            const SHARED: u64 = $shared;

            fn new($text: String) -> Self {
                $new
            }

            fn text(&self) -> &[u8] {
                let $value = self;
                $bytes
            }
        }
    )*};
}

checked! {
    Vec<u8>, 0, |text| text.into(), |value| value;
    Arc<[u8]>, 1, |text| text.as_bytes().into(), |value| value;
    bytes::Bytes, 2, |text| text.into(), |value| value;
    Arc<Row>, 5, |text| Arc::new(Row { tags: vec!["red".into(), "in stock".into()], text }),
        |value| value.text.as_bytes();
    HashMap<String, String>, 0, |text| [("text".into(), text), ("id".into(), "7".into())].into(),
        |value| value["text"].as_bytes();
    ByClone<Value>, 0, |text| ByClone(json!({"text": text, "tags": ["red"]})),
        |value| value["text"].as_str().unwrap().as_bytes();
}

struct Typed<V>(Cache<u64, V>, CachePlan);

impl<V: Checked> Typed<V> {
    fn contents(&self, key: u64) -> (usize, u8) {
        let (sizes, hash) = (&self.1.sizes, key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32);
        (sizes.start() + hash as usize % (sizes.end() - sizes.start() + 1), b'a' + (key % 26) as u8)
    }

    fn value(&self, key: u64) -> V {
        let (size, letter) = self.contents(key);
        V::new(char::from(letter).to_string().repeat(size))
    }

    fn check(&self, key: u64, value: &V) {
        let ((size, letter), text) = (self.contents(key), value.text());
        assert!(
            text.len() == size && text[0] == letter && text[1..] == text[..size - 1],
            "key {key}"
        );
    }
}

impl<V: Checked> AnyCache for Typed<V> {
    fn request(&self, key: u64) -> bool {
        let is_missing = self.0.read(&key, |value| self.check(key, value)).is_none();
        if is_missing && self.1.loads {
            self.check(key, &self.0.get_or_insert_with(key, || self.value(key)));
        } else if is_missing {
            self.0.insert(key, self.value(key));
        }
        is_missing
    }

    fn make(&self, key: u64) -> (Kept, u64) {
        let value = self.value(key);
        let bytes = value.heap_size() + allocation_size(size_of::<V>());
        (Box::new(value), bytes)
    }

    fn hold(&self, key: u64) -> Option<(Kept, u64)> {
        let value = self.0.peek(&key)?;
        // A shared allocation keeps the page or two that it lies on.
        let bytes = value.heap_size() + allocation_size(size_of::<V>()) + V::SHARED * 8192;
        Some((Box::new(value), bytes))
    }

    fn mean_size(&self) -> u64 {
        self.1.sizes.start().midpoint(*self.1.sizes.end()) as u64
    }

    fn usage(&self) -> u64 {
        self.0.usage()
    }
}

pub fn build(plan: &CachePlan, governor: &Governor, pool: &Pool) -> Box<dyn AnyCache> {
    fn typed<V: Checked>(plan: &CachePlan, governor: &Governor, pool: &Pool) -> Box<dyn AnyCache> {
        let builder = Cache::<u64, V>::builder().policy(plan.policy);
        let builder = if plan.is_pooled { builder.pool(pool) } else { builder.governor(governor) };
        Box::new(Typed(builder.build().unwrap(), plan.clone()))
    }
    let typed = match plan.kind {
        Kind::Bytes => typed::<Vec<u8>>,
        Kind::Arc => typed::<Arc<[u8]>>,
        Kind::SharedBytes => typed::<bytes::Bytes>,
        Kind::Row => typed::<Arc<Row>>,
        Kind::Map => typed::<HashMap<String, String>>,
        Kind::Json => typed::<ByClone<Value>>,
    };
    typed(plan, governor, pool)
}
