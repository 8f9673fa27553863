//! Loading function libraries, for `FUNCTION` and for persistence.

use std::time::{Duration, Instant};

use ruddle_keyspace::Flush;
use ruddle_resp::Writer;
use ruddle_scripting::{Existing, Functions, Host, LogLevel, Verdict};

use super::run::log;
use crate::prelude::*;

/// How long the top level of a client's library may run. Nobody is served meanwhile.
const LOAD_TIMEOUT: Duration = Duration::from_millis(500);

struct Loader {
    deadline: Option<Instant>,
}

impl Host for Loader {
    fn call(&mut self, _: &[&[u8]], reply: &mut Writer) {
        reply.error(Error::NotInScript.text());
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        log(level, message);
    }

    fn poll(&mut self) -> Verdict {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Verdict::Stop } else { Verdict::Continue }
    }
}

impl Engine {
    /// What was loaded once, and comes back from a file or a primary, must load again: on a slower
    /// day, in another order and under another memory limit.
    fn load_into(
        &self,
        functions: &mut Functions,
        sources: &[&[u8]],
        existing: Existing,
    ) -> Result<Vec<String>, Error> {
        let is_new = !self.is_replaying();
        functions.set_memory_limit(self.lua_memory_limit().filter(|_| is_new));
        let mut loader = Loader { deadline: is_new.then(|| Instant::now() + LOAD_TIMEOUT) };
        functions.load(&mut loader, sources, existing).map_err(refused)
    }

    /// Adds all of these libraries or none, and returns their names.
    pub(crate) fn add_libraries(
        &mut self,
        sources: &[&[u8]],
        existing: Existing,
    ) -> Result<Vec<String>, Error> {
        self.with_functions(|cx, functions| cx.load_into(functions, sources, existing))
    }

    /// Makes these the only libraries, unless one of them fails to load.
    pub(crate) fn replace_libraries(&mut self, sources: &[&[u8]]) -> Outcome {
        let mut loaded = Functions::new();
        self.load_into(&mut loaded, sources, Existing::Refuse)?;
        self.with_functions(|_, functions| *functions = loaded);
        Ok(())
    }

    pub(crate) fn flush_libraries(&mut self, when: Flush) {
        if let Some(functions) = self.scripting.take_functions().filter(|_| when == Flush::Later) {
            self.db.free_later(functions);
        }
    }
}
