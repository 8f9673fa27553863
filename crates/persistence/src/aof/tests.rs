use std::io;
use std::sync::Arc;

use super::appender::Position;
use super::*;
use crate::disk::{Faults, SimulatedDisk};
use crate::snapshot::Sink;
use crate::{Input, LoadError};

fn command(argv: &[&str]) -> String {
    let arguments = argv.iter().map(|argument| format!("${}\r\n{argument}\r\n", argument.len()));
    format!("*{}\r\n{}", argv.len(), arguments.collect::<String>())
}

/// The last argument of each command, and the torn tail.
fn read(bytes: &[u8]) -> Result<(Vec<String>, Option<TornTail>), LoadError> {
    let mut input = Input::new(bytes, Some(bytes.len() as u64));
    let (mut reader, mut arguments) = (CommandReader::default(), Vec::new());
    loop {
        match reader.next(&mut input)? {
            Step::End => return Ok((arguments, None)),
            Step::Torn(tail, _) => return Ok((arguments, Some(tail))),
            Step::Commands(batch) => arguments.extend(
                batch.iter().map(|(_, args)| String::from_utf8_lossy(args[args.len() - 1]).into()),
            ),
        }
    }
}

#[test]
fn a_file_cut_anywhere_yields_its_whole_transactions() {
    let transaction = [command(&["MULTI"]), command(&["INCR", "b"]), command(&["exec"])].concat();
    let units = [command(&["DEL", "a"]), "#TS:17\r\n".into(), transaction, command(&["DEL", "c"])];
    let file = units.concat();
    let ends: Vec<_> = (0..=units.len()).map(|count| units[..count].concat().len()).collect();
    for cut in 0..=file.len() {
        for junk in ["", "\0\0\0\0\0\0\0\0\0\0\0\0", "?junk\0\0*2\r\n$3\r\nDE"] {
            let bytes = [&file[..cut], junk].concat();
            let (arguments, tail) = read(bytes.as_bytes()).unwrap();
            let whole = ends.iter().rposition(|&end| end <= cut).unwrap();
            assert_eq!(arguments.len(), [0, 1, 1, 4, 5][whole], "{bytes:?}");
            let offset = tail.map_or(bytes.len(), |tail| tail.offset as usize);
            assert_eq!(offset, ends[whole], "{bytes:?}");
        }
    }
}

#[test]
fn damage_before_valid_commands_is_refused() {
    let good = command(&["SET", "key", "value"]);
    for bad in ["junk", "\0\0\0\0", "*0\r\n", "*2\r\n$3\r\nDEL\r\n", "*1\r\n$9000\r\nPING\r\n"] {
        let error = read([&good, bad, &good, &good].concat().as_bytes()).unwrap_err();
        assert!((good.len()..=good.len() + bad.len()).contains(&(error.offset.unwrap() as usize)));
    }
    let far_apart = [&good, &"\0".repeat(3 << 20), &good].map(String::as_str).concat();
    assert!(read(far_apart.as_bytes()).is_err());
}

#[test]
fn a_cut_value_that_holds_commands_is_still_a_torn_tail() {
    let file = command(&["SET", "key", &command(&["DEL", "inner"]).repeat(3)]);
    let (_, tail) = read(&file.as_bytes()[..file.len() - 9]).unwrap();
    assert_eq!(tail.unwrap().offset, 0);
}

/// A server whose data is the numbers from 0 up, each appended as one command.
struct Counter {
    log: Log,
    /// The position after each number.
    ends: Vec<Position>,
    base: Option<(BaseSink, usize)>,
}

fn folder(disk: &SimulatedDisk) -> Folder {
    Folder::new(Arc::new(disk.clone()), "d/aof".into(), "log")
}

fn number(number: usize) -> String {
    command(&["ADD", &number.to_string()])
}

/// How many numbers the files hold, having checked that none is missing in between.
fn recover(disk: &SimulatedDisk) -> usize {
    let mut arguments = Vec::new();
    for part in folder(disk).parts().unwrap() {
        let (more, tail) = read(&disk.contents(&part.path).unwrap()).unwrap();
        arguments.extend(more);
        if let Some(tail) = tail {
            tail.set_aside(&folder(disk).disk, &part.path).unwrap();
        }
    }
    assert!(
        arguments.iter().enumerate().all(|(index, argument)| *argument == index.to_string()),
        "{arguments:?}"
    );
    arguments.len()
}

impl Counter {
    fn start(disk: &SimulatedDisk) -> Self {
        let ends = vec![Position::default(); recover(disk)];
        let log = Log::open(folder(disk), Arc::new(|| ())).unwrap();
        let mut counter = Self { log, ends, base: None };
        if folder(disk).parts().unwrap().is_empty() {
            counter.log.start();
            counter.rewrite().unwrap();
        } else {
            counter.log.resume().unwrap();
        }
        counter
    }

    fn add(&mut self) {
        self.log.buffer().raw(number(self.ends.len()).as_bytes());
        self.ends.push(self.log.appended());
    }

