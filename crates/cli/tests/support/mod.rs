//! Real servers for the program to work on: embedded Ruddle servers, or processes of the executable
//! that `RUDDLE_SERVER` names, which is how `cargo xtask interop` runs tests against Redis.

use std::any::Any;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use ruddle_harness::{Client, Port, Process};
use ruddle_server::Server;

/// The slot of the tag `{b}`, which the first of three primaries owns.
pub(crate) const SLOT: u16 = 3300;

pub(crate) struct Node {
    pub(crate) address: SocketAddr,
    pub(crate) id: String,
    _server: Box<dyn Any>,
}

impl Node {
    pub(crate) fn start() -> Self {
        let bus = Port::reserve().unwrap();
        let bus_port = bus.address().port().to_string();
        let mut node = Self::with(&[("cluster-enabled", "yes"), ("cluster-port", &bus_port)]);
        node.id = node.client().ok("CLUSTER MYID").text();
        node._server = Box::new((node._server, bus));
        node
    }

    /// A server outside any cluster, unless the settings say otherwise.
    pub(crate) fn with(settings: &[(&str, &str)]) -> Self {
        let settings = [&[("repl-diskless-sync-delay", "0")], settings].concat();
        let (address, server): (_, Box<dyn Any>) = match std::env::var_os("RUDDLE_SERVER") {
            Some(binary) => {
                let flags = settings.iter().map(|it| [format!("--{}", it.0), it.1.into()]);
                let flags: Vec<_> = flags.collect();
                let flags: Vec<_> = flags.iter().flatten().map(String::as_str).collect();
                let process = Process::start(Path::new(&binary), &flags).unwrap();
                (process.address(), Box::new(process))
            }
            None => {
                let folder = tempfile::tempdir().unwrap();
                let builder = Server::builder().set("dir", folder.path().to_str().unwrap());
                let builder =
                    settings.iter().fold(builder, |it, (name, value)| it.set(name, value));
                let server = builder.start().unwrap();
                (server.address(), Box::new((server, folder)))
            }
        };
        Self { address, id: String::new(), _server: server }
    }

    pub(crate) fn client(&self) -> Client {
        Client::connect(self.address)
    }

    pub(crate) fn set_slot(&self, state: &str, other: &Self) {
        self.client().ok(&format!("CLUSTER SETSLOT {SLOT} {state} {}", other.id));
    }

    pub(crate) fn keys_in_slot(&self) -> i64 {
        self.client().ok(&format!("CLUSTER COUNTKEYSINSLOT {SLOT}")).integer()
    }

    /// Runs the program with `@` standing for this node's address.
    pub(crate) fn cli(&self, line: &str) -> Result<String, String> {
        let output = command(&line.replace('@', &self.address.to_string())).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    pub(crate) fn follow(&self, line: &str) -> String {
        self.cli(&format!("-c -p {} {line}", self.address.port())).unwrap()
    }
}

pub(crate) fn command(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ruddle-cli"));
    command.args(line.split_whitespace()).env_remove("REDISCLI_AUTH").stdin(Stdio::null());
    command
}

pub(crate) fn create_line(nodes: &[Node]) -> String {
    let addresses: Vec<_> = nodes.iter().map(|node| node.address.to_string()).collect();
    format!("--cluster create {}", addresses.join(" "))
}

/// Three primaries, with the keys `{b}1` to `{b}50` on the first.
pub(crate) fn three_primaries() -> [Node; 3] {
    let nodes = [(); 3].map(|()| Node::start());
    nodes[0].cli(&format!("{} --cluster-yes", create_line(&nodes))).unwrap();
    nodes[0].client().ok("MSET [[ {b}# # ]]*50");
    nodes
}

#[track_caller]
pub(crate) fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}
