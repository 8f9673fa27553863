//! The cache behind `EVAL` and `EVALSHA`.

use std::sync::Arc;

use foldhash::HashMap;
use ruddle_resp::Writer;

use crate::interpreter::{Call, Interpreter};
use crate::lua::Reference;
use crate::redis::Api;
use crate::{Digest, Error, Flags, Host, RunError, shebang};

/// How many scripts are kept that were only ever sent as source. Programs that splice their
/// arguments into the source would otherwise fill the memory.
const MAX_EVICTABLE: usize = 500;

struct Entry {
    source: Arc<[u8]>,
    flags: Option<Flags>,
    chunk: Reference,
    last_use: u64,
}

/// Compiled scripts and the Lua state that they run in. Dropping it is `SCRIPT FLUSH`.
pub struct Scripts {
    interpreter: Interpreter,
    entries: HashMap<Digest, Entry>,
    /// Spares a script that is sent again its SHA-1, which costs more than a short script's run.
    digests: HashMap<Arc<[u8]>, Digest>,
    evictable: Vec<Digest>,
    use_count: u64,
    evictions: u64,
    source_bytes: usize,
}

impl Default for Scripts {
    fn default() -> Self {
        Self::new()
    }
}

impl Scripts {
    /// An empty cache with the [default memory limit](crate::DEFAULT_MEMORY_LIMIT_BYTES).
    pub fn new() -> Self {
        Self {
            interpreter: Interpreter::new(Api::Scripts),
            entries: HashMap::default(),
            digests: HashMap::default(),
            evictable: Vec::new(),
            use_count: 0,
            evictions: 0,
            source_bytes: 0,
        }
    }

    /// Limits the Lua heap, compiled scripts included. `None` lifts the limit.
    #[inline]
    pub fn set_memory_limit(&mut self, limit_bytes: Option<usize>) {
        self.interpreter.state.set_memory_limit(limit_bytes);
    }

    /// Compiles a script and keeps it for good, as `SCRIPT LOAD` does.
    pub fn load(&mut self, source: &[u8]) -> Result<Digest, Error> {
        let Some(&digest) = self.digests.get(source) else { return self.insert(source) };
        self.evictable.retain(|&other| other != digest);
        Ok(digest)
    }

    /// Finds or compiles a script, as `EVAL` does. Of the scripts that came only this way, the 500
    /// most recently used are kept.
    pub fn compile(&mut self, source: &[u8]) -> Result<Script<'_>, Error> {
        let digest = match self.digests.get(source) {
            Some(&digest) => digest,
            None => {
                let digest = self.insert(source)?;
                if self.evictable.len() == MAX_EVICTABLE {
                    self.evict();
                }
                self.evictable.push(digest);
                digest
            }
        };
        Ok(self.get(digest).expect("every known source has an entry"))
    }

    /// Finds a script, as `EVALSHA` does.
    #[inline]
    pub fn get(&mut self, digest: Digest) -> Option<Script<'_>> {
        let entry = self.entries.get_mut(&digest)?;
        self.use_count += 1;
        entry.last_use = self.use_count;
        Some(Script { interpreter: &mut self.interpreter, digest, entry })
    }

    /// Whether a script is cached. This does not count as a use.
    pub fn contains(&self, digest: Digest) -> bool {
        self.entries.contains_key(&digest)
    }

    /// The source of a cached script. This does not count as a use.
    pub fn source(&self, digest: Digest) -> Option<&[u8]> {
        Some(&self.entries.get(&digest)?.source)
    }

    /// The number of cached scripts.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether no script is cached.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// How many scripts have been dropped to make room.
    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// The size of the Lua heap.
    pub fn lua_bytes(&self) -> usize {
        self.interpreter.state.used_bytes()
    }

    /// The total length of the cached sources.
    pub fn source_bytes(&self) -> usize {
        self.source_bytes
    }

    fn insert(&mut self, source: &[u8]) -> Result<Digest, Error> {
        let (flags, code) = shebang::of_script(source)?;
        let chunk = self.interpreter.compile(code, "@user_script").map_err(Error::ScriptSyntax)?;
        let digest = Digest::of(source);
        if self.contains(digest) {
            // SHA-1 collisions can be made. One must not replace a script that others call.
            self.interpreter.state.lua().release(chunk);
            return Err(Error::ScriptSyntax(format!("another script has the digest {digest}")));
        }
        let source = Arc::<[u8]>::from(source);
        self.source_bytes += source.len();
        self.digests.insert(source.clone(), digest);
        self.entries.insert(digest, Entry { source, flags, chunk, last_use: 0 });
        Ok(digest)
    }

    fn evict(&mut self) {
        let last_use = |&at: &usize| self.entries[&self.evictable[at]].last_use;
        let oldest = (0..self.evictable.len()).min_by_key(last_use).expect("the list is full");
        let digest = self.evictable.swap_remove(oldest);
        let entry = self.entries.remove(&digest).expect("an evictable script is cached");
        self.digests.remove(&entry.source);
        self.source_bytes -= entry.source.len();
        self.interpreter.state.lua().release(entry.chunk);
        self.evictions += 1;
    }
}

/// A cached script, ready to run.
pub struct Script<'a> {
    interpreter: &'a mut Interpreter,
    digest: Digest,
    entry: &'a Entry,
}

impl Script<'_> {
    /// The name that `EVALSHA` knows it by.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The flags of its `#!lua` line, or `None` if it has no such line and so declares nothing.
    pub fn flags(&self) -> Option<Flags> {
        self.entry.flags
    }

    /// Runs it with `KEYS` and `ARGV`, and appends its result to `reply`.
    pub fn run(
        &mut self,
        host: &mut dyn Host,
        keys: &[&[u8]],
        arguments: &[&[u8]],
        reply: &mut Writer,
    ) -> Result<(), RunError> {
        let call = Call { callee: &self.entry.chunk, name: self.digest.as_ref(), keys, arguments };
        self.interpreter.run(host, &call, reply)
    }
}
