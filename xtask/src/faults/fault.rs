//! The faults, and how each is made.

use std::fs;
use std::path::Path;

use anyhow::Result;
use fastrand::Rng;
use ruddle_harness::request;

use super::Mode;
use super::group::{Condition, DISK_FAULTS, Group, LEAST_MEMBERS, MOST_MEMBERS};
use super::network::Cut;

const LONGEST_JUMP_MS: i64 = 60_000;

/// In quorum mode, every kill also loses what the member had not synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Kill,
    KillAll,
    Stop,
    Terminate,
    /// One server, or two of five, and the rest cannot reach each other.
    Partition,
    /// The same in one direction only.
    OneWayPartition,
    /// Two servers cannot reach each other, but both reach the rest.
    CutLink,
    ClockJump,
    Failover,
    FullDisk,
    StalledDisk,
    EmptyFolder,
    DamageFile,
    AddMember,
    RemoveMember,
}

use Fault::*;

impl Fault {
    const ANY_MODE: [Self; 10] = [
        Kill,
        Kill,
        KillAll,
        Stop,
        Stop,
        Partition,
        Partition,
        OneWayPartition,
        CutLink,
        ClockJump,
    ];
    const OF_QUORUMS: [Self; 6] =
        [OneWayPartition, ClockJump, Terminate, Failover, FullDisk, StalledDisk];
    /// A quorum promises nothing once a majority has lost its files, so these need a whole group.
    const OF_WHOLE_QUORUMS: [Self; 4] = [EmptyFolder, DamageFile, AddMember, RemoveMember];

    pub(super) fn choose(rng: &mut Rng, mode: Mode, is_whole: bool) -> Self {
        let choices = match mode {
            Mode::Sentinel => Self::ANY_MODE.to_vec(),
            Mode::Quorum if is_whole && rng.u8(..3) > 0 => Self::OF_WHOLE_QUORUMS.to_vec(),
            Mode::Quorum => [&Self::ANY_MODE[..], &Self::OF_QUORUMS].concat(),
        };
        choices[rng.usize(..choices.len())]
    }

    pub(super) fn is_partition(self) -> bool {
        matches!(self, Partition | OneWayPartition | CutLink)
    }

    /// Makes the fault, mostly at the leader. Says what it did, or nothing if it was not possible.
    pub(super) fn inject(self, group: &mut Group, mut rng: Rng) -> Result<Option<String>> {
        let mut others = group.those(&[Condition::Running]);
        rng.shuffle(&mut others);
        let leader = group.leader();
        let victim = leader.filter(|_| rng.u8(..3) > 0).or(others.first().copied());
        let Some(victim) = victim else { return Ok(None) };
        others.retain(|&at| at != victim);
        let cut = if rng.u8(..3) > 0 { Cut::Silent } else { Cut::Reset };
        let role = if leader == Some(victim) { "leader" } else { "server" };
        let mut subject = format!("{role} {victim}");

        match self {
            Kill => group.kill(victim)?,
            KillAll => {
                let all = group.those(&[Condition::Running, Condition::Stopped]);
                subject = format!("{all:?}");
                all.into_iter().try_for_each(|at| group.kill(at))?;
            }
            Stop => group.signal(victim, "STOP", Condition::Stopped)?,
            Terminate => group.signal(victim, "TERM", Condition::Ending)?,
            Partition | OneWayPartition | CutLink if others.is_empty() => return Ok(None),
            Partition | OneWayPartition | CutLink => {
                let mut sides = [vec![victim], others];
                if self == CutLink {
                    sides[1].truncate(1);
                } else if sides[1].len() == MOST_MEMBERS - 1 && rng.bool() {
                    let companion = sides[1].remove(0);
                    sides[0].push(companion);
                }
                rng.shuffle(&mut sides);
                let [senders, receivers] = &sides;
                for (&from, &to) in
                    senders.iter().flat_map(|a| receivers.iter().map(move |b| (a, b)))
                {
                    group.network.cut(from, to, cut);
                    if self != OneWayPartition {
                        group.network.cut(to, from, cut);
                    }
                }
                subject += &format!(", {cut:?} from {senders:?} to {receivers:?}");
            }
            ClockJump => {
                let jump_ms = rng.i64(-LONGEST_JUMP_MS..=LONGEST_JUMP_MS);
                if group.ask(victim, &request!["DEBUG", "CLOCK-SHIFT", jump_ms]).is_none() {
                    return Ok(None);
                }
                subject += &format!(", by {jump_ms} ms");
            }
            Failover => match leader {
                Some(at) if group.tell(at, &request!["FAILOVER"]) => {
                    subject = format!("leader {at}")
                }
                _ => return Ok(None),
            },
            FullDisk | StalledDisk => {
                let name = DISK_FAULTS[usize::from(self == StalledDisk)];
                fs::write(group.folder(victim).join(name), "")?;
            }
            EmptyFolder | DamageFile => {
                group.kill(victim)?;
                match self {
                    EmptyFolder => fs::remove_dir_all(group.folder(victim))?,
                    _ => subject += &damage(&group.folder(victim), &mut rng)?,
                }
                group.restart(victim)?;
            }
            AddMember => {
                let Some(spare) = rng.choice(group.those(&[Condition::Spare])) else {
                    return Ok(None);
                };
                group.members.insert(spare);
                group.restart(spare)?;
                group.change_members();
                subject = format!("server {spare}");
            }
            RemoveMember if group.members.len() == LEAST_MEMBERS => return Ok(None),
            RemoveMember => {
                group.members.remove(&victim);
                group.change_members();
            }
        }
        Ok(Some(format!("{self:?}: {subject}")))
    }
}

/// Removes a file or changes one of its bytes, and says which.
///
/// The log's last write is spared, since no program can tell its damage from a torn end.
fn damage(folder: &Path, rng: &mut Rng) -> Result<String> {
    const LAST_WRITE_BYTES: usize = 4096;
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let (path, name) = entry.map(|it| (it.path(), it.file_name().display().to_string()))?;
        let spared = match name.split('-').next() {
            Some("log") => LAST_WRITE_BYTES,
            Some("state" | "snapshot") => 0,
            _ => continue,
        };
        let bytes = fs::read(&path)?;
        let written = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        files.push((name, bytes, written.saturating_sub(spared)));
    }
    files.sort();
    let (name, mut bytes, len) = files.swap_remove(rng.usize(..files.len()));
    if len == 0 || rng.u8(..4) == 0 {
        fs::remove_file(folder.join(&name))?;
        return Ok(format!(", {name} removed"));
    }
    let offset = rng.usize(..len);
    bytes[offset] ^= rng.u8(1..);
    fs::write(folder.join(&name), bytes)?;
    Ok(format!(", byte {offset} of {name}"))
}
