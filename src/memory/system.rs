//! How much memory this process has and may have, as the system tells it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use nix::sys::resource::{RLIM_INFINITY, Resource, UsageWho, getrlimit, getrusage};
use nix::unistd::{SysconfVar, sysconf};

/// What the process holds, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Held {
    pub all: u64,
    /// What no file backs, so that the kernel cannot take it away.
    pub anonymous: u64,
}

/// Tells what the process holds, in a microsecond and without allocating.
pub(super) struct Gauge {
    counts: File,
    page_bytes: u64,
}

impl Gauge {
    pub fn open() -> Option<Gauge> {
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64;
        Some(Gauge { counts: File::open("/proc/self/statm").ok()?, page_bytes })
    }

    pub fn read(&self) -> Option<Held> {
        let mut line = [0; 160];
        let length = self.counts.read_at(&mut line, 0).ok()?;
        let mut counts = str::from_utf8(&line[..length]).ok()?.split(' ').skip(1);
        let mut next = || Some(counts.next()?.parse::<u64>().ok()? * self.page_bytes);
        let (all, of_files) = (next()?, next()?);
        Some(Held { all, anonymous: all.saturating_sub(of_files) })
    }
}

/// The most memory that a process may have which now has `taken`: by the user's limit, the limits on its control groups
/// and its address space, and what is free.
pub fn room(limit: Option<u64>, taken: u64) -> Option<u64> {
    let free = kilobytes("/proc/meminfo", "MemAvailable:").map(|free| free + taken);
    let groups = group_limit(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup"));
    let address_space = resource_limit(Resource::RLIMIT_AS, "VmSize:");
    let data = resource_limit(Resource::RLIMIT_DATA, "VmData:");
    [limit, free, groups, address_space, data].into_iter().flatten().min()
}

/// What this process has now, where the system tells.
pub fn resident() -> Option<u64> {
    Some(Gauge::open()?.read()?.all)
}

pub(super) fn anonymous() -> u64 {
    Gauge::open().and_then(|gauge| gauge.read()).map_or(0, |held| held.anonymous)
}

pub(super) fn limits_addresses() -> bool {
    getrlimit(Resource::RLIMIT_AS).is_ok_and(|(limit, _)| limit != RLIM_INFINITY)
}

/// Whether a file is kept in memory, as those in `/tmp` are on some systems.
#[cfg(target_os = "linux")]
pub(super) fn is_in_memory(file: &File) -> bool {
    use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
    fstatfs(file).is_ok_and(|system| system.filesystem_type() == TMPFS_MAGIC)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn is_in_memory(_: &File) -> bool {
    false
}

/// The most that this process has had so far.
pub fn peak() -> u64 {
    let peak = getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.max_rss() as u64);
    if cfg!(target_os = "macos") { peak } else { peak * 1024 }
}

/// A file that this system lacks is empty.
fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

/// The bytes of a line such as `VmSize: 1024 kB`.
fn kilobytes(path: &str, label: &str) -> Option<u64> {
    let value = |line: &str| line.strip_prefix(label)?.trim().strip_suffix(" kB")?.parse::<u64>().ok();
    Some(1024 * read(path).lines().find_map(value)?)
}

/// What a limit leaves once the addresses are taken off that count against it but hold nothing, such as threads' stacks.
fn resource_limit(resource: Resource, counted: &str) -> Option<u64> {
    let (limit, _) = getrlimit(resource).ok().filter(|&(limit, _)| limit != RLIM_INFINITY)?;
    let [counted, resident] =
        [counted, "VmRSS:"].map(|label| kilobytes("/proc/self/status", label).unwrap_or(0));
    Some(limit.saturating_sub(counted.saturating_sub(resident)))
}

/// The least limit of the process's control groups and those above them, in either version of the hierarchy.
fn group_limit(root: &Path, membership: &str) -> Option<u64> {
    let mut files = Vec::new();
    for line in membership.lines() {
        let (hierarchy, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("", "memory.max", group),
            [_, "memory", group] => ("memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        files.extend(groups.map(|group| root.join(hierarchy).join(group).join(file)));
    }
    files.iter().filter_map(|file| read(file).trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_is_limited_by_those_above_it() {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(root.path().join("slice/job")).unwrap();
        std::fs::write(root.path().join("slice/memory.max"), "5000\n").unwrap();
        std::fs::write(root.path().join("slice/job/memory.max"), "max\n").unwrap();
        assert_eq!(group_limit(root.path(), "0::/slice/job\n"), Some(5000));
        assert_eq!(group_limit(root.path(), "0::/other\n"), None);
    }
}
