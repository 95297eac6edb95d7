//! The common settings from a file, in any format that `serde` reads.
//!
//! Each field is the builder method of the same name, and one that is left out changes nothing. A
//! size is a number of bytes or text such as `"512MiB"` or `"1.5 GB"`. A duration is text such as
//! `"30s"` or `"1h 30m"`. An unknown key is an error that names it.
//!
//! ```
//! use bellows_cache::{Cache, settings::CacheSettings};
//!
//! let settings: CacheSettings = toml::from_str(r#"
//!     max_size = "1.5 GB"
//!     policy = "LRU"
//!     time_to_live = "30s"
//! "#)?;
//! let cache = Cache::<u64, String>::builder().settings(&settings).build()?;
//! assert_eq!(cache.capacity(), 1_500_000_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod human;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::block::BlockCacheBuilder;
use crate::page::PageCacheBuilder;
use crate::{CacheBuilder, GovernorBuilder, Policy, PoolBuilder};

/// Declares a struct of optional settings, and the builder's method that applies them.
macro_rules! settings {
    (
        $(#[$doc:meta])*
        $name:ident for $builder:ident $(<$($parameter:ident),*>)? {
            $($field:ident: $type:ty $(as $reader:literal)?,)*
        }
    ) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
        #[serde(default, deny_unknown_fields)]
        #[non_exhaustive]
        pub struct $name {$(
            #[doc = concat!("See [`", stringify!($builder), "::", stringify!($field), "`].")]
            #[serde(skip_serializing_if = "Option::is_none" $(, with = $reader)?)]
            pub $field: Option<$type>,
        )*}

        impl$(<$($parameter),*>)? $builder$(<$($parameter),*>)? {
            /// Applies each setting that is present. They are checked with the rest, at the end.
            pub fn settings(mut self, settings: &$name) -> Self {
                $(if let Some(value) = &settings.$field {
                    self = self.$field(value.to_owned());
                })*
                self
            }
        }
    };
}

settings! {
    /// The settings of a [`Governor`](crate::Governor).
    GovernorSettings for GovernorBuilder {
        limit: u64 as "human::size",
        free_ratio: f64,
        history_window: Duration as "human::duration",
        tick: Duration as "human::duration",
        max_wait: Duration as "human::duration",
        allow_huge_pages: bool,
    }
}

settings! {
    /// The settings of a [`Cache`](crate::Cache).
    CacheSettings for CacheBuilder<K, V, S, W> {
        name: String,
        min_size: u64 as "human::size",
        max_size: u64 as "human::size",
        max_entries: usize,
        weight: f64,
        miss_cost: f64,
        miss_ratio_curve: Duration as "human::duration",
        policy: Policy,
        protected_ratio: f64,
        shard_bits: u32,
        charge_metadata: bool,
        high_pri_pool_ratio: f64,
        low_pri_pool_ratio: f64,
        strict_capacity_limit: bool,
        time_to_live: Duration as "human::duration",
        time_to_idle: Duration as "human::duration",
        refresh_after: Duration as "human::duration",
    }
}

settings! {
    /// The settings of a [`BlockCache`](crate::block::BlockCache).
    BlockCacheSettings for BlockCacheBuilder {
        name: String,
        min_size: u64 as "human::size",
        max_size: u64 as "human::size",
        weight: f64,
        miss_cost: f64,
        miss_ratio_curve: Duration as "human::duration",
        policy: Policy,
        shard_bits: u32,
        high_pri_pool_ratio: f64,
        low_pri_pool_ratio: f64,
        strict_capacity_limit: bool,
    }
}

settings! {
    /// The settings of a [`PageCache`](crate::page::PageCache).
    PageCacheSettings for PageCacheBuilder {
        name: String,
        min_size: u64 as "human::size",
        max_size: u64 as "human::size",
        block_size: u64 as "human::size",
        lookahead_blocks: usize,
        weight: f64,
        miss_cost: f64,
        miss_ratio_curve: Duration as "human::duration",
        policy: Policy,
        protected_ratio: f64,
        shard_bits: u32,
    }
}

settings! {
    /// The settings of a [`Pool`](crate::Pool).
    PoolSettings for PoolBuilder {
        name: String,
        min_size: u64 as "human::size",
        max_size: u64 as "human::size",
        weight: f64,
    }
}
