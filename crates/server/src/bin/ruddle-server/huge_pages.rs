//! Moving the full parts of the heap to huge pages, which spares random reads a walk of the page tables.
//!
//! Redis avoids huge pages because of what they cost after a fork. Their other cost is memory: asked
//! for in advance, they round every region up and refill what the allocator has given back. So they
//! are asked for afterwards, by a thread that looks for stretches whose small pages are all in use.
//! The kernel is told to make none by itself, so the heap is as small where the system says `always`.
//!
//! When the allocator gives back a part of a huge page, the kernel takes that off the process's RSS, but
//! keeps the whole page until memory runs short. So the thread also splits those that are no longer full.

#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};
use std::{fs, io, mem, ptr, thread};

use ruddle_keyspace::background;

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// Eight bytes for each page of the process. `mincore` tells the same, but systemd's
/// `@system-service` filter kills a process that calls it.
const PAGE_MAP: &str = "/proc/self/pagemap";
const PAGE_IS_PRESENT: u64 = 1 << 63;
const HUGE_BYTES: usize = 2 << 20;
const PAGES_IN_HUGE: usize = 512;

/// The unused pages that a huge page may take in, which is under 1% of it.
const SPARE_PAGES: usize = 4;

/// Since Linux 6.1.
const MADV_COLLAPSE: libc::c_int = 25;

/// The thread rests at least this long, and this many times as long as it has worked.
const LEAST_REST: Duration = Duration::from_secs(1);
const REST_RATIO: u32 = 20;

/// Says whether the kernel may make huge pages for this process, unasked or asked.
fn allow(is_allowed: bool) {
    let (is_disabled, unused) = (libc::c_ulong::from(!is_allowed), 0 as libc::c_ulong);
    // SAFETY: this only sets a flag of the process. Where it fails, the system's setting applies.
    unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, is_disabled, unused, unused, unused) };
}

/// Call it first of all, before the heap and the threads' stacks are rounded up to huge pages.
pub(crate) fn refuse_unasked() {
    allow(false);
}

/// Starts the thread, unless the system has no such huge pages or has turned them off.
pub(crate) fn start() -> io::Result<()> {
    let setting = |name| fs::read_to_string(format!("{SETTINGS}/{name}")).unwrap_or_default();
    if setting("hpage_pmd_size").trim().parse() == Ok(HUGE_BYTES)
        && !setting("enabled").contains("[never]")
        && collapse(0..0)
        && let Ok(page_map) = File::open(PAGE_MAP)
    {
        background::spawn("ruddle-pages", move || tend(&page_map))?;
    }
    Ok(())
}

fn tend(page_map: &File) {
    let (mut seen, mut rest, mut huge) = (Activity::now(), LEAST_REST, BTreeSet::new());
    loop {
        thread::sleep(mem::replace(&mut rest, LEAST_REST));
        let activity = Activity::now();
        if activity.pages_since(seen) >= PAGES_IN_HUGE {
            let start = Instant::now();
            huge = review(page_map, &huge);
            (seen, rest) = (activity, rest.max(start.elapsed() * REST_RATIO));
        }
    }
}

/// Makes the full stretches huge and returns them. Those of `was_huge` that are not full are split.
fn review(page_map: &File, was_huge: &BTreeSet<usize>) -> BTreeSet<usize> {
    let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
    let mut huge = BTreeSet::new();
    for region in maps.lines().filter_map(anonymous_region) {
        for run in full_runs(region, |start| is_full(page_map, start)) {
            huge.extend(run.clone().step_by(HUGE_BYTES));
            collapse(run);
        }
    }
    was_huge.difference(&huge).copied().for_each(split);
    huge
}

/// What tells that pages have come or gone.
#[derive(Clone, Copy)]
struct Activity {
    faults: usize,
    resident_pages: usize,
}

impl Activity {
    fn now() -> Self {
        let sizes = fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let resident = sizes.split(' ').nth(1).and_then(|pages| pages.parse().ok());
        Self { faults: page_faults(), resident_pages: resident.unwrap_or(0) }
    }

