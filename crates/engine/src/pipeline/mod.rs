//! The way of a request, and the calls by which the server drives it. One turn of its event loop is:
//!
//! 1. [`after_sleep`](Engine::after_sleep); then [`connect`](Engine::connect) and [`disconnect`](Engine::disconnect), as sockets come and go;
//! 2. for the requests that were read, of any clients: [`prepare`](Engine::prepare) a window of
//!    them, then [`process_commands`](Engine::process_commands) for those of each client, in order;
//! 3. [`cron`](Engine::cron), `hz` times a second;
//! 4. [`before_sleep`](Engine::before_sleep) and [`flush_aof`](Engine::flush_aof); then
//!    [`next_output`](Engine::next_output) and [`next_action`](Engine::next_action) in turn, until
//!    neither has more (a `Resume` lets that client's input run in the next turn);
//! 5. sleep for no longer than [`idle_time`](Engine::idle_time).

mod admission;
mod call;
mod fast_path;
pub(crate) mod handlers;
pub(crate) mod link_events;
pub(crate) mod nested_loop;
pub(crate) mod prepare;
mod process;
mod reconfigure;
pub(crate) mod turn;

use std::sync::Arc;

use ruddle_config::Config;

pub(crate) use self::admission::{Checks, may_be_replayed};
pub(crate) use self::nested_loop::NestedLoop;
pub use self::prepare::Request;
pub use self::reconfigure::{ApplyError, Preparer};
pub(crate) use self::turn::SLICE;
use crate::{ClientId, Engine};

/// Makes the event loop take a turn, from any thread.
pub(crate) type Waker = Arc<dyn Fn() + Send + Sync>;

/// What a connection does after one of its commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// Goes on to the next.
    Continue,
    /// Leaves the rest of its input for the next turn.
    Yield,
    /// Is blocked or postponed, and keeps the rest of its input until [`Action::Resume`].
    Waiting,
    /// Drops the rest of its input. An [`Action`] will close it.
    Closing,
}

/// Something that the engine needs the server to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// The client's wait is over: process its input, unless it [waits](Engine::is_waiting) anew.
    Resume(ClientId),
    /// Send the client's output, this turn's included, then close its connection and call `disconnect`.
    Close(ClientId),
    /// Close the connection now and call `disconnect`.
    Kill(ClientId),
    /// Let TCP gather the client's output into fewer packets.
    Gather(ClientId),
    /// The settings have changed: read [`Engine::config`] again.
    Reconfigure,
    /// Send what output can be sent at once, and stop.
    Shutdown,
}

impl Engine {
    /// The settings in force.
    #[must_use]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The totals to which the server adds the time that it has spent.
    #[inline]
    pub fn stage_times(&mut self) -> &mut crate::StageTimes {
        self.stats.stage_times()
    }

    /// Gives background threads a way to make the loop take a turn.
    pub fn set_waker(&mut self, wake: impl Fn() + Send + Sync + 'static) {
        self.waker = Arc::new(wake);
    }

    /// The next thing for the server to do.
    pub fn next_action(&mut self) -> Option<Action> {
        loop {
            match self.actions.pop_front()? {
                // It is asked for again when the reply is released.
                Action::Close(id) if self.is_reply_held(id) => {}
                action => return Some(action),
            }
        }
    }
}
