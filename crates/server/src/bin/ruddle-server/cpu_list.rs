//! `server-cpulist` and `bio-cpulist`.

use std::time::Duration;
use std::{fs, io, thread};

use ruddle_config::Config;

use crate::{Failure, sys};

/// The longest that a new background thread runs on the CPUs of the executor, which started it.
const PLACEMENT_INTERVAL: Duration = Duration::from_millis(200);

/// Pins the calling thread, and so the threads that it starts later, but for those of the background.
pub(crate) fn apply(config: &Config) -> Result<(), Failure> {
    // First, so that this thread is not itself confined to `server-cpulist`.
    if let Some(list) = &config.general.bio_cpulist {
        let cpus = read("bio-cpulist", list)?;
        let try_out = || sys::pin_thread(0, &cpus).and_then(|()| place_background_threads(&cpus));
        let trial = thread::scope(|scope| scope.spawn(try_out).join());
        if let Ok(Err(error)) = trial {
            return Err(format!("bio-cpulist: cannot run on {list}: {error}").into());
        }
        thread::Builder::new().name("placement".into()).spawn(move || {
            loop {
                if let Err(error) = place_background_threads(&cpus) {
                    tracing::debug!("bio-cpulist: cannot list the threads: {error}");
                }
                thread::sleep(PLACEMENT_INTERVAL);
            }
        })?;
    }
    let Some(list) = &config.general.server_cpulist else { return Ok(()) };
    sys::pin_thread(0, &read("server-cpulist", list)?)
        .map_err(|error| format!("server-cpulist: cannot run on {list}: {error}").into())
}

/// Background threads come and go inside crates that know nothing of the process, so they are found
/// by name: `ruddle-aof`, `ruddle-free` and so on. A thread has the process's name until it sets its own.
fn place_background_threads(cpus: &[usize]) -> io::Result<()> {
    let process_name = fs::read_to_string("/proc/self/comm")?;
    for task in fs::read_dir("/proc/self/task")?.flatten() {
        let name = fs::read_to_string(task.path().join("comm")).unwrap_or_default();
        if name != process_name
            && (name.starts_with("ruddle-") || name.starts_with("jemalloc"))
            && let Ok(id) = task.file_name().to_string_lossy().parse()
        {
            // The thread may have ended since.
            let _ = sys::pin_thread(id, cpus);
        }
    }
    Ok(())
}

fn read(setting: &str, list: &str) -> Result<Vec<usize>, String> {
    parse(list).ok_or_else(|| format!("{setting}: {list:?} is not a list of CPUs (try 0-7:2,9)"))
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
