//! The two Lua interpreters, and the script that has the server busy.
//!
//! An interpreter is made when it is first needed. It is taken out of here while it is in use, since a
//! running script needs the whole [`Context`]; what INFO says of it is noted each time it comes back.

use std::time::Instant;

use ruddle_dispatch::Error;
use ruddle_scripting::{Functions, Scripts};

use super::OwnedRequest;
use crate::Context;

/// Which pair of commands runs and kills a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Script,
    Function,
}

impl Kind {
    pub(crate) fn kill_command(self) -> &'static str {
        match self {
            Self::Script => "SCRIPT KILL",
            Self::Function => "FUNCTION KILL",
        }
    }
}

/// Why a busy script must end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Killed,
    Shutdown,
}

/// A script that has run past `busy-reply-threshold`.
pub(crate) struct Busy {
    pub(crate) kind: Kind,
    pub(crate) name: Vec<u8>,
    pub(crate) request: OwnedRequest,
    pub(crate) started: Instant,
    pub(crate) has_written: bool,
    /// It comes from a primary or the AOF.
    pub(crate) is_replayed: bool,
    pub(crate) stop: Option<Stop>,
}

/// What one interpreter holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    /// Cached scripts, or functions.
    pub(crate) count: usize,
    pub(crate) lua_bytes: usize,
    pub(crate) source_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Scripting {
    scripts: Option<Box<Scripts>>,
    functions: Option<Box<Functions>>,
    pub(crate) script_usage: Usage,
    pub(crate) function_usage: Usage,
    pub(crate) library_count: usize,
    pub(crate) busy: Option<Busy>,
}

impl Scripting {
    pub(crate) fn take_scripts(&mut self) -> Option<Box<Scripts>> {
        self.script_usage = Usage::default();
        self.scripts.take()
    }

    pub(crate) fn take_functions(&mut self) -> Option<Box<Functions>> {
        (self.function_usage, self.library_count) = Default::default();
        self.functions.take()
    }

    /// The source of each function library, which is all that is saved of it. Not for use during a
    /// function's run.
    pub(crate) fn library_sources(&self) -> impl Iterator<Item = &[u8]> {
        self.functions.iter().flat_map(|all| all.libraries()).map(|library| &library.source[..])
    }

    /// The answer to a command that must wait for the busy script, if there is one.
    #[inline]
    pub(crate) fn refuse_if_busy(&self) -> Result<(), Error> {
        self.busy.as_ref().map_or(Ok(()), |busy| Err(Error::Busy(busy.kind.kill_command())))
    }

    /// Kills the busy script unless that would leave half of its writes, and tells whether it did.
    pub(crate) fn kill_if_harmless(&mut self) -> bool {
        let busy = self.busy.as_mut().filter(|busy| !busy.has_written && !busy.is_replayed);
        busy.map(|busy| busy.stop.get_or_insert(Stop::Killed)).is_some()
    }
}

impl Context {
    pub(crate) fn lua_memory_limit(&self) -> Option<usize> {
        Some(self.config.scripting.lua_memory_limit).filter(|&limit_bytes| limit_bytes != 0)
    }

    #[inline]
    pub(crate) fn with_scripts<T>(&mut self, work: impl FnOnce(&mut Self, &mut Scripts) -> T) -> T {
        let mut scripts = self.scripting.scripts.take().unwrap_or_default();
        scripts.set_memory_limit(self.lua_memory_limit());
        let evictions = scripts.evictions();
        let result = work(self, &mut scripts);
        self.stats.evicted_scripts += scripts.evictions() - evictions;
        self.scripting.script_usage = Usage {
            count: scripts.len(),
            lua_bytes: scripts.lua_bytes(),
            source_bytes: scripts.source_bytes(),
        };
        self.scripting.scripts = Some(scripts);
        result
    }

    #[inline]
    pub(crate) fn with_functions<T>(
        &mut self,
        work: impl FnOnce(&mut Self, &mut Functions) -> T,
    ) -> T {
        let mut functions = self.scripting.functions.take().unwrap_or_default();
        functions.set_memory_limit(self.lua_memory_limit());
        let result = work(self, &mut functions);
        self.scripting.function_usage = Usage {
            count: functions.function_count(),
            lua_bytes: functions.lua_bytes(),
            source_bytes: functions.source_bytes(),
        };
        self.scripting.library_count = functions.libraries().len();
        self.scripting.functions = Some(functions);
        result
    }
}
