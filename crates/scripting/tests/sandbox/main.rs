//! The promises of the sandbox, through the public API. Agreement with Redis is checked by the
//! workspace's transcripts.

mod interpreter;
mod isolation;
mod libraries;
mod limits;
mod stopping;

use ruddle_resp::Writer;
use ruddle_scripting::{Host, Scripts, Verdict};

/// Answers `RAW bytes` with those bytes and anything else with OK.
#[derive(Default)]
struct TestHost {
    polls_before_stop: Option<u32>,
    has_stopped: bool,
}

impl Host for TestHost {
    fn call(&mut self, command: &[&[u8]], reply: &mut Writer) {
        assert!(!self.has_stopped, "a stopped script ran a command");
        match command {
            [b"RAW", bytes] => reply.raw(bytes),
            _ => reply.ok(),
        }
    }

    fn poll(&mut self) -> Verdict {
        match &mut self.polls_before_stop {
            Some(0) => self.has_stopped = true,
            Some(left) => *left -= 1,
            None => {}
        }
        if self.has_stopped { Verdict::Stop } else { Verdict::Continue }
    }
}

fn run_on(scripts: &mut Scripts, host: &mut TestHost, source: &str) -> String {
    let mut reply = Writer::default();
    let mut script = scripts.compile(source.as_bytes()).expect("compiles");
    if let Err(error) = script.run(host, &[], &[], &mut reply) {
        assert!(reply.is_empty(), "a failed script wrote a part of a reply");
        reply.error(error.text);
    }
    String::from_utf8_lossy(reply.contiguous()).trim_end().replace("\r\n", " ")
}

/// The encoded reply, with spaces for line ends.
fn run(scripts: &mut Scripts, source: &str) -> String {
    run_on(scripts, &mut TestHost::default(), source)
}

#[track_caller]
fn assert_fails(scripts: &mut Scripts, source: &str, expected: &str) {
    let reply = run(scripts, source);
    assert!(reply.starts_with('-') && reply.contains(expected), "{source}: {reply:.300}");
    assert_eq!(run(scripts, "return redis.call('PING')"), "+OK", "after {source}");
}
