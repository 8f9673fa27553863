//! Driving an engine without sockets, as the server would. For tests and fuzzers.

use std::ops::{Deref, DerefMut};

use ruddle_config::Config;
use ruddle_dispatch::Family;

use crate::{ClientId, Clock, Engine, Peer, Request};

/// An engine whose clients are function calls.
pub struct Socketless(Engine);

impl Socketless {
    /// # Panics
    /// If no server starts with these settings.
    #[must_use]
    pub fn new(config: Config, clock: &Clock, families: &[Family]) -> Self {
        Self(Engine::new(config, clock.clone(), families).expect("the settings are valid"))
    }

    /// A new client on loopback.
    ///
    /// # Panics
    /// If it is refused.
    pub fn local_client(&mut self) -> ClientId {
        self.connect(Peer { is_local: true, ..Peer::default() }).expect("there is room")
    }

    /// Processes one request, without ending the turn.
    pub fn send(&mut self, client: ClientId, argv: &[impl AsRef<[u8]>]) {
        let argv: Vec<_> = argv.iter().map(AsRef::as_ref).collect();
        let mut requests = [Request::new(client, &argv)];
        self.prepare(&mut requests);
        self.process_commands(&requests);
    }

    /// [`send`](Self::send) for arguments that are separated by single spaces.
    pub fn send_line(&mut self, client: ClientId, line: &str) {
        self.send(client, &line.split(' ').collect::<Vec<_>>());
    }

    /// Takes the output of every client that has some.
    pub fn outputs(&mut self) -> Vec<(ClientId, String)> {
        let outputs = std::iter::from_fn(|| self.next_output());
        outputs.map(|(to, mut it)| (to, String::from_utf8_lossy(it.contiguous()).into())).collect()
    }

    /// Takes all output, and returns that of one client.
    pub fn output_of(&mut self, client: ClientId) -> String {
        self.outputs().into_iter().filter(|&(to, _)| to == client).map(|(_, text)| text).collect()
    }
}

impl Deref for Socketless {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.0
    }
}

impl DerefMut for Socketless {
    fn deref_mut(&mut self) -> &mut Engine {
        &mut self.0
    }
}
