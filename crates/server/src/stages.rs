//! The way of a command, in Redis's words:
//!
//! ```text
//! ae loop -> accept_handler
//!         -> read_query_from_client -> process_input_buffer -> Engine::process_commands
//!                                   -> the fast path, or process_command -> admit -> call -> handler
//!         -> server_cron (hz)
//!         -> before_sleep: Engine::before_sleep, flush_aof, then add_reply for each client with output
//! ```
//!
//! A long command makes nested [turns](Stages::turn). So that it can, the network is never borrowed
//! across a call into the engine that may run a command.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use ruddle_ae::{EventLoop, Wait};
use ruddle_config::ShutdownFlags;
use ruddle_engine::{Action, ClientId, Engine, Flow, Request};
use ruddle_net::{Batch, ConnectionEvent, Connections, End};
use ruddle_resp::Writer;

use crate::executor::Host;
use crate::network::{Network, input_limits, standing};
use crate::ports::Service;
use crate::remote::Stop;

pub(crate) struct Stages {
    pub(crate) event_loop: RefCell<EventLoop>,
    pub(crate) network: RefCell<Network>,
    pub(crate) stop_requests: Receiver<Stop>,
    /// A request to stop that waits for a script, since half of one must not be saved.
    pub(crate) deferred_stop: Cell<Option<Stop>>,
    pub(crate) host: Box<dyn Host>,
    pub(crate) is_stopping: Cell<bool>,
}

impl Stages {
    /// One turn of the event loop.
    pub(crate) fn turn(&self, engine: &mut Engine, wait: Wait) -> io::Result<()> {
        self.wait_for_events(engine, wait)?;
        engine.begin_turn();
        engine.after_sleep();
        self.accept_handler(engine);
        self.read_links(engine);
        self.read_query_from_client(engine);
        if std::mem::take(&mut self.network.borrow_mut().is_cron_due) {
            self.server_cron(engine);
        }
        self.obey_stop_requests(engine);
        self.before_sleep(engine);
        engine.end_turn();
        Ok(())
    }

    /// Closes the listeners and lets the I/O threads write their last replies.
    pub(crate) fn stop(&self) {
        let mut network = self.network.borrow_mut();
        network.ports.listeners.retain(|_, _| false);
        network.connections.wait_for_threads();
        self.host.stopped();
    }

    fn wait_for_events(&self, engine: &Engine, wait: Wait) -> io::Result<()> {
        let (mut event_loop, mut network) =
            (self.event_loop.borrow_mut(), self.network.borrow_mut());
        if network.has_work() {
            event_loop.limit_sleep(Duration::ZERO);
        } else if let Some(limit) = engine.idle_time() {
            event_loop.limit_sleep(limit);
        }
        event_loop.turn(&mut *network, wait)
    }

    fn accept_handler(&self, engine: &mut Engine) {
        if !self.network.borrow().ports.listeners.has_work() || self.is_stopping.get() {
            return;
        }
        // A connection whose last write failed has given up its place, which a newcomer may take.
        // Its client must be dismissed while the place still leads to it.
        self.report_connection_events(engine);
        let mut network = self.network.borrow_mut();
        let config = engine.config();
        let newcomers = network.ports.listeners.accept(|service| match service {
            Service::Plain | Service::Link(_) => config.network.max_new_connections_per_cycle,
            Service::Tls => config.tls.max_new_tls_connections_per_cycle,
        });
        for accepted in newcomers {
            if let Err(error) = accepted.and_then(|accepted| network.admit(engine, accepted)) {
                tracing::warn!("cannot accept a client: {error}");
            }
        }
    }

    /// Reads from a primary, the cluster bus and the other peers that are not clients.
    fn read_links(&self, engine: &mut Engine) {
        self.network.borrow_mut().links.sockets.read();
        loop {
            let Some((link, event)) = self.network.borrow_mut().links.next_event() else { return };
            engine.link_event(link, event);
        }
    }

    /// Reads and parses (or collects what the I/O threads have), and runs what has come.
    fn read_query_from_client(&self, engine: &mut Engine) {
        self.network.borrow_mut().connections.receive();
        self.report_connection_events(engine);
        loop {
            let Some(batch) = self.network.borrow_mut().connections.next_batch() else { return };
            let (_span, start) = (tracing::trace_span!("execute").entered(), Instant::now());
            engine.with_large_arguments(batch.large_arguments(), |engine| {
                batch.with_requests(|requests| self.process_input_buffer(engine, &batch, requests));
            });
            engine.stage_times().execute += start.elapsed();
            self.network.borrow_mut().connections.retire(batch);
        }
    }

