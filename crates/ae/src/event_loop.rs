//! The event loop, and the handler that it calls.
//!
//! Fetched events wait in a queue that belongs to the loop, not to the turn that fetched them. A
//! nested turn therefore delivers what the interrupted one has not reached, and no edge is lost.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use crate::files::WAKER_TOKEN;
use crate::timers::Timers;
use crate::{FileEvent, Registry, TimerId, Waker};

const EVENTS_PER_TURN: usize = 1024;

/// Stands in for a delay too long to add to the clock.
const FAR_FUTURE: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// What an [`EventLoop`] calls. Every method does nothing by default.
#[allow(unused_variables)]
pub trait Handler {
    /// The loop is about to wait: the place to flush what the turn has gathered.
    fn before_sleep(&mut self, event_loop: &mut EventLoop) {}

    /// The wait is over, and no event has been delivered yet.
    fn after_sleep(&mut self, event_loop: &mut EventLoop) {}

    /// A watched file has become ready.
    fn on_file_event(&mut self, event_loop: &mut EventLoop, event: FileEvent) {}

    /// A [`Waker`] has been used.
    fn on_wake(&mut self, event_loop: &mut EventLoop) {}

    /// A timer is due. It will not fire again.
    fn on_timer(&mut self, event_loop: &mut EventLoop, timer: TimerId) {}
}

/// Whether a turn may sleep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// Until there is something to deliver.
    ForEvents,
    /// Not at all.
    Never,
}

/// Waits for files, timers and wakers, and hands them to a [`Handler`].
#[derive(Debug)]
pub struct EventLoop {
    poll: mio::Poll,
    fetched: mio::Events,
    undelivered: VecDeque<FileEvent>,
    registry: Registry,
    timers: Timers,
    waker: Waker,
    sleep_limit: Option<Duration>,
    stopping: bool,
}

