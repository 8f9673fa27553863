//! What the native functions of one interpreter share: reused buffers and the state of the current call.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;

use ruddle_resp::Writer;

use crate::host::Verdict;
use crate::lua::{Location, Lua, Raised};
use crate::redis::{Names, Registration};
use crate::sandbox::Random;

/// A buffer that grew past this is freed after use rather than kept for the next call.
pub(crate) const KEPT_BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Activity {
    #[default]
    Running,
    LoadingLibrary,
}

#[derive(Default)]
pub(crate) struct Session {
    pub(crate) activity: Cell<Activity>,
    /// The host has said stop.
    pub(crate) stopped: Cell<bool>,
    /// The script changed a setting that the next script must not see.
    pub(crate) changed_settings: Cell<bool>,
    pub(crate) random: Random,
    /// Takes the replies of the host. Its protocol is the one that the script chose.
    pub(crate) replies: RefCell<Writer>,
    pub(crate) error_location: Cell<Option<Location>>,
    pub(crate) registered: RefCell<BTreeMap<String, Registration>>,
    pub(crate) names: OnceCell<Names>,
    scratch: Cell<Vec<u8>>,
}

impl Lua<'_> {
    /// Lends an empty buffer that keeps its memory between uses.
    #[inline]
    pub(crate) fn with_scratch<T>(self, work: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let mut scratch = self.session().scratch.take();
        let result = work(&mut scratch);
        if scratch.capacity() <= KEPT_BUFFER_BYTES {
            scratch.clear();
            self.session().scratch.set(scratch);
        }
        result
    }

    /// Asks the host whether to go on.
    pub(crate) fn poll(self) -> Result<(), Raised> {
        let stopped = &self.session().stopped;
        if !stopped.get() && self.with_host(|host| host.poll()) == Verdict::Stop {
            stopped.set(true);
        }
        self.check_running()
    }

    /// Fails if the host has said stop. Leaves the stack below the error alone, as a hook must.
    #[inline]
    pub(crate) fn check_running(self) -> Result<(), Raised> {
        if !self.session().stopped.get() {
            return Ok(());
        }
        self.push_bytes(self.session().activity.get().stop_message());
        Err(Raised)
    }
}

impl Activity {
    pub(crate) fn stop_message(self) -> &'static str {
        match self {
            Self::Running => "Script killed by user with SCRIPT KILL...",
            Self::LoadingLibrary => "FUNCTION LOAD timeout",
        }
    }
}
