//! The governor's metrics and its `tracing` events.

use super::pressure::Pressure;
use super::shared::Shared;
use super::snapshot::Snapshot;
use crate::telemetry::{Figure, Measured, Report};

impl Measured for Shared {
    fn measure(&self, report: &mut Report<'_>) {
        let snapshot = self.snapshot();
        let (memory, heap) = (&snapshot.memory, snapshot.memory.heap.unwrap_or_default());
        for (name, bytes) in [
            ("limit", memory.limit),
            ("charged", memory.charged),
            ("resident", memory.resident),
            ("allocated", heap.allocated),
            ("fragmented", heap.fragmented),
            ("purgeable", heap.purgeable),
            ("other_processes", snapshot.other_processes),
            ("demand", snapshot.demand),
            ("reserved", snapshot.reserved),
            ("budget", snapshot.budget),
        ] {
            report(&format!("bellows_governor_{name}_bytes"), &[], Figure::Gauge(bytes as f64));
        }
        report("bellows_governor_pressure", &[], Figure::Gauge((snapshot.pressure as u8).into()));
        let longest_wait = Figure::Gauge(snapshot.longest_gate_wait.as_secs_f64());
        report("bellows_governor_longest_gate_wait_seconds", &[], longest_wait);
        for (name, count) in [
            ("ticks", snapshot.ticks),
            ("purges", snapshot.purges),
            ("compactions", snapshot.compactions),
            ("gate_waits", snapshot.gate_waits),
            ("gate_wait_microseconds", snapshot.gate_wait_time.as_micros() as u64),
            ("panics", snapshot.panics),
        ] {
            report(&format!("bellows_governor_{name}_total"), &[], Figure::Counter(count));
        }
    }
}

/// Tells of what differs between two decisions.
pub(crate) fn trace(before: &Snapshot, now: &Snapshot) {
    let Snapshot { memory, budget, demand, reason, pressure, .. } = now;
    let (limit, charged) = (memory.limit, memory.charged);
    if (limit, memory.limit_source) != (before.memory.limit, before.memory.limit_source) {
        tracing::info!(limit, source = %memory.limit_source, "memory limit");
    }
    for fallback in memory.fallbacks.iter().filter(|new| !before.memory.fallbacks.contains(new)) {
        tracing::warn!(%fallback, "cannot read a memory figure");
    }
    for missing in now.missing.iter().filter(|new| !before.missing.contains(new)) {
        tracing::warn!(%missing, "the memory limit may not hold");
    }
    let resized = !now.caches.iter().map(|c| c.budget).eq(before.caches.iter().map(|c| c.budget));
    if resized || *reason != before.reason {
        tracing::debug!(budget, demand, charged, %reason, "cache budget");
    }
    if *pressure == Pressure::Critical && before.pressure != Pressure::Critical {
        tracing::warn!(
            limit,
            charged,
            "the caches are at their minimums, and memory is still short"
        );
    } else if *pressure != before.pressure {
        tracing::info!(?pressure, limit, charged, "memory pressure");
    }
}