impl EventLoop {
    /// A loop that watches nothing yet.
    pub fn new() -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        Ok(Self {
            fetched: mio::Events::with_capacity(EVENTS_PER_TURN),
            undelivered: VecDeque::new(),
            registry: Registry::new(&poll)?,
            timers: Timers::default(),
            waker: Waker::new(&poll)?,
            sleep_limit: None,
            stopping: false,
            poll,
        })
    }

    /// The files that this loop watches.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// A handle with which any thread can wake this loop.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Sets a timer that fires once, no sooner than after `delay` and never in the round of timers
    /// that added it.
    pub fn add_timer(&mut self, delay: Duration) -> TimerId {
        self.timers.add(Instant::now() + delay.min(FAR_FUTURE))
    }

    /// Cancels a timer and returns whether it had yet to fire.
    pub fn cancel_timer(&mut self, timer: TimerId) -> bool {
        self.timers.cancel(timer)
    }

    /// Lets the next sleep last no longer than `limit`. Zero says that there is work left over.
    pub fn limit_sleep(&mut self, limit: Duration) {
        self.sleep_limit = Some(self.sleep_limit.map_or(limit, |other| other.min(limit)));
    }

    /// Makes [`run`](Self::run) return when the current turn is over.
    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Turns until [`stop`](Self::stop) is called.
    pub fn run(&mut self, handler: &mut impl Handler) -> io::Result<()> {
        while !self.stopping {
            self.turn(handler, Wait::ForEvents)?;
        }
        self.stopping = false;
        Ok(())
    }

    /// Runs one turn of the loop. A handler may call this, with itself or with another handler.
    pub fn turn(&mut self, handler: &mut impl Handler, wait: Wait) -> io::Result<()> {
        handler.before_sleep(self);
        let woken = self.sleep(wait)?;
        handler.after_sleep(self);
        while let Some(event) = self.undelivered.pop_front() {
            handler.on_file_event(self, event);
        }
        if woken {
            handler.on_wake(self);
        }
        if self.timers.next_deadline().is_some() {
            let (now, horizon) = (Instant::now(), self.timers.next_id());
            while let Some(timer) = self.timers.pop_due(now, horizon) {
                handler.on_timer(self, timer);
            }
        }
        Ok(())
    }

    /// Fetches file events and returns whether a waker was used.
    fn sleep(&mut self, wait: Wait) -> io::Result<bool> {
        let limit = self.sleep_limit.take();
        let is_busy = wait == Wait::Never
            || self.stopping
            || limit == Some(Duration::ZERO)
            || !self.undelivered.is_empty();
        let timeout = if is_busy || !self.waker.try_sleep() {
            Some(Duration::ZERO)
        } else {
            let timer = self.timers.next_deadline();
            let timer = timer.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            timer.into_iter().chain(limit).min()
        };
        let polled = self.poll.poll(&mut self.fetched, timeout);
        let woken = self.waker.take();
        match polled {
            Ok(()) => {
                let files = self.fetched.iter().filter(|event| event.token() != WAKER_TOKEN);
                self.undelivered.extend(files.map(FileEvent::from_mio));
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(woken)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::{Interest, Token};

    #[derive(Default)]
    struct Recorder {
        calls: Vec<&'static str>,
        nests: bool,
    }

    impl Handler for Recorder {
        fn before_sleep(&mut self, _: &mut EventLoop) {
            self.calls.push("before");
        }

        fn after_sleep(&mut self, _: &mut EventLoop) {
            self.calls.push("after");
        }

        fn on_file_event(&mut self, event_loop: &mut EventLoop, _: FileEvent) {
            self.calls.push("file");
            if std::mem::take(&mut self.nests) {
                event_loop.turn(self, Wait::Never).unwrap();
                self.calls.push("resumed");
            }
        }

        fn on_wake(&mut self, event_loop: &mut EventLoop) {
            self.calls.push("wake");
            event_loop.stop();
        }

        fn on_timer(&mut self, event_loop: &mut EventLoop, _: TimerId) {
            self.calls.push("timer");
            event_loop.add_timer(Duration::ZERO);
        }
    }

    fn readable_file(event_loop: &EventLoop, token: usize) -> (UnixStream, UnixStream) {
        let (mut writer, reader) = UnixStream::pair().unwrap();
        event_loop.registry().register(&reader, Token(token), Interest::Read).unwrap();
        writer.write_all(b"x").unwrap();
        (writer, reader)
    }

    #[test]
    fn a_turn_keeps_its_order_and_a_timer_cannot_starve_it() {
        let (mut event_loop, mut recorder) = (EventLoop::new().unwrap(), Recorder::default());
        let _file = readable_file(&event_loop, 0);
        event_loop.add_timer(Duration::ZERO);
        event_loop.add_timer(Duration::MAX);
        event_loop.waker().wake();
        event_loop.turn(&mut recorder, Wait::ForEvents).unwrap();
        assert_eq!(recorder.calls, ["before", "after", "file", "wake", "timer"]);
    }

    #[test]
    fn a_nested_turn_delivers_what_the_outer_one_fetched() {
        let mut event_loop = EventLoop::new().unwrap();
        let _files = [0, 1].map(|token| readable_file(&event_loop, token));
        let mut recorder = Recorder { nests: true, ..Recorder::default() };
        event_loop.turn(&mut recorder, Wait::ForEvents).unwrap();
        assert_eq!(
            recorder.calls,
            ["before", "after", "file", "before", "after", "file", "resumed"]
        );
    }

    #[test]
    fn no_wake_up_is_lost() {
        let (mut event_loop, mut recorder) = (EventLoop::new().unwrap(), Recorder::default());
        for _ in 0..200 {
            let waker = event_loop.waker();
            let thread = std::thread::spawn(move || waker.wake());
            event_loop.run(&mut recorder).unwrap();
            thread.join().unwrap();
        }
        assert_eq!(recorder.calls.iter().filter(|&&call| call == "wake").count(), 200);
    }
}
