//! The modes for operators, against real servers and clusters.

mod backup;
mod keys;
#[path = "../support/mod.rs"]
mod support;
mod take_over;
mod top;

use std::io::Write;
use std::process::{Command, Stdio};

use self::support::{Node, command};

impl Node {
    /// The program, with this server's port before the arguments.
    fn program(&self, line: &str) -> Command {
        command(&format!("-p {} {line}", self.address.port()))
    }

    /// As [`Node::cli`], on this server.
    fn run(&self, line: &str) -> Result<String, String> {
        self.cli(&format!("-p {} {line}", self.address.port()))
    }

    /// Whether the program succeeds when it is given this answer.
    fn succeeds_on(&self, line: &str, answer: &str) -> bool {
        let mut program = self.program(line);
        program.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = program.spawn().unwrap();
        writeln!(child.stdin.take().unwrap(), "{answer}").unwrap();
        child.wait().unwrap().success()
    }

    /// All that the program prints on standard output, which must be one JSON value.
    fn json(&self, line: &str) -> serde_json::Value {
        let output = self.program(&format!("--json {line}")).output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
    }

    fn key_count(&self) -> i64 {
        self.client().ok("DBSIZE").integer()
    }
}

/// Three primaries, with 50 keys `{b}N` on the first, 30 `{c}N` on the second and 20 `{a}N` on the third.
fn filled_cluster() -> [Node; 3] {
    let nodes = support::three_primaries();
    nodes[1].client().ok("MSET [[ {c}# # ]]*30");
    nodes[2].client().ok("MSET [[ {a}# # ]]*20");
    nodes
}
