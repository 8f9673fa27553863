//! One sandboxed Lua state, and the way of a call through it.
//!
//! Between calls, the stack of the main thread holds what every call needs, so that a call looks
//! nothing up by name.

use ruddle_resp::{Protocol, Writer};

use crate::error::lossy;
use crate::host::Host;
use crate::lua::{Failure, Index, Lua, Raised, Reference, Returns, State, Type};
use crate::redis::{self, Api};
use crate::session::Activity;
use crate::{DEFAULT_MEMORY_LIMIT_BYTES, RunError, sandbox};

const MESSAGE_HANDLER: Index = 1;
/// The writable table behind the read-only globals.
const GLOBAL_CONTENTS: Index = 2;
const KEYS_NAME: Index = 3;
const ARGV_NAME: Index = 4;
const RESTING_TOP: Index = 4;

/// One call of a script or function.
pub(crate) struct Call<'a> {
    pub(crate) callee: &'a Reference,
    /// What error messages call it.
    pub(crate) name: &'a [u8],
    pub(crate) keys: &'a [&'a [u8]],
    pub(crate) arguments: &'a [&'a [u8]],
}

pub(crate) struct Interpreter {
    pub(crate) state: State,
    api: Api,
    globals: Reference,
}

impl Interpreter {
    pub(crate) fn new(api: Api) -> Self {
        let mut state = State::new();
        let lua = state.lua();
        let globals = sandbox::install(lua, api);
        lua.push_function(note_location);
        lua.push_kept(&globals);
        lua.push_bytes("KEYS");
        lua.push_bytes("ARGV");
        debug_assert_eq!(lua.top(), RESTING_TOP);
        lua.shrink();
        state.set_memory_limit(Some(DEFAULT_MEMORY_LIMIT_BYTES));
        Self { state, api, globals }
    }

    /// Compiles `code`, or returns the compiler's message.
    pub(crate) fn compile(&mut self, code: &[u8], chunk_name: &str) -> Result<Reference, String> {
        let lua = self.state.lua();
        let compiled = match sandbox::compile(lua, code, chunk_name.as_bytes()) {
            Ok(()) => Ok(lua.keep()),
            Err(Raised) => Err(lossy(&lua.copy_text(-1).unwrap_or_default())),
        };
        rest(lua);
        compiled
    }

    #[inline]
    pub(crate) fn run(
        &mut self,
        host: &mut dyn Host,
        call: &Call,
        reply: &mut Writer,
    ) -> Result<(), RunError> {
        let as_globals = self.api == Api::Scripts;
        self.state.enter(host, |lua| {
            lua.push_kept(call.callee);
            for (name, strings) in [(KEYS_NAME, call.keys), (ARGV_NAME, call.arguments)] {
                if as_globals {
                    lua.push_copy(name);
                    push_array(lua, strings);
                    lua.raw_set(GLOBAL_CONTENTS);
                } else {
                    push_array(lua, strings);
                }
            }
            let arguments = if as_globals { 0 } else { 2 };
            let outcome = lua.protected_call(arguments, Some(1), Some(MESSAGE_HANDLER));
            // A stopped script can still return, if a coroutine took the error in its last statement.
            let outcome = if outcome.is_ok() && !lua.session().stopped.get() {
                redis::write_result(lua, reply).map_err(|Raised| error_on_top(lua))
            } else {
                Err(thrown_error(lua, outcome.err(), call.name))
            };
            rest(lua);
            outcome
        })
    }

    /// Runs the top level of a library with `globals` in place of the usual ones.
    pub(crate) fn run_library(
        &mut self,
        host: &mut dyn Host,
        chunk: Reference,
        globals: &Reference,
    ) -> Result<(), String> {
        self.state.enter(host, |lua| {
            lua.session().activity.set(Activity::LoadingLibrary);
            sandbox::switch_globals(lua, globals);
            lua.push_kept(&chunk);
            lua.release(chunk);
            let outcome = lua.protected_call(0, Some(0), None);
            let outcome = outcome.map_err(|_| lossy(&error_on_top(lua).text));
            sandbox::switch_globals(lua, &self.globals);
            lua.session().activity.set(Activity::Running);
            rest(lua);
            outcome
        })
    }
}

#[inline]
fn push_array(lua: Lua, strings: &[&[u8]]) {
    lua.push_table(strings.len(), 0);
    for (string, position) in strings.iter().zip(1..) {
        lua.push_bytes(string);
        lua.set_item(-2, position);
    }
}

/// Leaves the state as the next call must find it.
#[inline]
fn rest(lua: Lua) {
    let session = lua.session();
    lua.set_top(RESTING_TOP);
    session.stopped.set(false);
    session.replies.borrow_mut().set_protocol(Protocol::Resp2);
    if session.changed_settings.take() {
        sandbox::reset_settings(lua);
    }
    if lua.is_bloated() {
        for name in [KEYS_NAME, ARGV_NAME] {
            lua.push_copy(name);
            lua.push_nil();
            lua.raw_set(GLOBAL_CONTENTS);
        }
        lua.shrink();
    }
}

/// The message handler. It runs where the error was thrown, while the line is still known.
fn note_location(lua: Lua) -> Returns {
    lua.session().error_location.set(lua.error_location());
    Ok(1)
}

#[cold]
fn thrown_error(lua: Lua, failure: Option<Failure>, name: &[u8]) -> RunError {
    let RunError { mut text, is_from_host } = error_on_top(lua);
    text.extend([b" script: ", name].concat());
    let location = lua.session().error_location.take();
    if let Some(location) = location.filter(|_| failure == Some(Failure::Thrown)) {
        text.extend(
            [b", on ", &location.chunk[..], format!(":{}", location.line).as_bytes()].concat(),
        );
    }
    text.push(b'.');
    RunError { text, is_from_host }
}

fn error_on_top(lua: Lua) -> RunError {
    let session = lua.session();
    let message = match lua.type_of(-1) {
        _ if session.stopped.get() => session.activity.get().stop_message().into(),
        Type::Table => return redis::error_of_table(lua, lua.top()),
        Type::String | Type::Number => lua.copy_text(-1).unwrap_or_default(),
        Type::Boolean => lua.is_true(-1).to_string().into(),
        Type::Nil => "nil".into(),
        Type::Null => "userdata: (nil)".into(),
        other => format!("{}: {:#x}", other.name(), lua.address(-1)).into(),
    };
    RunError { text: [b"ERR ", &message[..]].concat(), is_from_host: false }
}
