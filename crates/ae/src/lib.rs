//! A small single-threaded event loop in the manner of Redis's `ae`, on mio.
//!
//! One turn of the loop calls a [`Handler`] in this order:
//!
//! ```text
//! before_sleep -> (sleep until a file, a timer or a waker) -> after_sleep
//!              -> on_file_event ... -> on_wake -> on_timer ...
//! ```
//!
//! File events are **edge-triggered**: a file is reported when it becomes ready, and not again until
//! it has been drained. A handler that stops early to be fair to others remembers the file itself and
//! calls [`EventLoop::limit_sleep`].
//!
//! Turns nest. A handler that is busy for long can call [`EventLoop::turn`] with [`Wait::Never`] from
//! inside any of its methods to keep serving files in the meantime.
//!
//! ```
//! use std::time::Duration;
//! use ruddle_ae::{EventLoop, Handler, TimerId};
//!
//! struct Countdown(u32);
//!
//! impl Handler for Countdown {
//!     fn on_timer(&mut self, event_loop: &mut EventLoop, _: TimerId) {
//!         self.0 -= 1;
//!         if self.0 == 0 {
//!             event_loop.stop();
//!         } else {
//!             event_loop.add_timer(Duration::from_millis(1));
//!         }
//!     }
//! }
//!
//! let mut event_loop = EventLoop::new()?;
//! event_loop.add_timer(Duration::ZERO);
//! event_loop.run(&mut Countdown(3))?;
//! # Ok::<(), std::io::Error>(())
//! ```

#![forbid(unsafe_code)]

mod event_loop;
mod files;
mod timers;
mod waker;

pub use event_loop::{EventLoop, Handler, Wait};
pub use files::{FileEvent, Interest, Registry, Token};
pub use timers::TimerId;
pub use waker::Waker;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