    /// A page comes into use only through a fault, and one that leaves without another coming lowers RSS.
    fn pages_since(self, earlier: Self) -> usize {
        self.faults - earlier.faults + earlier.resident_pages.saturating_sub(self.resident_pages)
    }
}

/// The addresses in a line of `/proc/self/maps`, if they are private, writable and of no file.
fn anonymous_region(line: &str) -> Option<Range<usize>> {
    let [addresses, "rw-p", _, _, "0"] = *line.split_whitespace().collect::<Vec<_>>() else {
        return None;
    };
    let (start, end) = addresses.split_once('-')?;
    Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
}

/// The aligned stretches of `region` that are full. Neighbours are joined, since the kernel passes
/// quickly over what is huge already but does much for each call.
fn full_runs(region: Range<usize>, is_full: impl Fn(usize) -> bool) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    let starts =
        (region.start.div_ceil(HUGE_BYTES)..region.end / HUGE_BYTES).map(|n| n * HUGE_BYTES);
    for start in starts.filter(|&start| is_full(start)) {
        match runs.last_mut() {
            Some(run) if run.end == start => run.end += HUGE_BYTES,
            _ => runs.push(start..start + HUGE_BYTES),
        }
    }
    runs
}

fn is_full(page_map: &File, start: usize) -> bool {
    let mut entries = [[0_u8; 8]; PAGES_IN_HUGE];
    let offset = start / HUGE_BYTES * size_of_val(&entries);
    let is_absent = |entry: &&[u8; 8]| u64::from_ne_bytes(**entry) & PAGE_IS_PRESENT == 0;
    page_map.read_exact_at(entries.as_flattened_mut(), offset as u64).is_ok()
        && entries.iter().filter(is_absent).count() <= SPARE_PAGES
}

/// Where no huge page is to be had this fails, and the memory stays as it is.
fn collapse(run: Range<usize>) -> bool {
    allow(true);
    let is_done = advise(run, MADV_COLLAPSE);
    allow(false);
    is_done
}

/// There is no advice for this alone, but the kernel splits a huge page that is partly mapped before it
/// marks those parts as cold. The mark goes at their next use.
fn split(start: usize) {
    advise(start..start + HUGE_BYTES, libc::MADV_COLD);
}

fn advise(range: Range<usize>, advice: libc::c_int) -> bool {
    // SAFETY: both kinds of advice change how memory is backed, never what it holds or who may use it.
    unsafe { libc::madvise(ptr::without_provenance_mut(range.start), range.len(), advice) == 0 }
}

fn page_faults() -> usize {
    // SAFETY: all zeros is a valid `rusage`, and it is valid to write to.
    unsafe {
        let mut usage: libc::rusage = mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &raw mut usage);
        usage.ru_minflt as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_full_stretches_of_the_heap_are_chosen() {
        assert_eq!(anonymous_region("200000-c00000 rw-p 00000000 fe:00 77   /bin/x"), None);
        assert_eq!(anonymous_region("200000-c00000 rw-p 00000000 00:00 0    [stack]"), None);
        let region = anonymous_region("1ff000-a01000 rw-p 00000000 00:00 0 ").unwrap();
        let runs = full_runs(region, |start| start != 0x60_0000);
        assert_eq!(runs, [0x20_0000..0x60_0000, 0x80_0000..0xa0_0000]);
    }

    #[test]
    fn pages_that_leave_count_as_activity() {
        let earlier = Activity { faults: 10, resident_pages: 5_000 };
        assert_eq!(Activity { faults: 10, resident_pages: 4_000 }.pages_since(earlier), 1_000);
        assert_eq!(Activity { faults: 30, resident_pages: 5_020 }.pages_since(earlier), 20);
    }

    #[test]
    fn a_stretch_is_full_once_it_has_been_written() {
        let mut memory = vec![0_u8; 32 * HUGE_BYTES];
        let start = memory.as_ptr().addr().next_multiple_of(HUGE_BYTES) + 8 * HUGE_BYTES;
        let page_map = File::open(PAGE_MAP).unwrap();
        assert!(!is_full(&page_map, start));
        std::hint::black_box(&mut memory).fill(1);
        assert!(is_full(&page_map, start));
    }
}
