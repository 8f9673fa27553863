//! What the server knows of the process and the machine that it runs in.

use std::fs;
use std::path::Path;
use std::time::Duration;

use ruddle_datatypes::defrag::Mover;

/// The process's allocator. Only a binary chooses one, so an embedded server has none.
pub trait Allocator {
    /// Its name and version.
    fn name(&self) -> String;

    /// Gives unused pages back to the system now.
    fn purge(&self) -> Result<(), String>;

    /// Has another thread [`purge`](Self::purge), unless one is still at it.
    fn purge_in_background(&self);

    /// Starts or stops the thread that gives unused pages back as time passes.
    fn set_background_thread(&self, is_on: bool);

    /// Its own account of its state, for a person to read.
    fn report(&self) -> String;

    /// What it holds now.
    fn usage(&self) -> AllocatorUsage;

    /// What packs its pages, going by their state at the last call of [`usage`](Self::usage).
    fn mover(&self) -> Box<dyn Mover>;
}

/// An allocator's memory, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct AllocatorUsage {
    /// Handed out.
    pub allocated: usize,
    /// In pages of which some part is handed out.
    pub active: usize,
    /// In pages that the system has yet to be given back.
    pub resident: usize,
    /// In pages that are free, and kept for some seconds in case they are needed again.
    pub dirty: usize,
    /// In pages that the system may take back when it needs them.
    pub muzzy: usize,
}

impl AllocatorUsage {
    /// The holes in pages that are in use.
    pub(crate) fn wasted(self) -> usize {
        self.active.saturating_sub(self.allocated)
    }
}

/// Forty hex digits that no other server has.
pub(crate) fn random_id() -> String {
    let mut bytes = [0; 20];
    if getrandom::fill(&mut bytes).is_err() {
        fastrand::fill(&mut bytes);
    }
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The system's name, release and architecture.
pub(crate) fn system_name() -> String {
    let kernel = |name| fs::read_to_string(Path::new("/proc/sys/kernel").join(name)).ok();
    let name = kernel("ostype").unwrap_or_else(|| std::env::consts::OS.into());
    let release = kernel("osrelease").unwrap_or_default();
    format!("{} {} {}", name.trim(), release.trim(), std::env::consts::ARCH)
}

#[derive(Clone, Copy, Default)]
pub(crate) struct CpuTime {
    pub(crate) system: Duration,
    pub(crate) user: Duration,
}

impl CpuTime {
    pub(crate) fn of_process() -> Option<Self> {
        Self::of(libc::RUSAGE_SELF)
    }

    pub(crate) fn of_children() -> Option<Self> {
        Self::of(libc::RUSAGE_CHILDREN)
    }

    /// That of the calling thread, where the system tells.
    pub(crate) fn of_thread() -> Option<Self> {
        #[cfg(target_os = "linux")]
        return Self::of(libc::RUSAGE_THREAD);
        #[cfg(not(target_os = "linux"))]
        None
    }

    #[allow(unsafe_code)]
    fn of(whom: libc::c_int) -> Option<Self> {
        // SAFETY: all zeros is a valid `rusage`, and the pointer is valid to write one to.
        let (result, usage) = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            (libc::getrusage(whom, &raw mut usage), usage)
        };
        let time = |it: libc::timeval| Duration::new(it.tv_sec as u64, it.tv_usec as u32 * 1000);
        (result == 0).then(|| Self { system: time(usage.ru_stime), user: time(usage.ru_utime) })
    }
}

/// A size in a file of `Name:   12 kB` lines.
fn listed_bytes(path: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let kilobytes = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    kilobytes.split_whitespace().next()?.parse::<u64>().ok().map(|kilobytes| kilobytes * 1024)
}

/// The process's resident memory, or 0 where the system does not tell.
pub(crate) fn resident_bytes() -> u64 {
    listed_bytes("/proc/self/status", "VmRSS").unwrap_or(0)
}

/// The machine's memory.
pub(crate) fn physical_bytes() -> u64 {
    physical_bytes_by("/proc/meminfo")
}

/// The file comes first, since some containers put their own size in it. A sandbox may hide it.
#[allow(unsafe_code)]
fn physical_bytes_by(meminfo: &str) -> u64 {
    // SAFETY: the call takes no pointer.
    let ask = |name| u64::try_from(unsafe { libc::sysconf(name) }).unwrap_or(0);
    listed_bytes(meminfo, "MemTotal")
        .unwrap_or_else(|| ask(libc::_SC_PHYS_PAGES) * ask(libc::_SC_PAGESIZE))
}

/// The memory that the process may use: the machine's, or less if its container says so.
pub(crate) fn memory_bytes() -> u64 {
    // Without `/proc`, the top of the mount is the best guess: in a container, that is its own group.
    let groups = fs::read_to_string("/proc/self/cgroup");
    let groups = groups.as_deref().unwrap_or("0::/\n1:memory:/");
    container_limit(Path::new("/sys/fs/cgroup"), groups).unwrap_or(u64::MAX).min(physical_bytes())
}

/// The lowest limit on the process's control group or on one above it, in either version of cgroups.
fn container_limit(mount: &Path, groups: &str) -> Option<u64> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let limit_of = |group| {
            fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse::<u64>().ok()
        };
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit_of).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_is_known_without_meminfo() {
        assert!(physical_bytes_by("/no/meminfo") >= physical_bytes().max(1 << 20));
    }

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pod/app/memory.max", "max"),
            ("pod/memory.max", "500"),
            ("memory/memory.limit_in_bytes", "700"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{limit}\n")).unwrap();
        }
        assert_eq!(container_limit(mount.path(), "0::/pod/app\n"), Some(500));
        assert_eq!(container_limit(mount.path(), "3:cpu:/x\n4:memory:/docker/abc\n"), Some(700));
        assert_eq!(container_limit(mount.path(), "0::/\n"), None);
    }
}
