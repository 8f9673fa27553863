//! The two Lua interpreters, and the script that has the server busy.
//!
//! An interpreter is made when it is first needed. It is taken out of here while it is in use, since a
//! running script needs the whole [`Engine`]; what INFO says of it is noted each time it comes back.

pub(crate) mod commands;

use std::time::Instant;

use ruddle_dispatch::Error;
use ruddle_scripting::{Functions, Scripts};

use crate::Engine;
use crate::info::{Report, info_part};
use crate::owned_request::OwnedRequest;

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
    kind: Kind,
    name: Vec<u8>,
    request: OwnedRequest,
    started: Instant,
    has_written: bool,
    /// It comes from a primary or the AOF.
    is_replayed: bool,
    stop: Option<Stop>,
}

/// What one interpreter holds.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    /// Cached scripts, or functions.
    count: usize,
    lua_bytes: usize,
    source_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Scripting {
    scripts: Option<Box<Scripts>>,
    functions: Option<Box<Functions>>,
    script_usage: Usage,
    function_usage: Usage,
    library_count: usize,
    busy: Option<Busy>,
    evicted_scripts: u64,
}

impl Scripting {
    #[inline]
    pub(crate) fn is_busy(&self) -> bool {
        self.busy.is_some()
    }

    /// Ends the busy script, if there is one, without its writes being propagated.
    pub(crate) fn stop_for_shutdown(&mut self) {
        if let Some(busy) = &mut self.busy {
            busy.stop = Some(Stop::Shutdown);
        }
    }

    pub(crate) fn script_source_bytes(&self) -> usize {
        self.script_usage.source_bytes
    }

    pub(crate) fn function_source_bytes(&self) -> usize {
        self.function_usage.source_bytes
    }

    /// The memory of both interpreters.
    pub(crate) fn lua_bytes(&self) -> usize {
        self.script_usage.lua_bytes + self.function_usage.lua_bytes
    }

    pub(crate) fn reset_stats(&mut self) {
        self.evicted_scripts = 0;
    }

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

impl Engine {
    pub(crate) fn lua_memory_limit(&self) -> Option<usize> {
        Some(self.config.scripting.lua_memory_limit).filter(|&limit_bytes| limit_bytes != 0)
    }

    #[inline]
    pub(crate) fn with_scripts<T>(&mut self, work: impl FnOnce(&mut Self, &mut Scripts) -> T) -> T {
        let mut scripts = self.scripting.scripts.take().unwrap_or_default();
        scripts.set_memory_limit(self.lua_memory_limit());
        let evictions = scripts.evictions();
        let result = work(self, &mut scripts);
        self.scripting.evicted_scripts += scripts.evictions() - evictions;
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

info_part!(Stats, |cx, report| report.field("evicted_scripts", cx.scripting.evicted_scripts));
info_part!(Memory, memory);

fn memory(cx: &Engine, report: &mut Report) {
    let (scripts, functions) = (cx.scripting.script_usage, cx.scripting.function_usage);
    report.size("used_memory_lua", scripts.lua_bytes);
    report.field("used_memory_vm_eval", scripts.lua_bytes);
    report.field("used_memory_scripts_eval", scripts.source_bytes);
    report.field("number_of_cached_scripts", scripts.count);
    report.field("number_of_functions", functions.count);
    report.field("number_of_libraries", cx.scripting.library_count);
    report.field("used_memory_vm_functions", functions.lua_bytes);
    report.size("used_memory_vm_total", scripts.lua_bytes + functions.lua_bytes);
    report.field("used_memory_functions", functions.source_bytes);
    report.size("used_memory_scripts", scripts.source_bytes + functions.source_bytes);
}
