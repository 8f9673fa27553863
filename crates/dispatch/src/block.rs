//! How a command asks to wait for a key.
//!
//! The command returns a [`Block`] in place of a reply. When one of the keys changes, it simply runs
//! again. So a blocking command is its non-blocking form with one more line, and is propagated by the
//! same code. Where nothing may wait, in a transaction or a script, the caller gets a null at once.

use ruddle_config::{Config, Setting};
use ruddle_datatypes::number::{parse_double, parse_integer};
use ruddle_keyspace::{Type, UnixMs};

use crate::{Error, Gather};

/// How a command that can block ends.
pub type BlockingOutcome<'a> = Result<Progress<'a>, Error>;

/// Whether a command that can block has done its work.
pub enum Progress<'a> {
    /// It has, and has replied.
    Done,
    /// It has found nothing to do. What it wrote of a reply is discarded.
    Blocked(Block<'a>),
    /// It needs the answers of all shards.
    Gathering(Gather),
    /// It has replied, provided that these settings can be put in force. Only the named one differs.
    Reconfiguring(Box<Config>, &'static Setting),
}

/// What a command waits for.
pub struct Block<'a> {
    /// What must happen to one of the keys.
    pub wake: Wake,
    /// The keys, in the selected database.
    pub keys: &'a [&'a [u8]],
    /// When to give up.
    pub timeout: Timeout,
    /// When to run again even if no key has changed, as for an entry that will have idled by then.
    pub retry_at: Option<UnixMs>,
    /// The reply where it may not wait.
    pub instead: Null,
    /// The request to run again, where the original would no longer mean the same, as with XREAD's `$`.
    pub request: Option<Vec<Vec<u8>>>,
}

impl<'a> Block<'a> {
    /// Waits on `keys` to run the same request again.
    #[must_use]
    pub fn on(keys: &'a [&'a [u8]], wake: Wake, timeout: Timeout) -> Self {
        Self { wake, keys, timeout, retry_at: None, instead: Null::Array, request: None }
    }
}

/// What makes a blocked command run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// One of its keys changes and holds this type.
    Value(Type),
    /// One of its keys changes in any way, removal included.
    AnyChange,
}

/// The two nulls of RESP2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Null {
    /// `*-1`
    Array,
    /// `$-1`
    String,
}

/// When a waiting client gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout(Option<UnixMs>);

impl Timeout {
    /// It waits for as long as it takes.
    pub const NEVER: Self = Self(None);

    /// Reads fractional seconds, as BLPOP takes them. Zero is never.
    pub fn seconds(text: &[u8], now: UnixMs) -> Result<Self, Error> {
        let millis = (parse_double(text).ok_or(Error::TimeoutNotFloat)? * 1000.0).ceil();
        if millis >= i64::MAX as f64 {
            Err(Error::TimeoutOutOfRange)
        } else {
            Self::after(millis as i64, now)
        }
    }

    /// Reads whole milliseconds, as XREAD and WAIT take them. Zero is never.
    pub fn millis(text: &[u8], now: UnixMs) -> Result<Self, Error> {
        Self::after(parse_integer(text).ok_or(Error::TimeoutNotInteger)?, now)
    }

    /// When the time is up, if ever.
    pub fn deadline(self) -> Option<UnixMs> {
        self.0
    }

    fn after(millis: i64, now: UnixMs) -> Result<Self, Error> {
        match millis {
            ..0 => Err(Error::TimeoutNegative),
            0 => Ok(Self::NEVER),
            _ => Ok(Self(Some(now.checked_add(millis).ok_or(Error::TimeoutOutOfRange)?))),
        }
    }
}
