//! The limits of the process's cgroup and its ancestors, and what is charged against each.

use std::path::{Path, PathBuf};

use super::mounts::{self, Version};
use super::sysfile::{SysFile, Unreadable, fields, sum};
use super::{LimitSource, Reading};

const NO_LIMIT: u64 = u64::MAX;

#[derive(Debug)]
pub(super) struct Cgroups {
    root: PathBuf,
    membership: SysFile,
    /// The text that `levels` was found from. It changes when the process is moved.
    found_from: Option<Vec<u8>>,
    levels: Vec<Level>,
    problems: Vec<String>,
}

impl Cgroups {
    pub(super) fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            membership: SysFile::new(root.join("proc/self/cgroup")),
            found_from: None,
            levels: Vec::new(),
            problems: Vec::new(),
        }
    }

    /// Adds each cgroup limit to `reading`, which holds the host's figures so far.
    pub(super) fn constrain(&mut self, reading: &mut Reading) {
        if let Err(problem) = self.follow_membership() {
            let instead =
                if self.levels.is_empty() { "cgroups are ignored" } else { "no move is seen" };
            problem.report(instead, &mut reading.fallbacks);
        }
        reading.fallbacks.extend_from_slice(&self.problems);
        let ram = reading.limit;
        for level in &mut self.levels {
            level.constrain(ram, reading);
        }
    }

    fn follow_membership(&mut self) -> Result<(), Unreadable> {
        let text = self.membership.bytes()?;
        if self.found_from.as_ref() == Some(&text) {
            return Ok(());
        }
        let mountinfo = SysFile::new(self.root.join("proc/self/mountinfo")).bytes()?;
        (self.levels, self.problems) = match self.find_levels(&text, &mountinfo) {
            Ok(levels) => (levels, Vec::new()),
            Err(problem) => (Vec::new(), vec![format!("{problem}; cgroups are ignored")]),
        };
        self.found_from = Some(text);
        Ok(())
    }

    fn find_levels(&self, membership: &[u8], mountinfo: &[u8]) -> Result<Vec<Level>, String> {
        let (version, cgroup) =
            mounts::membership(membership).ok_or("/proc/self/cgroup names no memory cgroup")?;
        let directories: Vec<PathBuf> = mounts::directories(mountinfo, version, cgroup)
            .iter()
            .map(|directory| self.root.join(directory.strip_prefix("/").unwrap_or(directory)))
            .filter(|directory| directory.is_dir())
            .collect();
        let Some(top) = directories.last() else {
            return Err(format!("no mount shows the cgroup {}", cgroup.display()));
        };
        Ok(directories.iter().map(|path| Level::new(path, version, path == top)).collect())
    }
}

/// One cgroup on the path to the root.
#[derive(Debug)]
struct Level {
    version: Version,
    limits: Vec<LimitFile>,
    stat: SysFile,
    /// Version 2's total charge, or version 1's socket buffers.
    usage: SysFile,
}

#[derive(Debug)]
struct LimitFile {
    file: SysFile,
    source: LimitSource,
    parse: fn(&str) -> Option<u64>,
    last_good: u64,
}

impl Level {
    fn new(directory: &Path, version: Version, is_top: bool) -> Self {
        let file = |name: &str| SysFile::new(directory.join(name));
        let limit = |name, source, parse| LimitFile {
            file: file(name),
            source,
            parse,
            last_good: NO_LIMIT,
        };
        let (mut limits, usage) = match version {
            Version::V2 => (
                vec![
                    limit("memory.max", LimitSource::CgroupV2Max, parse_limit),
                    limit("memory.high", LimitSource::CgroupV2High, parse_limit),
                ],
                file("memory.current"),
            ),
            Version::V1 => (
                vec![limit("memory.limit_in_bytes", LimitSource::CgroupV1, parse_limit)],
                file("memory.kmem.tcp.usage_in_bytes"),
            ),
        };
        // Version 1 also tells the limit of ancestors that the mount hides. The true root, which
        // alone has a release agent, has none, and its statistics are slow to read.
        if version == Version::V1 && is_top && !directory.join("release_agent").exists() {
            limits.push(limit("memory.stat", LimitSource::CgroupV1, parse_inherited_limit));
        }
        Self { version, limits, stat: file("memory.stat"), usage }
    }

    fn constrain(&mut self, ram: u64, reading: &mut Reading) {
        let mut lowest = (NO_LIMIT, LimitSource::Host);
        for limit in &mut self.limits {
            match limit.file.parse(limit.parse) {
                Ok(bytes) => limit.last_good = bytes,
                // Version 2 has no such files at the root, or where the controller is off.
                Err(problem) if problem.missing && self.version == Version::V2 => {
                    limit.last_good = NO_LIMIT;
                }
                Err(problem) => problem.report("its last value stands", &mut reading.fallbacks),
            }
            if limit.last_good < lowest.0 {
                lowest = (limit.last_good, limit.source);
            }
        }
        // This also covers version 1's "unlimited", whose value depends on the page size.
        if lowest.0 >= ram {
            return;
        }
        let charged = self.charged().unwrap_or_else(|problem| {
            problem.report("only this process's resident set is counted", &mut reading.fallbacks);
            reading.resident
        });
        reading.constrain(lowest.0, lowest.1, charged);
    }

    fn charged(&mut self) -> Result<u64, Unreadable> {
        let usage = self.usage.parse(|text| text.trim().parse::<u64>().ok());
        match self.version {
            Version::V2 => Ok(usage?.saturating_sub(self.stat.parse(reclaimable_v2)?)),
            // Socket accounting is optional in version 1.
            Version::V1 => Ok(sum([Some(self.stat.parse(unreclaimable_v1)?), usage.ok()])),
        }
    }
}

fn parse_limit(text: &str) -> Option<u64> {
    match text.trim() {
        "max" | "-1" => Some(NO_LIMIT),
        number => number.parse().ok(),
    }
}

fn parse_inherited_limit(stat: &str) -> Option<u64> {
    let [limit] = fields(stat, ["hierarchical_memory_limit"]);
    Some(limit.unwrap_or(NO_LIMIT))
}

/// The part of `memory.current` that the kernel takes back before it kills anything.
fn reclaimable_v2(stat: &str) -> Option<u64> {
    let [active, inactive, dirty, writeback, slab] = fields(
        stat,
        ["active_file", "inactive_file", "file_dirty", "file_writeback", "slab_reclaimable"],
    );
    let clean_files = active?.saturating_add(inactive?).saturating_sub(sum([dirty, writeback]));
    Some(sum([Some(clean_files), slab]))
}

/// Version 1 does not tell reclaimable kernel memory from the rest, so its usage is no starting
/// point, and we add up what is known to stay.
fn unreclaimable_v1(stat: &str) -> Option<u64> {
    let [rss, cache, active, inactive, dirty, writeback] = fields(
        stat,
        [
            "total_rss",
            "total_cache",
            "total_active_file",
            "total_inactive_file",
            "total_dirty",
            "total_writeback",
        ],
    );
    // Shared memory and locked files count as cache, but are not on the file lists.
    let held_cache = cache?.saturating_sub(sum([active, inactive]));
    Some(sum([Some(rss?), Some(held_cache), dirty, writeback]))
}
