//! Settings, which replication does not copy.

use std::collections::BTreeMap;

use anyhow::Result;

use super::Severity::{Note, Warning};
use super::Survey;
use crate::format::quote;
use crate::format::report::printable;
use crate::info::Reply;
use crate::modes::take_over::pair::Pair;

/// A setting with one of these words in its name is not compared: it belongs to the place where a server
/// runs, may be a secret, or is another name of one that is compared.
const PASSED_OVER: &str = "\
    port bind announce unixsocket unixsocketperm unixsocketgroup daemonize supervised syslog cpulist \
    dir file logfile pidfile aclfile dbfilename appendfilename appenddirname cluster replicaof slaveof \
    pass password requirepass masterauth masteruser primaryauth primaryuser slave ziplist";

/// A difference in these changes how fast the server is or how much it logs, but no reply and no data.
const TUNING: &str =
    "lazy lazyfree lookahead prefetch io defrag activedefrag hz loglevel diskless backlog title";

impl Survey {
    pub(super) fn check_settings(&mut self, Pair { source, target, .. }: &mut Pair) -> Result<()> {
        let all = source.server.query(&["CONFIG", "GET", "*"])?;
        let has = |name: &str, words: &str| {
            words.split(' ').any(|it| name.split('-').any(|word| word == it))
        };
        let mut wanted: BTreeMap<_, _> =
            all.pairs().map(|it| (printable(it.0.bytes()), it.1.bytes())).collect();
        wanted.retain(|name, _| !has(name, PASSED_OVER));

        // By name, since the target leaves Valkey's names out of `*`.
        let argv: Vec<_> =
            ["CONFIG", "GET"].into_iter().chain(wanted.keys().map(String::as_str)).collect();
        let present = target.server.query(&argv)?;
        let (mut unknown, mut tuning) = (Vec::new(), Vec::new());
        for (name, value) in &wanted {
            match present.field(name).map(Reply::bytes) {
                None => unknown.push(name.as_str()),
                Some(other) if other == *value => {}
                // Valkey's name for the same format.
                Some(b"text") if *value == b"legacy" => {}
                Some(_) if has(name, TUNING) => tuning.push(name.as_str()),
                Some(other) => {
                    let [here, there] = [value, other].map(quote);
                    self.add(
                        Warning,
                        "settings",
                        format!("{name} is {here} on the source, and {there} on the target"),
                    );
                }
            }
        }
        if !unknown.is_empty() {
            self.add(Warning, "settings", format!("The target lacks {}", unknown.join(", ")));
        }
        if !tuning.is_empty() {
            self.add(
                Note,
                "settings",
                format!("The target is tuned differently in {}", tuning.join(", ")),
            );
        }
        Ok(())
    }
}
