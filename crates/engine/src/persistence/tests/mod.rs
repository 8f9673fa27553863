//! Persistence through an engine without sockets, on a simulated disk.

mod aof_files;
mod aof_stalls;
mod faults;
mod held_clients;
mod history;
mod large_values;
mod model;
mod stalls;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ruddle_config::Config;
use ruddle_datatypes::stream::StreamId;
use ruddle_keyspace::{EntryRef, Keyspace, Layout, ValueRef};
use ruddle_persistence::Input;
use ruddle_persistence::disk::SimulatedDisk;
use ruddle_persistence::rdb::{self, LoadOptions};

use crate::{Action, ClientId, Clock, Socketless};

/// The walk goes on only where a test moves it, or for a postponed writer.
const STOPPED_WALK: (&str, &str) = ("rdb-key-save-delay", "2000000000");

struct Rig {
    engine: Socketless,
    clock: Clock,
    disk: SimulatedDisk,
    admin: ClientId,
    /// What each client has been sent and has not read.
    inboxes: BTreeMap<ClientId, String>,
}

impl Rig {
    fn start(disk: &SimulatedDisk, clock: &Clock, settings: &[(&str, &str)]) -> Self {
        let mut config = Config::default();
        for (name, value) in [("save", ""), ("enable-debug-command", "yes")].iter().chain(settings)
        {
            config.set(name, value).unwrap();
        }
        let mut engine = Socketless::new(config, clock, &[ruddle_commands::FAMILY]);
        engine.persistence.disk = Arc::new(disk.clone());
        engine.load_data().unwrap();
        let admin = engine.local_client();
        Self { engine, clock: clock.clone(), disk: disk.clone(), admin, inboxes: BTreeMap::new() }
    }

    fn connect(&mut self) -> ClientId {
        self.engine.local_client()
    }

    /// Runs a request without ending the turn.
    fn send(&mut self, client: ClientId, line: &str) {
        // A tab is a space within a word.
        let words: Vec<_> = line.split(' ').map(|word| word.replace('\t', " ")).collect();
        self.engine.send(client, &words);
    }

    /// Ends a turn of the loop, as the server does.
    fn turn(&mut self) {
        self.engine.before_sleep();
        self.engine.flush_aof();
        for (to, output) in self.engine.outputs() {
            *self.inboxes.entry(to).or_default() += &output;
        }
        while let Some(action) = self.engine.next_action() {
            if let Action::Kill(client) | Action::Close(client) = action {
                self.engine.disconnect(client);
            }
        }
    }

    fn read(&mut self, client: ClientId) -> String {
        self.inboxes.remove(&client).unwrap_or_default()
    }

    fn is_reply_held(&self, client: ClientId) -> bool {
        self.engine.is_reply_held(client)
    }

    fn say(&mut self, client: ClientId, line: &str) -> String {
        self.send(client, line);
        self.turn();
        self.turn_until(|rig| !rig.is_reply_held(client));
        self.read(client)
    }

    fn run(&mut self, line: &str) -> String {
        self.say(self.admin, line)
    }

    fn pass(&mut self, millis: u64) {
        self.clock.advance(Duration::from_millis(millis));
        self.engine.cron();
    }

