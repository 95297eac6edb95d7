//! The settings that builders of other caches pass on to the [`Cache`](super::Cache) inside.

/// Adds methods to a builder whose field `cache` is a `CacheBuilder`: the name, the bounds and the
/// sizing, and any others that are listed.
macro_rules! forward_settings {
    ($($method:ident($($argument:ident: $type:ty),*);)*) => {
        $crate::cache::forward_settings! { @each
            name(name: impl Into<String>);
            governor(governor: &$crate::Governor);
            pool(pool: &$crate::Pool);
            miss_cost(cost: f64);
            weight(weight: f64);
            min_size(bytes: u64);
            max_size(bytes: u64);
            policy(policy: $crate::Policy);
            shard_bits(bits: u32);
            $($method($($argument: $type),*);)*
        }
    };
    (@each $($method:ident($($argument:ident: $type:ty),*);)*) => {$(
        #[doc = concat!(
            "As [`CacheBuilder::", stringify!($method), "`](crate::CacheBuilder::",
            stringify!($method), "), apart from any default that this builder names."
        )]
        pub fn $method(mut self, $($argument: $type),*) -> Self {
            self.cache = self.cache.$method($($argument),*);
            self
        }
    )*};
}
pub(crate) use forward_settings;
