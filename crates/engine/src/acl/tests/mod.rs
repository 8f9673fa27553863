//! Access control through an engine without sockets. The replies themselves are in the transcripts.

mod files;
mod walk;

use ruddle_config::Config;

use crate::{ClientId, Clock, Engine, Peer, Request};

struct Rig {
    engine: Engine,
    clock: Clock,
    admin: ClientId,
}

impl Rig {
    fn new() -> Self {
        Self::with(Config::default())
    }

    fn with(mut config: Config) -> Self {
        let clock = Clock::stopped();
        config.snapshot.save.clear();
        let mut engine = Engine::new(config, clock.clone(), &[ruddle_commands::FAMILY]).unwrap();
        let admin = engine.connect(Peer { is_local: true, ..Peer::default() }).unwrap();
        Self { engine, clock, admin }
    }

    fn connect(&mut self) -> ClientId {
        self.engine.connect(self.engine.clients[self.admin].peer.clone()).unwrap()
    }

    /// Returns what the client is sent.
    fn send(&mut self, client: ClientId, words: &[impl AsRef<[u8]>]) -> String {
        let words: Vec<&[u8]> = words.iter().map(AsRef::as_ref).collect();
        let mut requests = [Request::new(client, &words)];
        self.engine.prepare(&mut requests);
        self.engine.process_commands(&requests);
        let mut reply = String::new();
        while let Some((to, mut output)) = self.engine.next_output() {
            if to == client {
                reply += &String::from_utf8_lossy(output.contiguous());
            }
        }
        reply
    }

    fn say(&mut self, client: ClientId, line: &str) -> String {
        self.send(client, &line.split(' ').collect::<Vec<_>>())
    }
}
