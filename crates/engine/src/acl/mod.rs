//! Access control: the users, and what each client may do.
//!
//! A [`User`] never changes. A rule makes a new one, which then replaces the old in [`Acl`] and in
//! every client that holds it, so a faulty rule leaves nothing half done. A client whose user may do
//! anything lacks the `RESTRICTED` flag, and admission looks no further than that.

mod certificate;
pub(crate) mod commands;
mod databases;
mod enforce;
mod file;
pub(crate) mod log;
pub(crate) mod secrets;
mod selector;
#[cfg(test)]
mod tests;
pub(crate) mod unimplemented;
mod user;
mod visibility;

use std::collections::BTreeMap;
use std::sync::Arc;

use ruddle_config::{Config, Secret};
use ruddle_dispatch::{Error, Outcome, Table};

pub(crate) use self::selector::{Denial, Selector};
pub(crate) use self::user::{User, hex_digit};
use crate::Engine;

pub(crate) const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Box<[u8]>, Arc<User>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
         Try 'resetkeys' to start with an empty list of patterns"
    )]
    KeyAfterAll,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. \
         Try 'resetchannels' to start with an empty list of channels"
    )]
    ChannelAfterAll,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Unmatched parenthesis in selector definition")]
    Unclosed,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

#[derive(Debug)]
struct BadRule {
    rule: Vec<u8>,
    cause: RuleError,
}

/// Whether `text` would stay one word in an ACL file.
fn is_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b'\t'..=b'\r' | b' '))
}

pub(crate) struct Acl {
    /// Always has the default user.
    users: Users,
    log: log::Log,
    /// The refusals of each [`log::Reason`].
    denied: [u64; log::Reason::COUNTERS.len()],
}

impl Acl {
    pub(crate) fn reset_stats(&mut self) {
        self.denied.fill(0);
    }

    pub(crate) fn users(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.users.values()
    }

    pub(crate) fn user(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.users.get(name)
    }

    pub(crate) fn default_user(&self) -> &Arc<User> {
        &self.users[DEFAULT_USER]
    }
}

/// The default user when no line defines it.
fn implicit_default_user(config: &Config, table: &Table) -> User {
    let channels = config.security.acl_pubsub_default;
    let user = User::new(DEFAULT_USER, table, channels).with(
        &["on", "~*", "&*", "+@all"],
        table,
        channels,
    );
    let mut user = user.expect("the rules are valid");
    user.set_password(config.security.requirepass.as_ref().map(Secret::expose));
    user
}

impl Engine {
    /// Creates a user if need be, and applies all of the rules or none.
    pub(crate) fn set_user(&mut self, name: &[u8], rules: &[&[u8]]) -> Outcome {
        if name.is_empty() {
            return Err(Error::EmptyUsername);
        } else if !is_word(name) {
            return Err(Error::InvalidUsername);
        }
        let channels = self.config.security.acl_pubsub_default;
        let old = self.acl.user(name).map(|user| User::clone(user));
        let old = old.unwrap_or_else(|| User::new(name, &self.table, channels));
        let new =
            old.with(rules, &self.table, channels).map_err(
                |BadRule { rule, cause }| match cause {
                    RuleError::Unclosed => Error::UnclosedSelector(rule),
                    _ => Error::BadAclRule(rule, cause.to_string()),
                },
            )?;
        if name == DEFAULT_USER && !new.needs_password() {
            // Or a rewritten file would bring the password back.
            self.config.security.requirepass = None;
        }
        self.store_user(new);
        Ok(())
    }

    /// Gives the default user the password in `requirepass`, and no other.
    pub(crate) fn apply_requirepass(&mut self) {
        let mut user = User::clone(self.acl.default_user());
        user.set_password(self.config.security.requirepass.as_ref().map(Secret::expose));
        self.store_user(user);
    }

    fn store_user(&mut self, user: User) {
        if self.acl.users.insert(user.name.clone(), Arc::new(user)).is_some() {
            self.update_clients_of_users();
        }
    }

    /// Removes users and closes their clients. Returns how many there were.
    pub(crate) fn delete_users(&mut self, names: &[&[u8]]) -> Result<usize, Error> {
        if names.contains(&DEFAULT_USER) {
            return Err(Error::DefaultUserStays);
        }
        let deleted = names.iter().filter_map(|&name| self.acl.users.remove(name)).count();
        self.update_clients_of_users();
        Ok(deleted)
    }
}
