//! A miss-ratio curve, from a shadow at each of a ladder of sizes.
//!
//! The sizes are fixed powers of √2. As the cache is resized, shadows drop off one end of the
//! ladder, and copies of the last one are added at the other, so that none starts cold. A
//! shadow that has room for all it has seen stands for every larger one, until it is nearly full.
//!
//! A sample holds a few percent more or fewer keys than its share, which shifts the whole curve. The
//! live cache's own misses show by how much. On a slope that is a small factor on the misses. At a
//! cliff, where a few percent decide whether a working set fits, it is a factor on the sizes.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::event::{ALL_KEYS, Event};
use super::shadow::{Shadow, threshold_for};
use crate::policy::{Policy, PolicySettings, Tuning};

/// The entries in the shadow of the cache's own size. Smaller sizes share its sample, which bounds
/// the time that a lookup costs.
const ENTRIES_AT_OWN_SIZE: f64 = 320.0;
/// A cache of a few large values has all its keys sampled, whatever that costs.
const FEWEST_AT_OWN_SIZE: f64 = 128.0;
/// Larger sizes sample more thinly to stay near this, which bounds the memory.
const MOST_ENTRIES: f64 = 1024.0;
/// The past is not forgotten below this many sampled lookups, or a quiet cache's curve would be
/// noise.
const FEWEST_SAMPLES: f64 = 4096.0;

/// A larger gap between the live cache and its shadows is no accident of the sample.
const LARGEST_CORRECTION: f64 = 0.06;
/// The sizes are checked after this many sampled lookups, and stretched by this step up to this much.
const SAMPLES_PER_CALIBRATION: f64 = 1024.0;
const STRETCH_STEP: f64 = 1.02;
const LONGEST_STRETCH: f64 = 1.2;
/// A gap in the miss ratio below this is not worth any memory.
const NOTABLE_GAP: f64 = 0.005;
/// One in this many of the smaller rungs has a rival.
const RIVAL_EVERY: i32 = 4;

pub(crate) struct Curves {
    policy: PolicySettings,
    /// The largest share of keys to sample.
    most_rate: f64,
    /// Smallest first.
    rungs: VecDeque<Rung>,
    /// The power that the ladder may reach.
    highest: i32,
    /// All lookups, sampled or not, fading as the misses do.
    lookups: f64,
    /// The live cache's misses, and what the shadows gave for its size at the time.
    real: f64,
    predicted: f64,
    /// A live cache must be this much larger than a shadow's size to do as well.
    stretch: f64,
    /// The lookups, the live misses and the predicted ones since the stretch was last checked.
    unchecked: [f64; 3],
}

#[derive(Clone)]
struct Rung {
    /// Its size is √2 to this power.
    power: i32,
    runner: Runner,
    /// A smaller `Adaptive` cache often does better with more weight on recency than the live one
    /// has, and would find that out. This runs that setting.
    rival: Option<Runner>,
}

#[derive(Clone)]
struct Runner {
    shadow: Shadow,
    /// Scaled up to all keys. Dividing by all lookups, not by the sampled ones, keeps the ratio
    /// right when a very hot key happens to be in the sample, or out of it.
    misses: f64,
    /// The part of those since the last advance.
    fresh: f64,
}

fn size_at(power: i32) -> f64 {
    (f64::from(power) / 2.0).exp2()
}

impl Rung {
    /// A copy, to stand at another `power`.
    fn moved_to(&self, power: i32) -> Self {
        let mut runner = self.runner.clone();
        runner.shadow.aim(size_at(power) as u64, runner.shadow.threshold());
        Self { power, runner, rival: None }
    }

    fn runners(&mut self) -> impl Iterator<Item = &mut Runner> {
        std::iter::once(&mut self.runner).chain(&mut self.rival)
    }

    fn best(&self) -> &Runner {
        self.rival
            .as_ref()
            .filter(|rival| rival.misses < self.runner.misses)
            .unwrap_or(&self.runner)
    }
}

