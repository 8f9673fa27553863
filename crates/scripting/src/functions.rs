//! The libraries behind `FUNCTION` and `FCALL`.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use ruddle_resp::Writer;

use crate::interpreter::{Call, Interpreter};
use crate::lua::Reference;
use crate::redis::{Api, Registration};
use crate::{Error, Flags, Host, RunError, sandbox, shebang};

/// What loading does about a library of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    /// Keep it, and fail.
    Refuse,
    /// Drop it, if the new one loads.
    Replace,
}

/// What a function was registered with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FunctionInfo {
    /// Its name, which calls match in any case.
    pub name: String,
    /// Free text about it.
    pub description: Option<Vec<u8>>,
    /// What it declares about itself.
    pub flags: Flags,
}

/// A loaded library.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Library {
    /// The name on its `#!lua` line.
    pub name: String,
    /// Its whole source, which is all that needs saving.
    pub source: Vec<u8>,
    /// Its functions, by name.
    pub functions: Vec<FunctionInfo>,
}

/// Function libraries and the Lua state that they run in. Dropping it is `FUNCTION FLUSH`.
pub struct Functions {
    interpreter: Interpreter,
    loading_globals: Reference,
    libraries: BTreeMap<String, Library>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Registration>,
    source_bytes: usize,
}

impl Default for Functions {
    fn default() -> Self {
        Self::new()
    }
}

impl Functions {
    /// No libraries, and the [default memory limit](crate::DEFAULT_MEMORY_LIMIT_BYTES).
    pub fn new() -> Self {
        let interpreter = Interpreter::new(Api::Functions);
        let loading_globals = sandbox::loading_globals(interpreter.state.lua());
        Self {
            interpreter,
            loading_globals,
            libraries: BTreeMap::new(),
            functions: HashMap::default(),
            source_bytes: 0,
        }
    }

    /// Limits the Lua heap, compiled libraries included. `None` lifts the limit.
    #[inline]
    pub fn set_memory_limit(&mut self, limit_bytes: Option<usize>) {
        self.interpreter.state.set_memory_limit(limit_bytes);
    }

    /// Loads all of `sources` or none, and returns their names.
    ///
    /// The top level of a library runs no commands, so `host` is only polled and given log messages.
    pub fn load(
        &mut self,
        host: &mut dyn Host,
        sources: &[&[u8]],
        existing: Existing,
    ) -> Result<Vec<String>, Error> {
        let mut registered = Vec::new();
        let staged = self.stage(host, sources, existing, &mut registered);
        let libraries = staged.inspect_err(|_| {
            for function in registered.drain(..) {
                self.interpreter.state.lua().release(function.callback);
            }
        })?;
        let names: Vec<String> = libraries.keys().cloned().collect();
        for (name, library) in libraries {
            self.delete(name.as_bytes());
            self.source_bytes += library.source.len();
            self.libraries.insert(name, library);
        }
        self.functions
            .extend(registered.into_iter().map(|function| (key(&function.info), function)));
        Ok(names)
    }

    /// Runs each library's top level and checks its names, changing nothing yet.
    fn stage(
        &mut self,
        host: &mut dyn Host,
        sources: &[&[u8]],
        existing: Existing,
        registered: &mut Vec<Registration>,
    ) -> Result<BTreeMap<String, Library>, Error> {
        let mut staged = BTreeMap::new();
        for source in sources {
            let (name, code) = shebang::of_library(source)?;
            let is_kept = existing == Existing::Refuse && self.libraries.contains_key(&name);
            if is_kept || staged.contains_key(&name) {
                return Err(Error::LibraryExists(name));
            }
            let chunk =
                self.interpreter.compile(code, "@user_function").map_err(Error::LibrarySyntax)?;
            let outcome = self.interpreter.run_library(host, chunk, &self.loading_globals);
            let added = self.interpreter.state.lua().session().registered.take();
            let functions: Vec<_> = added.values().map(|function| function.info.clone()).collect();
            registered.extend(added.into_values());
            outcome.map_err(Error::Registration)?;
            if functions.is_empty() {
                return Err(Error::NoFunctions);
            }
            staged.insert(name.clone(), Library { name, source: source.to_vec(), functions });
        }

        let replaced = staged.keys().filter_map(|name| self.libraries.get(name));
        let freed: HashSet<_> = replaced.flat_map(|library| &library.functions).map(key).collect();
        let mut claimed = HashSet::default();
        for Registration { info, .. } in registered {
            let key = key(info);
            if (self.functions.contains_key(&key) && !freed.contains(&key)) || !claimed.insert(key)
            {
                return Err(Error::FunctionExists(info.name.clone()));
            }
        }
        Ok(staged)
    }

    /// Removes a library with its functions, and tells whether it was there.
    pub fn delete(&mut self, library_name: &[u8]) -> bool {
        let Some(library) = as_name(library_name).and_then(|name| self.libraries.remove(name))
        else {
            return false;
        };
        self.source_bytes -= library.source.len();
        for info in &library.functions {
            let function =
                self.functions.remove(&key(info)).expect("a library's functions are indexed");
            self.interpreter.state.lua().release(function.callback);
        }
        true
    }

    /// Finds a function, as `FCALL` does.
    #[inline]
    pub fn get(&mut self, name: &[u8]) -> Option<Function<'_>> {
        let registration = match self.functions.get(name) {
            Some(registration) => registration,
            None => self.interpreter.state.lua().with_scratch(|lower_case| {
                lower_case.extend(name.iter().map(u8::to_ascii_lowercase));
                self.functions.get(&lower_case[..])
            })?,
        };
        Some(Function { interpreter: &mut self.interpreter, registration })
    }

    /// The libraries, by name.
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    /// The number of functions in all libraries.
    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The size of the Lua heap.
    pub fn lua_bytes(&self) -> usize {
        self.interpreter.state.used_bytes()
    }

    /// The total length of the libraries' sources.
    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }
}

/// A registered function, ready to run.
pub struct Function<'a> {
    interpreter: &'a mut Interpreter,
    registration: &'a Registration,
}

impl Function<'_> {
    /// Its name and flags.
    pub fn info(&self) -> &FunctionInfo {
        &self.registration.info
    }

    /// Calls it with a table of keys and one of arguments, and appends its result to `reply`.
    pub fn run(
        &mut self,
        host: &mut dyn Host,
        keys: &[&[u8]],
        arguments: &[&[u8]],
        reply: &mut Writer,
    ) -> Result<(), RunError> {
        let Registration { info, callback } = self.registration;
        let call = Call { callee: callback, name: info.name.as_bytes(), keys, arguments };
        self.interpreter.run(host, &call, reply)
    }
}

fn key(info: &FunctionInfo) -> Vec<u8> {
    info.name.to_ascii_lowercase().into_bytes()
}

/// `text`, if it can name a library or a function.
pub(crate) fn as_name(text: &[u8]) -> Option<&str> {
    let is_word =
        !text.is_empty() && text.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    str::from_utf8(text).ok().filter(|_| is_word)
}
