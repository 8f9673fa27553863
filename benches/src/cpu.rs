//! Which CPUs a thread runs on. The threads and processes that it starts inherit them.

pub use imp::{allowed_cpus, pin_thread};

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod imp {
    use std::{io, mem};

    const MAX_CPUS: usize = libc::CPU_SETSIZE as usize;

    fn empty_set() -> libc::cpu_set_t {
        // SAFETY: a CPU set is an array of integers, and all zeros is the empty one.
        unsafe { mem::zeroed() }
    }

    /// The CPUs that the calling thread may use.
    pub fn allowed_cpus() -> io::Result<Vec<usize>> {
        let mut set = empty_set();
        // SAFETY: `set` is valid to write for the size given.
        if unsafe { libc::sched_getaffinity(0, size_of_val(&set), &raw mut set) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: `cpu` is within the set.
        Ok((0..MAX_CPUS).filter(|&cpu| unsafe { libc::CPU_ISSET(cpu, &set) }).collect())
    }

    /// Keeps the calling thread on these CPUs.
    pub fn pin_thread(cpus: &[usize]) -> io::Result<()> {
        let mut set = empty_set();
        for &cpu in cpus.iter().filter(|&&cpu| cpu < MAX_CPUS) {
            // SAFETY: `cpu` is within the set.
            unsafe { libc::CPU_SET(cpu, &mut set) };
        }
        // SAFETY: `set` is valid to read for the size given.
        match unsafe { libc::sched_setaffinity(0, size_of_val(&set), &raw const set) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::io;

    /// Fails: the benchmarks need Linux.
    pub fn allowed_cpus() -> io::Result<Vec<usize>> {
        Err(io::Error::other("the benchmarks need Linux"))
    }

    /// Fails: the benchmarks need Linux.
    pub fn pin_thread(_: &[usize]) -> io::Result<()> {
        allowed_cpus().map(drop)
    }
}