    fn durable(&self) -> usize {
        self.ends.partition_point(|&end| end.0 + self.log.unsynced_bytes() <= self.log.appended().0)
    }

    fn step_rewrite(&mut self) -> io::Result<()> {
        let Some((mut sink, count)) = self.base.take() else {
            let sink = self.log.begin_rewrite(BaseFormat::Commands, false)?;
            self.base = Some((sink, self.ends.len()));
            return Ok(());
        };
        let base: String = (0..count).map(number).collect();
        let written = sink.write(base.as_bytes()).and_then(|()| Box::new(sink).finish());
        self.log.base_written(written.map(|()| base.len() as u64), 0);
        self.log.wait_rewrite().unwrap()
    }

    fn rewrite(&mut self) -> io::Result<()> {
        self.step_rewrite().and_then(|()| self.step_rewrite())
    }
}

#[test]
fn nothing_called_durable_is_lost_whatever_the_disk_does() {
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut disk = SimulatedDisk::new(seed);
        let policy = [Fsync::Always, Fsync::EverySecond, Fsync::Never][seed as usize % 3];
        for _life in 0..3 {
            let mut counter = Counter::start(&disk);
            let mut faults = Faults::default();
            for turn in 0..random.i64(0..80) {
                // A write at the very moment that a sync fails lands behind a gap, whatever we do.
                if faults.failing_syncs {
                    counter.log.await_worker();
                }
                match random.u8(..12) {
                    0 => drop(counter.step_rewrite()),
                    1 => {
                        faults = Faults {
                            capacity_bytes: (random.u8(..4) == 0).then(|| random.usize(..2000)),
                            failing_syncs: random.u8(..4) == 0,
                            operations_left: (random.u8(..4) == 0).then(|| random.u64(..20)),
                            short_writes: random.bool(),
                            ..Faults::default()
                        };
                        counter.log.await_worker();
                        disk.set_faults(faults);
                    }
                    2..6 => counter.log.flush(policy, turn * 300),
                    _ if counter.log.fault().is_none() => counter.add(),
                    _ => {}
                }
            }
            let durable = counter.durable();
            disk = disk.after_power_cut();
            assert!(recover(&disk) >= durable, "seed {seed}");
        }
    }
}

#[test]
fn a_full_disk_is_a_fault_until_there_is_room() {
    let disk = SimulatedDisk::new(0);
    let mut counter = Counter::start(&disk);
    disk.set_faults(Faults { capacity_bytes: Some(100), ..Faults::default() });
    (0..9).for_each(|_| counter.add());
    counter.log.flush(Fsync::Always, 0);
    assert_eq!(counter.log.fault().unwrap().kind(), io::ErrorKind::StorageFull);
    assert_eq!(counter.durable(), 0);

    disk.set_faults(Faults::default());
    let syncs = disk.file_syncs();
    counter.log.flush(Fsync::Always, 0);
    assert!(counter.log.fault().is_none());
    assert_eq!((disk.file_syncs() - syncs, recover(&disk.after_power_cut())), (1, 9));
}

#[test]
fn only_a_rewrite_mends_a_failed_background_sync() {
    let disk = SimulatedDisk::new(0);
    let mut counter = Counter::start(&disk);
    counter.add();
    disk.set_faults(Faults { failing_syncs: true, ..Faults::default() });
    while counter.log.fault().is_none() {
        counter.log.flush(Fsync::EverySecond, 5000);
    }
    disk.set_faults(Faults::default());
    counter.log.flush(Fsync::EverySecond, 9000);
    assert!(counter.log.fault().is_some() && counter.log.needs_rewrite());
    counter.rewrite().unwrap();
    assert!(counter.log.fault().is_none());
    assert_eq!((counter.durable(), recover(&disk.after_power_cut())), (1, 1));
    assert_eq!(disk.paths().len(), 3);
}

#[test]
fn a_rewrite_writes_nothing_behind_the_gap_of_a_failed_sync() {
    let disk = SimulatedDisk::new(0);
    let mut counter = Counter::start(&disk);
    counter.add();
    disk.set_faults(Faults { failing_syncs: true, ..Faults::default() });
    counter.log.flush(Fsync::EverySecond, 5000);
    counter.log.await_worker();
    disk.set_faults(Faults::default());
    counter.add();
    counter.step_rewrite().unwrap();
    counter.log.await_worker();
    assert_eq!(recover(&disk.after_power_cut()), 0);
    counter.step_rewrite().unwrap();
    assert_eq!(recover(&disk.after_power_cut()), 2);
}

#[test]
fn a_single_file_becomes_the_base() {
    let disk = SimulatedDisk::new(0);
    disk.put("d/log", (number(0) + "*2\r\n$3").as_bytes());
    let mut counter = Counter::start(&disk);
    counter.add();
    counter.log.stop();
    assert_eq!(recover(&disk.after_power_cut()), 2);
    assert_eq!(disk.contents("d/log.torn").unwrap(), b"*2\r\n$3");
    assert_eq!(disk.contents("d/log"), None);
}