    fn report_connection_events(&self, engine: &mut Engine) {
        let mut network = self.network.borrow_mut();
        while let Some((connection, event)) = network.connections.next_event() {
            let Some(client) = network.client_of(connection) else { continue };
            match event {
                ConnectionEvent::Resized => {
                    let buffers = network.connections.buffers(connection);
                    engine.buffers_changed(client, buffers.input_bytes, buffers.output_bytes);
                }
                ConnectionEvent::BlankLine => engine.blank_line_read(client),
                ConnectionEvent::Named(names) => {
                    engine.log_in_by_certificate(client, &names);
                    network.connections.end_login(connection, standing(engine, client, false));
                }
                ConnectionEvent::Left => engine.client_left(client),
                ConnectionEvent::Ended(End::EndOfStream) => engine.input_ended(client),
                ConnectionEvent::Ended(End::Protocol(error)) => {
                    engine.protocol_error(client, error)
                }
                ConnectionEvent::Ended(End::QueryBufferLimit) => engine.input_overflowed(client),
                ConnectionEvent::Ended(End::OutOfMemory) => engine.input_out_of_memory(client),
                ConnectionEvent::Ended(End::Failed(error)) => {
                    engine.connection_failed(client, &error);
                    network.dismiss(engine, client, Connections::abort);
                }
            }
        }
    }

    /// Runs a batch, connection by connection. The window of prepared requests slides over the whole
    /// batch, so keys are prefetched across connections too.
    fn process_input_buffer(&self, engine: &mut Engine, batch: &Batch, requests: &[&[&[u8]]]) {
        let mut window = Vec::with_capacity(requests.len().min(Request::WINDOW));
        let (mut prepared, batch_bytes) = (0..0, batch.wire_bytes());
        loop {
            let Some(claim) = self.network.borrow_mut().connections.claim(batch) else { return };
            let client = self.network.borrow().client_of(claim.connection);
            let client = client.expect("a connection is closed when its client is dismissed");
            let (mut next, mut flow) = (claim.requests.start, Flow::Continue);
            while next < claim.requests.end && flow == Flow::Continue {
                if !prepared.contains(&next) {
                    prepared =
                        self.fill_window(&mut window, engine.window_len(), batch, requests, next);
                    engine.prepare(&mut window);
                }
                if next == claim.requests.start {
                    engine.input_read(client, claim.wire_bytes, claim.requests.len());
                }
                let end = claim.requests.end.min(prepared.end);
                let processed;
                let ready = &window[next - prepared.start..end - prepared.start];
                (processed, flow) = if engine.is_large_request(batch_bytes) {
                    (1, engine.process_measured(&ready[0]))
                } else {
                    engine.process_commands(ready)
                };
                next += processed;
            }
            let end = if flow == Flow::Closing { claim.requests.end } else { next };
            let is_suspended = matches!(flow, Flow::Waiting | Flow::Closing);
            let (consumed, standing) =
                (end - claim.requests.start, standing(engine, client, is_suspended));
            self.network.borrow_mut().connections.finish(batch, claim, consumed, standing);
        }
    }

