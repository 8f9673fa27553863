//! Users, which replication does not copy. No password or hash is shown.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::Severity::{Blocker, Warning};
use super::Survey;
use crate::format::report::printable;
use crate::info::Reply;
use crate::modes::take_over::pair::{Pair, Side};

/// Words that some servers list and others leave out, and that grant or deny nothing.
const IDLE_RULES: [&str; 4] =
    ["sanitize-payload", "skip-sanitize-payload", "alldbs", "resetchannels"];

/// A line of `ACL LIST`.
#[derive(PartialEq)]
pub(super) struct User {
    /// The hashes, or `nopass`.
    passwords: BTreeSet<String>,
    rules: Vec<String>,
}

impl User {
    fn is_enabled(&self) -> bool {
        self.rules.iter().any(|rule| rule == "on")
    }

    pub(super) fn is_open(&self) -> bool {
        self.is_enabled() && self.passwords.contains("nopass")
    }
}

impl Survey {
    pub(super) fn check_users(&mut self, pair: &mut Pair) -> Result<()> {
        let (wanted, present) = (users(&mut pair.source)?, users(&mut pair.target)?);
        for (name, user) in &wanted {
            let (severity, text) = match present.get(name) {
                None if user.is_enabled() => (Warning, "is missing on the target".into()),
                Some(other) if other.is_open() && !user.is_open() => {
                    (Blocker, "needs no password on the target, which would expose the data".into())
                }
                Some(other) if other.passwords != user.passwords => {
                    (Warning, "has other passwords on the target".into())
                }
                Some(other) if other != user => {
                    let [here, there] = [user, other].map(|it| it.rules.join(" "));
                    (
                        Warning,
                        format!(
                            "has the rules \"{here}\" on the source, and \"{there}\" on the target"
                        ),
                    )
                }
                _ => continue,
            };
            self.add(severity, "users", format!("{name} {text}"));
        }
        for (name, _) in present.iter().filter(|it| it.1.is_enabled() && !wanted.contains_key(it.0))
        {
            self.add(
                Warning,
                "users",
                format!("{name} is only on the target, and would gain access to the data"),
            );
        }
        Ok(())
    }
}

pub(super) fn users(side: &mut Side) -> Result<BTreeMap<String, User>> {
    let lines = side.server.query(&["ACL", "LIST"])?;
    let users = lines.items().iter().filter_map(|line| {
        let line = printable(line.bytes());
        let mut words = line.split(' ').skip(1).map(String::from);
        let name = words.next()?;
        let words = words.filter(|word| !IDLE_RULES.contains(&word.as_str()));
        let (passwords, rules): (Vec<_>, _) =
            words.partition(|it| it.starts_with('#') || it == "nopass");
        Some((name, User { passwords: passwords.into_iter().collect(), rules }))
    });
    Ok(users.collect())
}
