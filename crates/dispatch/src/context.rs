//! All that a data command can reach.

use ruddle_config::Config;
use ruddle_keyspace::{DbIndex, Expired, Keyspace, UnixMs};
use ruddle_resp::Writer;

use crate::effects::Effects;
use crate::{Args, Error, Scope, States, Table};

/// The parts of a server that are lent to one data command. They are separate fields, so that a
/// value from `db` can be held while `reply` is written.
pub struct Context<'a> {
    /// The keys, with the caller's database selected.
    pub db: &'a mut Keyspace,
    /// Where the reply goes.
    pub reply: &'a mut Writer,
    /// What the command is propagated as, where that is not the request itself.
    pub effects: &'a mut Effects,
    /// The settings in force.
    pub config: &'a Config,
    /// What families keep beside the keys.
    pub states: &'a mut States,
    /// Who is asking.
    pub caller: &'a dyn Caller,
}

/// What a few commands must ask about their caller, because admission cannot settle it for them.
pub trait Caller {
    /// Whether the command is called by a script.
    fn is_script(&self) -> bool;

    /// Whether the caller may read any key of `db` through this request, as a pattern of `SORT` does.
    fn may_read_any_key(&self, db: DbIndex, request: &[&[u8]]) -> bool;

    /// The keys whose names the caller may be shown, or `None` if that is all of them.
    fn visible_keys(&self) -> Option<&dyn VisibleKeys>;

    /// The keys whose contents the caller may be shown, or `None` if that is all of them.
    fn readable_keys(&self) -> Option<&dyn VisibleKeys> {
        self.visible_keys()
    }

    /// Whether the caller has this access to every key of `db` that starts with `prefix`.
    fn covers_prefix(&self, _db: DbIndex, _prefix: &[u8], _: Access) -> bool {
        true
    }

    /// The keys that a command without keys must cover.
    fn scope(&self) -> Scope;

    /// Notes that the request does something that a cluster would refuse.
    fn note_cluster_incompatibility(&self);

    /// The memory that the server's process may use. It reads files, so ask only about large sizes.
    fn machine_bytes(&self) -> u64 {
        u64::MAX
    }

    /// The commands that the caller can send.
    fn commands(&self) -> &Table;
}

/// What a user may do with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Learn what it holds.
    Read,
    /// Change or delete it.
    Write,
}

/// Keys that a user may be shown.
pub trait VisibleKeys {
    /// Whether `key` in `db` is one of them.
    fn contains(&self, db: DbIndex, key: &[u8]) -> bool;
}

impl Context<'_> {
    /// The time, which stands still during a command, a transaction or a script.
    #[inline]
    #[must_use]
    pub fn now(&self) -> UnixMs {
        self.db.now()
    }

    /// Reads the number of a database.
    pub fn database(&self, args: &mut Args<'_>) -> Result<DbIndex, Error> {
        let number = args.integer_in(i32::MIN.into()..=i32::MAX.into())?;
        self.db.index(number).ok_or(Error::NoSuchDatabase)
    }

    /// Whether the command comes from a primary or the AOF, and so must be applied whatever our limits.
    #[inline]
    #[must_use]
    pub fn is_replaying(&self) -> bool {
        self.db.expired() == Expired::Kept
    }

    /// Whether a deadline in the past deletes at once. A replica and the AOF wait to be told.
    #[inline]
    #[must_use]
    pub fn removes_past_deadlines(&self) -> bool {
        self.db.expired() == Expired::Removed
    }
}