    /// Fills `window` with up to `len` requests from number `first` on, and returns their numbers.
    fn fill_window<'a>(
        &self,
        window: &mut Vec<Request<'a>>,
        len: usize,
        batch: &Batch,
        requests: &[&'a [&'a [u8]]],
        first: usize,
    ) -> Range<usize> {
        let network = self.network.borrow();
        window.clear();
        for (connection, numbers) in batch.senders(first) {
            let room = len - window.len();
            let Some(client) = network.client_of(connection).filter(|_| room > 0) else { break };
            window
                .extend(requests[numbers].iter().take(room).map(|argv| Request::new(client, argv)));
        }
        first..first + window.len()
    }

    fn server_cron(&self, engine: &mut Engine) {
        let (_span, start) = (tracing::trace_span!("cron").entered(), Instant::now());
        self.event_loop.borrow_mut().add_timer(Duration::from_secs(1) / engine.config().general.hz);
        engine.cron();
        self.host.cron(engine.config(), engine.is_replica());

        let mut network = self.network.borrow_mut();
        network.ports.listeners.retry();
        network.ports.reload_certificates(start);
        if let Some(quorum) = &network.quorum {
            (quorum.renew_login)(engine.config(), network.ports.tls.as_ref());
        }
        network.connections.sweep(start);
        network.links.sockets.sweep(start);
        let (sockets, totals) = (network.connections.take_times(), engine.stage_times());
        totals.read += sockets.read;
        totals.parse += sockets.parse;
        totals.reply += sockets.write;
        totals.cron += start.elapsed();
    }

    fn obey_stop_requests(&self, engine: &mut Engine) {
        let was_woken = std::mem::take(&mut self.network.borrow_mut().was_woken);
        if !was_woken && self.deferred_stop.get().is_none() {
            return;
        }
        let is_busy = engine.has_busy_script();
        let deferred = self.deferred_stop.take();
        for reason in deferred.into_iter().chain(self.stop_requests.try_iter()) {
            // A script that has not written must not keep the data from being saved.
            let must_wait = is_busy && !engine.kill_busy_script();
            let general = &engine.config().general;
            let flags = match reason {
                Stop::Interrupt => general.shutdown_on_sigint,
                Stop::Terminate => general.shutdown_on_sigterm,
                Stop::Dropped if must_wait => ShutdownFlags::NOW | ShutdownFlags::NOSAVE,
                Stop::Dropped => ShutdownFlags::NOW | ShutdownFlags::FORCE,
            };
            if is_busy && !flags.contains(ShutdownFlags::NOSAVE) {
                if must_wait && deferred.is_none() {
                    tracing::warn!(
                        "stopping once the busy script has ended, or on SHUTDOWN NOSAVE"
                    );
                }
                self.deferred_stop.set(Some(reason));
            } else if !engine.shut_down(flags) {
                tracing::warn!("asked to stop, but the data cannot be saved; still serving");
            }
        }
    }

    fn before_sleep(&self, engine: &mut Engine) {
        engine.before_sleep();
        engine.flush_aof();

        let (_span, start) = (tracing::trace_span!("reply").entered(), Instant::now());
        let mut network = self.network.borrow_mut();
        let mut closing = Vec::new();
        // Sending can kill a client that is over its limit, and dismissing one can produce output.
        loop {
            while let Some((client, output)) = engine.next_output() {
                add_reply(&mut network, engine, client, output);
            }
            for client in closing.drain(..) {
                match network
                    .quorum
                    .as_ref()
                    .filter(|_| engine.is_member_link(client))
                    .map(|it| it.owner.clone())
                {
                    Some(log) => network.dismiss(engine, client, |it, id| it.detach(id, log)),
                    None => network.dismiss(engine, client, Connections::close),
                }
            }
            if !self.carry_out_actions(&mut network, engine, &mut closing) {
                break;
            }
        }
        network.connections.flush();
        let Network { links, ports, .. } = &mut *network;
        links.carry_out_orders(engine, ports.tls.as_ref());
        engine.stage_times().reply += start.elapsed();
    }

    /// Returns whether there were any.
    fn carry_out_actions(
        &self,
        network: &mut Network,
        engine: &mut Engine,
        closing: &mut Vec<ClientId>,
    ) -> bool {
        let mut any = false;
        while let Some(action) = engine.next_action() {
            any = true;
            match action {
                Action::Resume(client) => {
                    if let Some(connection) = network.connection_of(client) {
                        let standing = standing(engine, client, engine.is_waiting(client));
                        network.connections.set_standing(connection, standing);
                    }
                }
                Action::Close(client) => closing.push(client),
                Action::Kill(client) => network.dismiss(engine, client, Connections::abort),
                Action::Gather(client) => {
                    if let Some(connection) = network.connection_of(client) {
                        network.connections.gather_writes(connection);
                    }
                }
                Action::Reconfigure => {
                    network.connections.set_limits(input_limits(engine.config()));
                    self.host.reconfigured(engine.config());
                }
                Action::Shutdown => self.is_stopping.set(true),
            }
        }
        any
    }
}

/// Hands a client's output to its connection, which writes at once what the socket takes.
#[inline]
fn add_reply(network: &mut Network, engine: &mut Engine, client: ClientId, mut output: Writer) {
    if let Some(connection) = network.connection_of(client) {
        network.connections.send(connection, &mut output);
        let buffers = network.connections.buffers(connection);
        engine.buffers_changed(client, buffers.input_bytes, buffers.output_bytes);
    }
    engine.recycle(output);
}
