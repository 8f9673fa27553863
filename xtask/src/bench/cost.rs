//! Comparing the server's CPU time for a request, which holds where the load is the slower side.

use std::time::Duration;

use anyhow::Result;

use super::{Server, median};

/// A ratio below this is measured again, at greater length, before it is believed.
const DOUBTFUL_RATIO: f64 = 1.1;

/// Has a server do so many units of work, and returns how many requests that took.
pub(super) type Work<'a> = Box<dyn FnMut(u64) -> Result<u64> + 'a>;

/// What one server does in a turn.
pub(super) struct Player<'a> {
    pub(super) server: &'a Server,
    pub(super) work: Work<'a>,
}

impl Player<'_> {
    /// The CPU time of `units` of work, and the requests in them.
    fn take_turn(&mut self, units: u64) -> Result<(Duration, u64)> {
        let before = self.server.settled_cpu_time()?;
        let requests = (self.work)(units)?;
        Ok((self.server.settled_cpu_time()?.saturating_sub(before), requests))
    }
}

/// The nanoseconds of CPU for a request: Ruddle's, then each peer's if it took part.
pub(super) struct Costs(pub(super) Vec<Option<f64>>);

impl Costs {
    /// How many times as fast as the better peer Ruddle is.
    pub(super) fn ratio(&self) -> Option<f64> {
        let best = self.0[1..].iter().flatten().copied().min_by(f64::total_cmp)?;
        Some(best / self.0[0]?)
    }

    pub(super) fn cells(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|cost| cost.map_or_else(String::new, |cost| format!("{cost:.0}")))
    }
}

/// Has the players take turns at the same amount of work, which takes the slowest about `length`.
pub(super) fn compare(
    players: &mut [Option<Player>],
    length: Duration,
    rounds: u64,
) -> Result<Costs> {
    let units = calibrate(players, length)?;
    let costs = play(players, units, rounds)?;
    match costs.ratio() {
        Some(ratio) if ratio < DOUBTFUL_RATIO => play(players, units * 2, rounds * 2 + 1),
        _ => Ok(costs),
    }
}

/// Also warms the servers up.
fn calibrate(players: &mut [Option<Player>], length: Duration) -> Result<u64> {
    let mut units = 2;
    loop {
        let mut slowest = Duration::ZERO;
        for player in players.iter_mut().flatten() {
            slowest = slowest.max(player.take_turn(units)?.0);
        }
        if slowest > length / 5 {
            return Ok((units as f64 * length.div_duration_f64(slowest)).ceil() as u64);
        }
        units *= 4;
    }
}

fn play(players: &mut [Option<Player>], units: u64, rounds: u64) -> Result<Costs> {
    let mut turns = vec![Vec::new(); players.len()];
    for round in 0..rounds as usize {
        for place in 0..players.len() {
            let index = (place + round) % players.len();
            if let Some(player) = &mut players[index] {
                let (cpu, requests) = player.take_turn(units)?;
                turns[index].push(cpu.as_nanos() as f64 / requests as f64);
            }
        }
    }
    Ok(Costs(turns.into_iter().map(|costs| (!costs.is_empty()).then(|| median(costs))).collect()))
}
