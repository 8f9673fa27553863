//! Protected mode on a sentinel. Clients and other sentinels must reach it from other hosts, so without
//! a password they are let in, but may only find primaries and talk as sentinels do.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ruddle_dispatch::{Error, Listed, Outcome};

use crate::Engine;

/// The commands of discovery, and those that sentinels send each other.
const OPEN_COMMANDS: [&str; 28] = [
    "auth",
    "client|getname",
    "client|id",
    "client|info",
    "client|setinfo",
    "client|setname",
    "command",
    "command|count",
    "command|docs",
    "command|info",
    "hello",
    "info",
    "ping",
    "psubscribe",
    "publish",
    "punsubscribe",
    "role",
    "sentinel|ckquorum",
    "sentinel|get-master-addr-by-name",
    "sentinel|is-master-down-by-addr",
    "sentinel|master",
    "sentinel|masters",
    "sentinel|myid",
    "sentinel|replicas",
    "sentinel|sentinels",
    "sentinel|slaves",
    "subscribe",
    "unsubscribe",
];

impl Engine {
    /// Whether protected mode turns other hosts away altogether. On a sentinel it does so only if the
    /// settings ask for it by name.
    pub(crate) fn refuses_other_hosts(&self) -> bool {
        self.is_protected()
            && (!self.config.sentinel_mode || self.config.origins.of("protected-mode").is_some())
    }

    fn is_protected(&self) -> bool {
        self.config.network.protected_mode && !self.has_password()
    }

    /// The caller's address, if it is on another host and no password vouches for it.
    pub(crate) fn stranger_address(&self) -> Option<IpAddr> {
        let client = self.client();
        let has_logged_in = client.user.as_ref().is_some_and(|user| user.needs_password());
        (self.is_protected() && !client.peer.is_local && !has_logged_in).then(|| {
            let address = client.peer.address.parse::<SocketAddr>();
            address.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip())
        })
    }

    /// Refuses a stranger all but [`OPEN_COMMANDS`].
    #[cold]
    pub(crate) fn check_stranger(&self, command: Listed) -> Outcome {
        let is_open = OPEN_COMMANDS.contains(&command.declaration().name);
        match self.stranger_address() {
            Some(_) if !is_open => Err(Error::SentinelProtected),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use ruddle_config::Invocation;

    use crate::{Clock, Peer, Socketless};

    const PEER: &str = "192.0.2.2";
    const STRANGER: &str = "192.0.2.66";

    /// A sentinel without sockets, which knows the sentinel `aaa...` at [`PEER`].
    struct Rig {
        engine: Socketless,
        _folder: tempfile::TempDir,
    }

    impl Rig {
        fn new(more: &str) -> Self {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("sentinel.conf");
            let known = format!("sentinel known-sentinel shop {PEER} 26379 {}", "a".repeat(40));
            std::fs::write(&path, format!("sentinel monitor shop 192.0.2.1 1 2\n{known}\n{more}"))
                .unwrap();
            let parsed = Invocation::parse(["ruddle-server", path.to_str().unwrap(), "--sentinel"]);
            let Ok(Invocation::Serve(config)) = parsed else { panic!("the file is refused") };
            let engine = Socketless::new(*config, &Clock::stopped(), &[]);
            Self { engine, _folder: folder }
        }

        /// The replies to a new client's requests, which are separated by `;`.
        fn say(&mut self, from: &str, lines: &str) -> String {
            let (address, is_local) = (format!("{from}:50000").into(), from == "127.0.0.1");
            let Ok(id) = self.engine.connect(Peer { address, is_local, ..Peer::default() }) else {
                return "refused".into();
            };
            for line in lines.split(';') {
                self.engine.send_line(id, line);
            }
            self.engine.output_of(id)
        }
    }

    #[test]
    fn a_stranger_may_discover_but_change_nothing() {
        let mut rig = Rig::new("");
        for line in
            ["PING", "SENTINEL MASTERS", "SENTINEL SENTINELS shop", "SUBSCRIBE a;UNSUBSCRIBE"]
        {
            assert!(!rig.say(STRANGER, line).contains("DENIED"), "{line}");
        }
        for line in [
            "SENTINEL FAILOVER shop",
            "SENTINEL SET shop quorum 1",
            "SENTINEL REMOVE shop",
            "SENTINEL MONITOR other 192.0.2.9 1 1",
            "SENTINEL RESET *",
            "SENTINEL CONFIG GET *",
            "SENTINEL DEBUG",
            "SENTINEL SIMULATE-FAILURE HELP",
            "SENTINEL INFO-CACHE shop",
            "SENTINEL FLUSHCONFIG",
            "ACL SETUSER me on",
            "CLIENT KILL TYPE normal",
            "CLIENT PAUSE 1",
            "CLIENT LIST",
            "SHUTDOWN",
        ] {
            for from in [STRANGER, PEER] {
                assert!(rig.say(from, line).starts_with("-DENIED"), "{line}");
            }
        }
    }

    #[test]
    fn loopback_a_password_or_protected_mode_no_lifts_the_limit() {
        for (config, from, login) in [
            ("", "127.0.0.1", "PING"),
            ("protected-mode no", STRANGER, "PING"),
            ("requirepass secret", STRANGER, "AUTH secret"),
            ("user admin on >secret +@all", STRANGER, "AUTH admin secret"),
        ] {
            let replies = Rig::new(config).say(from, &format!("{login};SENTINEL RESET *"));
            assert!(replies.ends_with(":1\r\n"), "{config}: {replies}");
        }
        assert_eq!(Rig::new("protected-mode yes").say(STRANGER, "PING"), "refused");
    }

    #[test]
    fn hellos_and_votes_count_only_from_a_known_sentinels_address() {
        let (mut rig, known, unknown) = (Rig::new(""), "a".repeat(40), "b".repeat(40));
        let hello = |host: &str, id: &str| {
            format!(
                "PUBLISH __sentinel__:hello {host},26379,{id},7,shop,192.0.2.9,1,7;\
                 SENTINEL GET-MASTER-ADDR-BY-NAME shop"
            )
        };
        let vote = |epoch: i64, id: &str| {
            format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 192.0.2.1 1 {epoch} {id}")
        };
        for (host, id) in [(STRANGER, &unknown), (STRANGER, &known), (PEER, &known)] {
            assert!(rig.say(STRANGER, &hello(host, id)).contains("192.0.2.1"));
            assert!(!rig.say(STRANGER, &vote(i64::MAX, id)).contains(id));
        }
        assert!(rig.say(PEER, &vote(1, &known)).contains(&known));
        assert!(rig.say(PEER, &hello(PEER, &known)).contains("192.0.2.9"));
    }
}
