//! `server-cpulist` and `bio-cpulist`.
//!
//! A list that cannot be followed, such as one written for a larger machine, costs only speed. So
//! it is logged and the server starts, as Redis does.

use ruddle_config::Config;
use ruddle_keyspace::background;

use crate::sys;

/// Has each background thread pin itself as it starts.
pub(crate) fn place_background(config: &Config) {
    if let Some(list) = &config.general.bio_cpulist
        && let Some(cpus) = usable_cpus("bio-cpulist", list)
    {
        background::on_start(move || pin("bio-cpulist", &cpus));
    }
}

/// Pins the calling thread, and so the threads that it starts later.
pub(crate) fn place_executor(config: &Config) {
    if let Some(list) = &config.general.server_cpulist
        && let Some(cpus) = usable_cpus("server-cpulist", list)
    {
        pin("server-cpulist", &cpus);
    }
}

fn pin(setting: &str, cpus: &[usize]) {
    if let Err(error) = sys::pin_thread(cpus) {
        tracing::warn!("{setting}: a thread cannot move to its CPUs: {error}");
    }
}

/// The trial is in a child process, since a hardened systemd unit kills one that sets its CPUs.
fn usable_cpus(setting: &str, list: &str) -> Option<Vec<usize>> {
    let cause = match parse(list) {
        Some(cpus) if sys::succeeds_in_child(|| sys::pin_thread(&cpus).is_ok()) => {
            return Some(cpus);
        }
        Some(_) => "names no CPU that this process may choose",
        None => "is not a list of CPUs (try 0-7:2,9)",
    };
    tracing::warn!("{setting} is ignored: {list:?} {cause}");
    None
}

/// Reads numbers and ranges with an optional step, as in `0-7:2,9`.
fn parse(list: &str) -> Option<Vec<usize>> {
    let number = |text: &str| text.trim().parse::<u16>().ok().map(usize::from);
    let mut cpus = Vec::new();
    for item in list.split(',') {
        let (range, step) = item.split_once(':').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let range = Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())?;
        cpus.extend(range.step_by(number(step).filter(|&step| step > 0)?));
    }
    Some(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_numbers_ranges_and_steps() {
        assert_eq!(parse("0-7:2,9,11-12"), Some(vec![0, 2, 4, 6, 9, 11, 12]));
        for wrong in ["", "a", "3-1", "0-4:0", "1,", "-1"] {
            assert_eq!(parse(wrong), None, "{wrong}");
        }
    }
}