impl Curves {
    pub(crate) fn new(policy: PolicySettings, most_rate: f64) -> Self {
        Self {
            policy,
            most_rate,
            rungs: VecDeque::new(),
            highest: 0,
            lookups: 0.0,
            real: 0.0,
            predicted: 0.0,
            stretch: 1.0,
            unchecked: [0.0; 3],
        }
    }

    pub(crate) fn threshold(&self) -> u64 {
        self.rungs.iter().map(|rung| rung.runner.shadow.threshold()).max().unwrap_or(0)
    }

    /// Centres the ladder on a cache of `size` whose entries take `entry_bytes` on average.
    pub(crate) fn follow(&mut self, size: u64, entry_bytes: f64, tuning: Tuning) {
        let own = (size.max(64) as f64).log2() * 2.0;
        self.span((own - 8.0).floor() as i32, (own + 6.0).ceil() as i32);
        self.tune(own as i32, tuning);

        let one_entry = entry_bytes / size.max(1) as f64;
        let rate =
            self.most_rate.clamp(FEWEST_AT_OWN_SIZE * one_entry, ENTRIES_AT_OWN_SIZE * one_entry);
        for rung in &mut self.rungs {
            let (size, shadow) = (size_at(rung.power), &rung.runner.shadow);
            // Its own count corrects a mean entry that is not the mean at this size.
            let counted = shadow.len() as f64 * ALL_KEYS as f64 / shadow.threshold().max(1) as f64;
            let rate = rate.min(MOST_ENTRIES / counted.max(size / entry_bytes));
            let threshold = threshold_for(rate, shadow.threshold());
            rung.runners().for_each(|runner| runner.shadow.aim(size as u64, threshold));
        }
    }

    fn span(&mut self, lowest: i32, highest: i32) {
        if self.rungs.is_empty() {
            let runner = Runner { shadow: Shadow::new(self.policy), misses: 0.0, fresh: 0.0 };
            self.rungs.push_back(Rung { power: lowest, runner, rival: None });
        }
        while self.rungs[0].power > lowest {
            self.rungs.push_front(self.rungs[0].moved_to(self.rungs[0].power - 1));
        }
        if let Some(top) = self.rungs.back().filter(|top| top.power < lowest) {
            self.rungs.push_back(top.moved_to(lowest));
        }
        self.rungs.retain(|rung| (lowest..=highest).contains(&rung.power));
        self.highest = highest;
    }

    /// A rung takes the `live` setting, unless the nearest rival is ahead.
    fn tune(&mut self, own: i32, live: Tuning) {
        if self.policy.policy != Policy::Adaptive {
            return;
        }
        let mut verdicts = SmallVec::<[_; 4]>::new();
        for rung in &mut self.rungs {
            if rung.power >= own || rung.power % RIVAL_EVERY != 0 {
                rung.rival = None;
                continue;
            }
            let rival = rung.rival.get_or_insert_with(|| rung.runner.clone());
            rival.shadow.tune([Tuning::RECENCY]);
            let is_ahead = rival.misses < rung.runner.misses;
            verdicts.push((rung.power, if is_ahead { Tuning::RECENCY } else { live }));
        }
        verdicts.push((own, live));
        for rung in &mut self.rungs {
            let nearest = verdicts.iter().min_by_key(|(power, _)| power.abs_diff(rung.power));
            let verdict = nearest.filter(|_| rung.rival.is_none());
            rung.runner.shadow.tune([verdict.map_or(live, |&(_, tuning)| tuning)]);
        }
    }

