//! Hiding the names of keys from users whose patterns and databases do not cover them.
//!
//! Key patterns are checked against the keys that a request names. A command that lists keys, or a
//! notification that announces one, has to ask here for each name that it would show.

use ruddle_dispatch::VisibleKeys;
use ruddle_keyspace::DbIndex;

use super::User;
use crate::clients::{Client, ClientFlags};

/// The keys whose names one user may learn: those that any of its patterns covers, for any access.
impl VisibleKeys for User {
    fn contains(&self, db: DbIndex, key: &[u8]) -> bool {
        self.knows_key(db.get(), key)
    }
}

/// The keys that its user may read.
impl VisibleKeys for Client {
    fn contains(&self, db: DbIndex, key: &[u8]) -> bool {
        self.user.as_ref().is_none_or(|user| user.reads_key(db.get(), key))
    }
}

impl Client {
    /// The keys whose contents it may be shown, or `None` if that is all of them.
    pub(crate) fn readable_keys(&self) -> Option<&dyn VisibleKeys> {
        self.visible_keys().map(|_| self as _)
    }

    /// The keys that it may be shown, or `None` if that is all of them.
    pub(crate) fn visible_keys(&self) -> Option<&dyn VisibleKeys> {
        self.user.as_deref().filter(|user| !user.knows_every_key()).map(|user| user as _)
    }

    /// Whether it may learn that a key with this name exists or has changed in the database with this number.
    #[inline]
    pub(crate) fn may_see_key(&self, db: usize, key: &[u8]) -> bool {
        !self.flags.contains(ClientFlags::RESTRICTED)
            || self.user.as_ref().is_none_or(|user| user.knows_key(db, key))
    }

    /// Whether it may learn what a key holds.
    pub(crate) fn may_read_key(&self, db: usize, key: &[u8]) -> bool {
        self.restricted_user().is_none_or(|user| user.reads_key(db, key))
    }
}
