//! The system calls that the standard library does not make.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::{io, mem, process};

fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// The process that started a daemon, and waits to learn whether it came up.
pub(crate) struct Parent(io::PipeWriter);

/// Goes on in a child that has no terminal. No thread may have been started.
///
/// The parent ends when the child [releases](Parent::release) it, or with a failure if the child
/// ends first. Until then the child keeps standard error, to say why.
pub(crate) fn daemonize() -> io::Result<Parent> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    if checked(unsafe { libc::fork() })? != 0 {
        drop(writer);
        process::exit(reader.read_exact(&mut [0]).is_err().into());
    }
    // SAFETY: it takes no arguments and touches no memory.
    checked(unsafe { libc::setsid() })?;
    silence(libc::STDIN_FILENO)?;
    silence(libc::STDOUT_FILENO)?;
    Ok(Parent(writer))
}

impl Parent {
    pub(crate) fn release(mut self) -> io::Result<()> {
        silence(libc::STDERR_FILENO)?;
        // The write fails only if the parent has been killed, which is no matter.
        let _ = self.0.write_all(&[0]);
        Ok(())
    }
}

/// Points a standard descriptor at `/dev/null`.
fn silence(standard: libc::c_int) -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // SAFETY: `null` is open, and no object owns the three standard descriptors.
    checked(unsafe { libc::dup2(null.as_raw_fd(), standard) }).map(drop)
}

/// Raises the limit on open files as far as it is allowed to, trying for at least `wanted`, and
/// returns it. Room beyond `wanted` is what lets `maxclients` be raised later.
pub(crate) fn raise_file_limit(wanted: usize) -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid to write to.
    checked(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) })?;
    let granted =
        [limit.rlim_max, (wanted as libc::rlim_t).min(limit.rlim_max)].into_iter().find(|&files| {
            let raised = libc::rlimit { rlim_cur: files, ..limit };
            // SAFETY: `raised` is valid to read.
            files > limit.rlim_cur
                && unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const raised) } == 0
        });
    Ok(granted.unwrap_or(limit.rlim_cur).try_into().unwrap_or(usize::MAX))
}

/// Keeps the calling thread on these CPUs.
#[cfg(target_os = "linux")]
pub(crate) fn pin_thread(cpus: &[usize]) -> io::Result<()> {
    // SAFETY: a CPU set is an array of integers, and all zeros is the empty one.
    let mut set: libc::cpu_set_t = unsafe { mem::zeroed() };
    for &cpu in cpus.iter().filter(|&&cpu| cpu < libc::CPU_SETSIZE as usize) {
        // SAFETY: `cpu` is within the set.
        unsafe { libc::CPU_SET(cpu, &mut set) };
    }
    // SAFETY: `set` is valid to read for the size given.
    checked(unsafe { libc::sched_setaffinity(0, size_of_val(&set), &raw const set) }).map(drop)
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn pin_thread(_: &[usize]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// A time in the local zone, laid out by a `strftime` format.
pub(crate) fn local_time(unix_secs: u64, format: &CStr) -> String {
    let (time, mut text) = (unix_secs as libc::time_t, [0_u8; 64]);
    // SAFETY: all zeros is a valid `tm`, every pointer is valid for its call, and `strftime` writes
    // no more than the length that it is given.
    let len = unsafe {
        let mut parts: libc::tm = mem::zeroed();
        libc::localtime_r(&raw const time, &raw mut parts);
        libc::strftime(text.as_mut_ptr().cast(), text.len(), format.as_ptr(), &raw const parts)
    };
    String::from_utf8_lossy(&text[..len]).into_owned()
}

pub(crate) fn open_syslog(ident: CString, facility: libc::c_int) {
    // SAFETY: `openlog` keeps the pointer, and the string is never freed.
    unsafe { libc::openlog(ident.into_raw(), libc::LOG_PID | libc::LOG_NDELAY, facility) };
}

pub(crate) fn syslog(priority: libc::c_int, message: &CStr) {
    // SAFETY: the format takes one C string, and gets one.
    unsafe { libc::syslog(priority, c"%s".as_ptr(), message.as_ptr()) };
}
