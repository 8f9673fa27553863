//! `server-cpulist` and `bio-cpulist`.

use std::thread;

use ruddle_config::Config;
use ruddle_keyspace::background;

use crate::{Failure, sys};

/// Has each background thread pin itself as it starts.
pub(crate) fn place_background(config: &Config) -> Result<(), Failure> {
    let Some(list) = &config.general.bio_cpulist else { return Ok(()) };
    let cpus = read("bio-cpulist", list)?;
    let trial = thread::scope(|scope| scope.spawn(|| sys::pin_thread(&cpus)).join());
    if let Ok(Err(error)) = trial {
        return Err(format!("bio-cpulist: cannot run on {list}: {error}").into());
    }
    background::on_start(move || {
        if let Err(error) = sys::pin_thread(&cpus) {
            tracing::warn!("bio-cpulist: a thread cannot move to its CPUs: {error}");
        }
    });
    Ok(())
}

/// Pins the calling thread, and so the threads that it starts later.
pub(crate) fn place_executor(config: &Config) -> Result<(), Failure> {
    let Some(list) = &config.general.server_cpulist else { return Ok(()) };
    sys::pin_thread(&read("server-cpulist", list)?)
        .map_err(|error| format!("server-cpulist: cannot run on {list}: {error}").into())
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