    /// One shadow at a time, so that each is brought into the core's cache once.
    pub(crate) fn replay(&mut self, events: &[Event]) {
        let most = events.iter().map(|event| event.weight).fold(0, u64::saturating_add);
        while let Some(top) = self.rungs.back()
            && top.power < self.highest
            && !top.runner.shadow.has_room_for(most)
        {
            self.rungs.push_back(top.moved_to(top.power + 1));
        }
        for Runner { shadow, misses, fresh } in self.rungs.iter_mut().flat_map(Rung::runners) {
            let missed = events.iter().filter(|&&event| shadow.replay(event) == [true]).count();
            if missed > 0 {
                let scaled = missed as f64 * ALL_KEYS as f64 / shadow.threshold() as f64;
                (*misses, *fresh) = (*misses + scaled, *fresh + scaled);
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.rungs.iter_mut().flat_map(Rung::runners).for_each(|runner| runner.shadow.clear());
    }

    /// Stretches the sizes if a full cache misses several times as much as its shadows, and the
    /// reverse. Call it before [`advance`](Self::advance), with the same figures.
    pub(crate) fn calibrate(&mut self, size: u64, lookups: u64, misses: u64) {
        let Some(predicted) = self.fresh_misses_at(size) else { return };
        let fresh = [lookups as f64, misses as f64, predicted];
        self.unchecked = std::array::from_fn(|figure| self.unchecked[figure] + fresh[figure]);
        let [lookups, real, predicted] = self.unchecked;
        if lookups * self.threshold() as f64 / (ALL_KEYS as f64) < SAMPLES_PER_CALIBRATION {
            return;
        }
        if real > 2.0 * predicted + NOTABLE_GAP * lookups {
            self.stretch = (self.stretch * STRETCH_STEP).min(LONGEST_STRETCH);
        } else if predicted > 2.0 * real + NOTABLE_GAP * lookups && real > NOTABLE_GAP * lookups {
            self.stretch = (self.stretch / STRETCH_STEP).max(1.0);
        }
        self.unchecked = [0.0; 3];
    }

    /// Adds the `lookups` and `misses` that the live cache of `size` has had since the last call,
    /// and then keeps only `kept` of the past.
    pub(crate) fn advance(&mut self, size: u64, lookups: u64, misses: u64, kept: f64) {
        self.lookups += lookups as f64;
        if let Some(predicted) = self.fresh_misses_at(size) {
            (self.real, self.predicted) = (self.real + misses as f64, self.predicted + predicted);
        }
        let samples = self.lookups * self.threshold() as f64 / ALL_KEYS as f64;
        let kept = kept.max(FEWEST_SAMPLES / samples.max(FEWEST_SAMPLES));
        for figure in [&mut self.lookups, &mut self.real, &mut self.predicted] {
            *figure *= kept;
        }
        for runner in self.rungs.iter_mut().flat_map(Rung::runners) {
            (runner.misses, runner.fresh) = (runner.misses * kept, 0.0);
        }
    }

    fn fresh_misses_at(&self, size: u64) -> Option<f64> {
        let size = (size as f64 / self.stretch).round() as u64;
        let Some(above) = self.rungs.iter().position(|rung| rung.runner.shadow.size() > size)
        else {
            return self.rungs.back().map(|top| top.runner.fresh);
        };
        let [low, high] = [above.checked_sub(1)?, above].map(|place| &self.rungs[place].runner);
        let along =
            (size - low.shadow.size()) as f64 / (high.shadow.size() - low.shadow.size()) as f64;
        Some(low.fresh + (high.fresh - low.fresh) * along)
    }

    /// Sizes and miss ratios, or nothing before the first lookup.
    pub(crate) fn points(&self) -> Vec<(u64, f64)> {
        let gap = (self.real - self.predicted) / self.predicted.max(1.0);
        // Beyond the largest, it fades: the cache is still filling, or stands at a cliff.
        let trust = (2.0 - gap.abs() / LARGEST_CORRECTION).clamp(0.0, 1.0);
        let scale = (1.0 + gap * trust) / self.lookups;
        let Some(top) = self.rungs.back().filter(|_| self.lookups > 0.0) else { return Vec::new() };
        let beyond = (top.power + 1..=self.highest).map(|power| (power, top));
        let rungs = self.rungs.iter().map(|rung| (rung.power, rung)).chain(beyond);
        rungs
            .map(|(power, rung)| {
                ((size_at(power) * self.stretch) as u64, (rung.best().misses * scale).min(1.0))
            })
            .collect()
    }
}
