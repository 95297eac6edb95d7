//! Concurrent caches that grow into a process's spare memory, and give it back before its limit is
//! reached.

mod allocator;
pub mod block;
mod cache;
mod clock;
mod error;
mod governor;
mod memory;
pub mod page;
mod policy;
#[cfg(feature = "serde")]
pub mod settings;
mod sim;
mod sync;
mod telemetry;

pub use allocator::Allocator;
pub use cache::{
    Admission, ByWeigh, Cache, CacheBuilder, ChargeError, DefaultHashBuilder, DefaultHasher,
    Evictions, ExternalCharge, InsertOptions, Iter, Pinned, Refused, RemovalCause, SimCache,
    SimCacheBuilder, Simulated, Stats, Update, WeakCache, Weigh, Weigher,
};
pub use clock::{Clock, ManualClock};
pub use equivalent::Equivalent;
pub use error::Error;
pub use governor::{
    CacheSnapshot, Elastic, Governor, GovernorBuilder, ManualGovernor, MissRatioCurve, Missing,
    Pool, PoolBuilder, PoolSnapshot, Pressure, PressureWatch, Reason, Registration, Reservation,
    ReserveError, Snapshot,
};
pub use memory::{Compactor, HeapStats, LimitSource, MemorySource, Reading, allocation_size};
pub use policy::{Policy, Priority};
#[cfg(feature = "metrics")]
pub use telemetry::publish_metrics;
