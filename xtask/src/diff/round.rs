//! A round: random requests for empty servers, and the way they are sent.

use std::fmt::Write;
use std::rc::Rc;

use fastrand::Rng;
use ruddle_harness::{Protocol, Request, request};

use super::grammar::{Form, Rule};
use super::pattern::{Source, weighted};
use crate::table::Table;

const CASES_PER_ROUND: usize = 400;

/// Wrong in most places. None is a positive number, which could turn into a short expiry, a long
/// wait or a huge offset.
const JUNK: [&[u8]; 12] = [
    b"",
    b"junk",
    b"-1",
    b"-1.5",
    b" 1",
    b"1x",
    b"nan",
    b"\0\xff\r\n",
    b"-9223372036854775809",
    b"NX",
    b"COUNT",
    b"LIMIT",
];

/// The flags that servers are started with: the default encoding limits, and two sets so low
/// that a few commands cross them.
pub(super) const LIMITS: [&str; 3] = [
    "",
    "--hash-max-listpack-entries 4 --hash-max-listpack-value 8 --set-max-intset-entries 5 \
     --set-max-listpack-entries 4 --set-max-listpack-value 8 --zset-max-listpack-entries 4 \
     --zset-max-listpack-value 8 --list-max-listpack-size 3 --stream-node-max-entries 3 \
     --hll-sparse-max-bytes 40",
    "--hash-max-listpack-entries 0 --set-max-intset-entries 0 --set-max-listpack-entries 0 \
     --zset-max-listpack-entries 0 --list-max-listpack-size -1 --list-compress-depth 1 \
     --stream-node-max-bytes 100 --hll-sparse-max-bytes 0",
];

/// How each command reaches the server.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Mode {
    /// As it is
    Direct,
    /// Between MULTI and EXEC
    Multi,
    /// Through redis.pcall
    Script,
}

/// One use of a rule, with a request for each of its forms.
#[derive(Clone)]
pub(super) struct Case {
    pub(super) rule: Rc<Rule>,
    pub(super) requests: Vec<Request>,
}

#[derive(Clone)]
pub(super) struct Round {
    /// An index into [`LIMITS`].
    pub(super) limits: usize,
    pub(super) protocol: Protocol,
    pub(super) mode: Mode,
    /// Whether keyspace notifications are on, and compared.
    pub(super) notifies: bool,
    pub(super) cases: Vec<Case>,
}

/// Where a request on the wire came from.
pub(super) struct Origin<'a> {
    pub(super) case: usize,
    pub(super) form: &'a Form,
    /// Whether the command's reply is the one element of an `EXEC` reply.
    pub(super) in_exec: bool,
}

impl Round {
    pub(super) fn fill(&mut self, rng: Rng, rules: &[Rc<Rule>], table: &Table) {
        let weigh = |rule: &Rc<Rule>| {
            let blocks = |form: &Form| table[&form.command].flags.contains("blocking");
            // Only a direct call really waits out its timeout.
            let slow = self.mode == Mode::Direct && rule.forms.iter().any(blocks);
            (if slow { 1 } else { rule.weight }, rule.clone())
        };
        let rules: Vec<_> = rules.iter().map(weigh).collect();
        let mut source = Source { rng, serial: 0, key: Vec::new() };
        let mut case = |_| generate(weighted(&mut source.rng, &rules), &mut source, table);
        self.cases = (0..CASES_PER_ROUND).map(&mut case).collect();
    }

    /// The requests as they are sent.
    pub(super) fn wire(&self) -> (Vec<Request>, Vec<Origin<'_>>) {
        let script = match self.protocol {
            Protocol::Resp2 => "return redis.pcall(unpack(ARGV))",
            Protocol::Resp3 => "redis.setresp(3) return redis.pcall(unpack(ARGV))",
        };
        let mut wire = (Vec::new(), Vec::new());
        for (case, Case { rule, requests }) in self.cases.iter().enumerate() {
            for (form, request) in rule.forms.iter().zip(requests) {
                let mut send =
                    |request, in_exec| wire.extend([(request, Origin { case, form, in_exec })]);
                match if rule.direct_only { Mode::Direct } else { self.mode } {
                    Mode::Direct => send(request.clone(), false),
                    Mode::Script => send(request!["EVAL", script, 0].with(&request.argv), false),
                    Mode::Multi => {
                        send(request!["MULTI"], false);
                        send(request.clone(), false);
                        send(request!["EXEC"], true);
                    }
                }
            }
        }
        wire
    }

    /// A transcript that is ready to be recorded.
    pub(super) fn transcript(&self) -> String {
        let mut text = String::new();
        if self.limits != 0 {
            text.extend(["! flags ", LIMITS[self.limits], "\n"]);
        }
        let (requests, origins) = self.wire();
        for (request, origin) in requests.iter().zip(origins) {
            let modifiers = if self.mode == Mode::Multi { "" } else { &origin.form.modifiers };
            // Writing to a string cannot fail.
            let _ = writeln!(text, "> {modifiers}{request}");
        }
        text
    }
}

fn generate(rule: &Rc<Rule>, source: &mut Source, table: &Table) -> Case {
    let mut requests: Vec<Request> = Vec::new();
    for form in &rule.forms {
        let mut argv = Vec::new();
        form.pattern.generate(source, &mut argv);
        if source.rng.u8(..10) == 0 {
            // Damage can leave a keyword in the key's place, and later requests must name that key.
            let is_keyword = |argument: &&mut Vec<u8>| {
                argument.iter().all(u8::is_ascii_uppercase) && **argument != source.key
            };
            argv.iter_mut().filter(is_keyword).for_each(|argument| argument.make_ascii_lowercase());
        }
        if requests.is_empty() {
            if !rule.intact && source.rng.u8(..8) == 0 {
                let mut damaged = argv.clone();
                damage(&mut damaged, table[&form.command].arity, &mut source.rng);
                if !is_valkey_syntax(&damaged) {
                    argv = damaged;
                }
            }
            source.key = argv.get(1).cloned().unwrap_or_default();
        }
        requests.push(Request { argv });
    }
    Case { rule: rule.clone(), requests }
}

/// Whether junk may have made an option that Redis refuses and Ruddle reads, as Valkey does.
fn is_valkey_syntax(argv: &[Vec<u8>]) -> bool {
    argv[0].eq_ignore_ascii_case(b"HSETEX") && argv.iter().any(|word| word == b"NX")
}

fn damage(argv: &mut Vec<Vec<u8>>, arity: i64, rng: &mut Rng) {
    let junk = JUNK[rng.usize(..JUNK.len())].to_vec();
    if argv.len() == 1 {
        return argv.push(junk);
    }
    let at = rng.usize(1..argv.len());
    match rng.u8(..8) {
        0 => argv.truncate((arity.unsigned_abs() as usize - 1).max(1)),
        1 => argv.truncate(at),
        2 => drop(argv.remove(at)),
        3 => argv.push(junk),
        4 => argv.insert(at, junk),
        _ => argv[at] = junk,
    }
}
