use ruddle_resp::Writer;

/// What a script can reach outside its sandbox. Only [`Host::call`] must be written.
pub trait Host {
    /// Runs `command` for `redis.call` or `redis.pcall`, and writes exactly one reply.
    ///
    /// `command` is never empty. `reply` starts empty, in the protocol that the script chose with
    /// `redis.setresp`. Its limit is the memory limit, and if it overflows the script gets an error.
    fn call(&mut self, command: &[&[u8]], reply: &mut Writer);

    /// Answers `redis.acl_check_cmd`.
    fn permission(&mut self, command: &[&[u8]]) -> Permission {
        let _ = command;
        Permission::Granted
    }

    /// Takes note of `redis.set_repl`, which holds until the end of the call.
    fn set_propagation(&mut self, targets: Propagation) {
        let _ = targets;
    }

    /// Receives `redis.log`. The message may hold any bytes, line breaks too.
    fn log(&mut self, level: LogLevel, message: &[u8]) {
        let _ = (level, message);
    }

    /// Called every 10,000 Lua instructions or so. The sandbox has no clock: a time limit goes here.
    fn poll(&mut self) -> Verdict {
        Verdict::Continue
    }
}

/// Whether a running script may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Let it run.
    Continue,
    /// End it with an error that it cannot catch. It runs no further command.
    Stop,
}

/// Whether the script's user may run a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Permission {
    /// The command would be let through.
    Granted,
    /// The command would be refused.
    Denied,
    /// There is no such command, which is an error in the script.
    UnknownCommand,
}

/// The level of a `redis.log` message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    /// `redis.LOG_DEBUG`
    Debug,
    /// `redis.LOG_VERBOSE`
    Verbose,
    /// `redis.LOG_NOTICE`
    Notice,
    /// `redis.LOG_WARNING`
    Warning,
}

bitflags::bitflags! {
    /// Where a script wants its next writes to go. Each call starts with all targets.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Propagation: u8 {
        /// The append-only file.
        const AOF = 1;
        /// The replicas.
        const REPLICAS = 2;
    }
}
