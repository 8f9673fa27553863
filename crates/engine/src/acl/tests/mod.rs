//! Access control through an engine without sockets. The replies themselves are in the transcripts.

mod files;
mod walk;

use ruddle_config::Config;

use crate::{ClientId, Clock, Socketless};

struct Rig {
    engine: Socketless,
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
        let mut engine = Socketless::new(config, &clock, &[ruddle_commands::FAMILY]);
        let admin = engine.local_client();
        Self { engine, clock, admin }
    }

    fn connect(&mut self) -> ClientId {
        self.engine.local_client()
    }

    /// Returns what the client is sent.
    fn send(&mut self, client: ClientId, words: &[impl AsRef<[u8]>]) -> String {
        self.engine.send(client, words);
        self.engine.output_of(client)
    }

    fn say(&mut self, client: ClientId, line: &str) -> String {
        self.send(client, &line.split(' ').collect::<Vec<_>>())
    }
}

#[test]
fn a_refusal_is_logged_with_its_own_command() {
    let mut rig = Rig::new();
    let (admin, client) = (rig.admin, rig.connect());
    rig.say(admin, "ACL SETUSER app on nopass ~app:* +@all");
    rig.say(client, "AUTH app any");
    assert!(rig.say(client, "GET other").starts_with("-NOPERM"));
    assert!(rig.say(admin, "ACL LOG").contains(" cmd=get "));
}
