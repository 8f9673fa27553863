//! Hiding the names of keys from users whose patterns do not cover them.
//!
//! Key patterns are checked against the keys that a request names. A command that lists keys, or a
//! notification that announces one, has to ask here for each name that it would show.

use std::sync::Arc;

use super::User;
use crate::Context;
use crate::state::clients::{Client, ClientFlags};

/// The keys whose names one user may learn: those that any of its patterns covers, for any access.
pub(crate) struct VisibleKeys(Arc<User>);

impl VisibleKeys {
    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.0.knows_key(key)
    }
}

impl Client {
    /// Whether it may learn that a key with this name exists or has changed.
    #[inline]
    pub(crate) fn may_see_key(&self, key: &[u8]) -> bool {
        !self.flags.contains(ClientFlags::RESTRICTED)
            || self.user.as_ref().is_none_or(|user| user.knows_key(key))
    }
}

impl Context {
    /// The keys that the caller may be shown, or `None` if that is all of them.
    pub(crate) fn visible_keys(&self) -> Option<VisibleKeys> {
        let user = self.client().user.as_ref();
        user.filter(|user| !user.knows_every_key()).cloned().map(VisibleKeys)
    }
}