    /// Makes turns until the background threads have brought about `condition`.
    #[track_caller]
    fn turn_until(&mut self, mut condition: impl FnMut(&mut Self) -> bool) {
        let started = Instant::now();
        while !condition(self) {
            assert!(started.elapsed() < Duration::from_secs(60), "the condition never held");
            self.turn();
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    fn finish_snapshot(&mut self) {
        let delay = std::mem::take(&mut self.engine.config.snapshot.rdb_key_save_delay_us);
        self.turn_until(|rig| rig.engine.is_snapshot_free());
        self.engine.config.snapshot.rdb_key_save_delay_us = delay;
    }

    fn dump(&self) -> Option<Vec<u8>> {
        self.disk.contents(self.engine.config.path("dump.rdb"))
    }

    /// The keys and the function libraries of the RDB file.
    fn saved(&self) -> (Contents, Vec<Vec<u8>>) {
        let (file, mut keyspace) = (self.dump().unwrap(), Keyspace::new(16, Layout::Plain));
        let options = LoadOptions {
            limits: self.engine.rdb_limits(),
            drop_expired: false,
            verify_checksum: true,
            each_entry: &mut |entry| entry,
        };
        let loaded = rdb::load(&mut Input::new(&file[..], None), &mut keyspace, options).unwrap();
        (Contents::of(&keyspace), loaded.libraries)
    }
}

/// Every stored key of every database, expired or not, free of encoding and order.
#[derive(PartialEq)]
struct Contents(BTreeMap<(usize, String), Vec<Vec<u8>>>);

impl Contents {
    fn of(keyspace: &Keyspace) -> Self {
        let entries =
            keyspace.databases().flat_map(|(index, db)| db.iter().map(move |it| (index, it)));
        let name = |entry: EntryRef<'_>| entry.key().escape_ascii().to_string();
        Self(entries.map(|(index, entry)| ((index.get(), name(entry)), describe(entry))).collect())
    }

    #[track_caller]
    fn assert_is(&self, expected: &Self, seed: u64) {
        for place in self.0.keys().chain(expected.0.keys()) {
            let [found, wanted] = [self, expected].map(|side| side.0.get(place));
            let parts = found.into_iter().flatten().zip(wanted.into_iter().flatten());
            let first = parts.clone().find(|(found, wanted)| found != wanted);
            let first =
                first.map(|(a, b)| format!("{} for {}", a.escape_ascii(), b.escape_ascii()));
            let sizes = [found, wanted].map(|parts| parts.map(Vec::len));
            assert!(found == wanted, "seed {seed}, {place:?}: {sizes:?} parts; {first:.300?}");
        }
    }
}

fn describe(entry: EntryRef<'_>) -> Vec<Vec<u8>> {
    let note = |part: &dyn std::fmt::Debug| format!("{part:?}").into_bytes();
    let mut parts = Vec::new();
    match entry.value() {
        ValueRef::String(string) => parts.push(string.text().to_vec()),
        ValueRef::List(list) => list.for_each(|element| parts.push(element.to_vec())),
        ValueRef::SortedSet(set) => {
            parts.extend(set.iter().map(|it| [it.member().to_vec(), note(&it.score())].concat()));
        }
        ValueRef::Set(set) => {
            parts.extend(set.iter().map(|member| member.to_vec()));
            parts.sort();
        }
        ValueRef::Hash(hash) => {
            for field in hash.iter() {
                let deadline =
                    field.deadline_ms.map(|deadline| note(&deadline)).unwrap_or_default();
                parts.push([field.name.to_vec(), field.value.to_vec(), deadline].join(&b' '));
            }
            parts.sort();
        }
        ValueRef::Array(array) => {
            parts.push(note(&array.next_index()));
            parts.extend(array.iter().map(|(index, it)| [&note(&index), &*it.text()].join(&b' ')));
        }
        ValueRef::Extension(_) => unreachable!("the workloads use core types"),
        ValueRef::Stream(stream) => {
            parts.push(note(&stream.history()));
            for entry in stream.range(StreamId::MIN..=StreamId::MAX) {
                parts.push(note(&entry.id()));
                parts.extend(entry.fields().flat_map(|(a, b)| [a.to_vec(), b.to_vec()]));
            }
            for (name, group) in stream.groups() {
                parts.push(note(&(name, group.progress())));
                parts.extend(group.consumers().map(|consumer| consumer.name().to_vec()));
                for (id, it) in group.pending_from(StreamId::MIN) {
                    let holder = it.consumer.map(|consumer| group.consumer(consumer).name());
                    parts.push(note(&(id, holder, it.delivered_ms, it.deliveries)));
                }
            }
        }
    }
    parts.push(note(&(entry.value_type(), entry.deadline())));
    parts
}
