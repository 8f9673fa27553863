//! A primary's view of one replica.

use crate::{Address, Id, Millis, Offset};

/// What a replica is, as far as its handshake tells. It decides the version of its snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reader {
    /// Redis 7, Valkey 7 or a tool, none of which say.
    #[default]
    Unknown,
    /// Redis 8 or later.
    Redis8,
    /// Valkey 8, whose hash fields have no deadlines.
    Valkey8,
    /// Valkey 9 or later.
    Valkey9,
    /// Ruddle.
    Ruddle,
}

/// What a snapshot holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Contents {
    /// Keys and functions.
    #[default]
    Everything,
    /// Functions alone, for `redis-cli --functions-rdb`.
    Functions,
    /// Neither.
    Nothing,
}

/// How a replica learns where its snapshot ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// `$<length>`, so nothing is sent until the snapshot is whole.
    Sized,
    /// `$EOF:<mark>`, and the mark again at the end.
    Marked,
}

/// A snapshot to make. Replicas that want the same share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    /// Who must be able to read it.
    pub reader: Reader,
    /// What it holds.
    pub contents: Contents,
    /// How it is sent.
    pub framing: Framing,
    /// Whether it is for a backup, which no stream follows.
    pub is_backup: bool,
}

/// What a client has said with `REPLCONF` before it asks to sync.
#[derive(Clone, Debug, Default)]
pub struct Introduction {
    /// The address that it announced, or else the one that it connects from.
    pub host: String,
    /// The port that it serves clients on.
    pub port: u16,
    /// What it is.
    pub reader: Reader,
    /// `capa eof`.
    pub reads_marked: bool,
    /// `capa psync2`: it can be told a new id when it continues.
    pub follows_branches: bool,
    /// `rdb-only`.
    pub is_backup: bool,
    /// `rdb-filter-only`.
    pub contents: Contents,
}

impl Introduction {
    /// Takes note of `REPLCONF capa`. Unknown capabilities are ignored.
    pub fn add_capability(&mut self, name: &[u8]) {
        match name.to_ascii_lowercase().as_slice() {
            b"eof" => self.reads_marked = true,
            b"psync2" => self.follows_branches = true,
            b"rdb-channel-repl" if self.reader == Reader::Unknown => self.reader = Reader::Redis8,
            b"ruddle" => self.reader = Reader::Ruddle,
            _ => {}
        }
    }

    /// Takes note of `REPLCONF version`, which is Valkey's.
    pub fn set_valkey_version(&mut self, major: u8) {
        if self.reader != Reader::Ruddle {
            self.reader = if major >= 9 { Reader::Valkey9 } else { Reader::Valkey8 };
        }
    }
}

/// How far a replica has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Its snapshot has not begun.
    Waiting,
    /// Its snapshot is being made, and must be whole before it is sent.
    Preparing,
    /// It is being sent its snapshot.
    Receiving,
    /// It was sent the end mark, which it finds only if nothing follows. The stream waits for its `ACK`.
    Confirming,
    /// It is being sent the stream.
    Streaming,
}

/// One replica.
#[derive(Debug)]
pub struct Replica {
    /// What it has said of itself.
    pub introduction: Introduction,
    /// How far it has come.
    pub stage: Stage,
    /// The offset that it has applied.
    pub acknowledged: Offset,
    /// The offset that is on its disk, if it has an AOF.
    pub durable: Option<Offset>,
    /// It has said that it lacks some of the commands that it acknowledges.
    pub has_diverged: bool,
    /// When it last showed life.
    pub heard: Millis,
    /// How much of the stream has been taken for it, once it has a place in the stream.
    pub(crate) taken: Option<Offset>,
    /// It asked with `SYNC`, so it knows no offsets and acknowledges nothing.
    pub(crate) is_legacy: bool,
    pub(crate) asked: Millis,
    pub(crate) mark: Option<Id>,
}

impl Replica {
    /// Whether it has all of its snapshot.
    #[must_use]
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Confirming | Stage::Streaming)
    }

    /// Whether it holds all that it has acknowledged, and so counts as a copy of the data.
    #[must_use]
    pub fn is_sound(&self) -> bool {
        self.is_online() && !self.has_diverged
    }

    /// Its stage in INFO's words.
    #[must_use]
    pub fn state_name(&self) -> &'static str {
        match self.stage {
            Stage::Receiving if self.mark.is_none() => "send_bulk",
            Stage::Waiting | Stage::Preparing | Stage::Receiving => "wait_bgsave",
            Stage::Confirming | Stage::Streaming => "online",
        }
    }

    /// Where its clients reach it.
    #[must_use]
    pub fn address(&self) -> Address {
        Address { host: self.introduction.host.clone(), port: self.introduction.port }
    }

    /// The whole seconds since it last showed life.
    #[must_use]
    pub fn lag_secs(&self, now: Millis) -> i64 {
        (now / 1000 - self.heard / 1000).max(0)
    }
}
