//! The system calls that the standard library does not make.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsString};
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::{io, mem, process, ptr};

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

/// Whether `trial` returns true in a child process, rather than false or being killed. It must
/// neither allocate nor lock.
pub(crate) fn succeeds_in_child(trial: impl FnOnce() -> bool) -> bool {
    let Ok((mut reader, mut writer)) = io::pipe() else { return false };
    // SAFETY: the child only makes system calls, so it needs no lock that another thread may hold.
    let Ok(child) = checked(unsafe { libc::fork() }) else { return false };
    if child == 0 {
        #[cfg(target_os = "linux")]
        // SAFETY: it takes no pointer. Being killed then leaves no core dump.
        unsafe {
            libc::prctl(libc::PR_SET_DUMPABLE, 0 as libc::c_ulong)
        };
        let has_succeeded = trial() && writer.write_all(&[0]).is_ok();
        // SAFETY: it ends the child without running the parent's exit handlers.
        unsafe { libc::_exit((!has_succeeded).into()) }
    }
    drop(writer);
    // SAFETY: a null status is not written to.
    unsafe { libc::waitpid(child, ptr::null_mut(), 0) };
    reader.read_exact(&mut [0]).is_ok()
}

/// Replaces the command line that `ps` shows, which is now `args`, with a shorter one. No thread
/// may have been started, and `env::args` means nothing afterwards.
pub(crate) fn overwrite_arguments(args: &[OsString], shown: &[Vec<u8>]) {
    let Some(start) = first_argument() else { return };
    let mut len = 0;
    for arg in args {
        // SAFETY: the kernel lays the arguments out as C strings, one behind the other, and those
        // before this one have been found in their places.
        let found = unsafe { CStr::from_ptr(start.add(len)) };
        if found.to_bytes() != arg.as_encoded_bytes() {
            return;
        }
        len += arg.len() + 1;
    }
    let mut text = shown.join(&0);
    text.resize(len - 1, 0);
    // SAFETY: these bytes are the arguments, which are writable and which nothing else is reading.
    // Their last null stays.
    unsafe { ptr::copy_nonoverlapping(text.as_ptr(), start.cast(), text.len()) };
}

/// Where `argv[0]` is stored.
fn first_argument() -> Option<*mut libc::c_char> {
    #[cfg(target_os = "linux")]
    let start = {
        unsafe extern "C" {
            static program_invocation_name: *mut libc::c_char;
        }
        // SAFETY: the C library sets it before `main`, and nothing changes it.
        unsafe { program_invocation_name }
    };
    #[cfg(target_os = "macos")]
    // SAFETY: the call returns the address of `argv`, which has at least its closing null.
    let start = unsafe { **libc::_NSGetArgv() };
    #[cfg(not(any(target_os = "linux", target_os = "macos")))]
    let start = ptr::null_mut::<libc::c_char>();
    (!start.is_null()).then_some(start)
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
