//! Logging in, and holding clients to their users' permissions.

use std::sync::Arc;

use ruddle_cluster::INTERNAL_USER;
use ruddle_dispatch::{Error, Listed, Outcome};
use ruddle_keyspace::DbIndex;

use super::log::{Reason, Refused};
use super::selector::Named;
use super::{Denial, User, user};
use crate::clients::{Client, ClientFlags};
use crate::engine::Nesting;
use crate::info::{Report, info_part};
use crate::pubsub::Topic;
use crate::{ClientId, Engine};

impl Client {
    pub(super) fn set_user(&mut self, user: Arc<User>) {
        self.flags.set(ClientFlags::RESTRICTED, user.is_restricted());
        self.user = Some(user);
    }

    /// The name of its user. The server's own clients have none, and may do anything.
    pub(crate) fn username(&self) -> &[u8] {
        self.user.as_ref().map_or(b"(superuser)", |user| &user.name)
    }

    fn may_stay_subscribed(&self, user: &User) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            let kind = if topic == Topic::Pattern { Named::Pattern } else { Named::Channel };
            self.subscribed(topic).all(|name| user.allows_channel(name, kind))
        })
    }
}

impl Denial {
    /// The text that names what was refused. Only `ACL DRYRUN` may name a key or channel.
    pub(crate) fn explain(self, username: &[u8], command: Listed, argv: &[&[u8]]) -> Vec<u8> {
        let (verb, noun) = match self {
            Self::Database(_) => {
                let cause = b" has no permissions to access database ";
                return [b"User ", username, cause, self.object(command, argv)].concat();
            }
            Self::Command => ("run", "command"),
            Self::Key(_) => ("access", "key"),
            Self::Channel(_) => ("access", "channel"),
        };
        let (before, after) = (format!(" has no permissions to {verb} the '"), format!("' {noun}"));
        [b"User ", username, before.as_bytes(), self.object(command, argv), after.as_bytes()]
            .concat()
    }

    fn object<'a>(self, command: Listed, argv: &[&'a [u8]]) -> &'a [u8] {
        match self {
            Self::Command => command.declaration().name.as_bytes(),
            Self::Key(position) | Self::Channel(position) | Self::Database(position) => {
                argv[position]
            }
        }
    }
}

impl Engine {
    /// Whether the default user has a password, which lifts protected mode.
    pub(crate) fn has_password(&self) -> bool {
        self.acl.default_user().needs_password()
    }

    #[inline]
    pub(crate) fn must_authenticate(&self, client: &Client) -> bool {
        !client.flags.contains(ClientFlags::AUTHENTICATED) && !self.acl.default_user().is_open()
    }

    /// Makes a client the default user, as a new connection is.
    pub(crate) fn log_out(&mut self, id: ClientId) {
        let (client, user) = (&mut self.clients[id], self.acl.default_user());
        client.flags.set(ClientFlags::AUTHENTICATED, user.is_open());
        client.set_user(Arc::clone(user));
    }

    /// Makes the caller another user. After a failure it stays who it was.
    pub(crate) fn log_in(&mut self, name: &[u8], password: &[u8], command: &[u8]) -> Outcome {
        // Hashed first, so that the time taken does not tell which names exist.
        let offered = user::hash(password);
        let Some(user) = self.acl.user(name).filter(|user| user.accepts(&offered)).cloned() else {
            self.log_refusal(self.caller, Reason::Auth, command, name.into());
            return Err(Error::WrongPassword);
        };
        let client = self.client_mut();
        client.flags.insert(ClientFlags::AUTHENTICATED);
        client.set_user(user);
        Ok(())
    }

    /// Makes the caller the user that stands for a Redis node, which may only migrate slots.
    pub(crate) fn log_in_as_node(&mut self, secret: &[u8], command: &[u8]) -> Outcome {
        if !self.cluster_knows_secret(secret) {
            self.log_refusal(self.caller, Reason::Auth, command, INTERNAL_USER.into());
            return Err(Error::WrongInternalPassword);
        }
        // Whoever reaches an open bus can join as a Redis node, with a secret of their own.
        let default = self.acl.default_user();
        let is_open = default.is_open() && !default.is_restricted();
        if !is_open && self.config.replication.masterauth.is_none() && !self.config.tls.tls_cluster
        {
            return Err(Error::InternalLoginOnOpenBus);
        }
        let channels = self.config.security.acl_pubsub_default;
        let user = User::new(INTERNAL_USER, &self.table, channels);
        let user = user.with(&["on", "~*", "+cluster|syncslots"], &self.table, channels);
        let user = user.map_err(|_| Error::WrongInternalPassword)?;
        let client = self.client_mut();
        client.flags.insert(ClientFlags::AUTHENTICATED);
        client.set_user(Arc::new(user));
        Ok(())
    }

    /// Gives the caller another user's permissions while `run` runs.
    pub(crate) fn as_user<T>(&mut self, user: Arc<User>, run: impl FnOnce(&mut Self) -> T) -> T {
        let client = self.client_mut();
        let own = (client.user.take(), client.flags.contains(ClientFlags::RESTRICTED));
        client.set_user(user);
        let outcome = run(self);
        let client = self.client_mut();
        client.user = own.0;
        client.flags.set(ClientFlags::RESTRICTED, own.1);
        outcome
    }

    /// Whether the caller's user may run a command, without logging a refusal.
    pub(crate) fn has_access(&self, command: Listed, argv: &[&[u8]]) -> bool {
        let user = self.client().user.as_ref().filter(|user| user.is_restricted());
        let db = self.database_of_request();
        user.is_none_or(|user| command.accepts(argv.len()) && user.check(command, argv, db).is_ok())
    }

    /// Where the caller's request will run. One that is being queued follows the queued `SELECT`s.
    #[inline]
    fn database_of_request(&self) -> DbIndex {
        let queued = self.client().transaction.as_ref().and_then(|it| it.last_selected());
        queued.unwrap_or(self.db.selected())
    }

    /// Refuses, and logs, what the caller's user may not do. `argv` must fit the command's arity.
    #[inline(never)]
    pub(crate) fn check_access(&mut self, command: Listed, argv: &[&[u8]]) -> Outcome {
        let db = self.database_of_request();
        let Some(Err(denial)) =
            self.client().user.as_ref().map(|user| user.check(command, argv, db))
        else {
            return Ok(());
        };
        let username: Box<[u8]> = self.client().username().into();
        let (reason, now, queued) = match denial {
            Denial::Database(_) => {
                (Reason::Database, b"No permissions to access database".into(), "")
            }
            Denial::Command => (
                Reason::Command,
                denial.explain(&username, command, argv),
                " to execute the command or subcommand",
            ),
            Denial::Key(_) => (
                Reason::Key,
                b"No permissions to access a key".into(),
                " to touch the specified keys",
            ),
            Denial::Channel(_) => (
                Reason::Channel,
                b"No permissions to access a channel".into(),
                " to access one of the channels used as arguments",
            ),
        };
        self.log_refusal(self.caller, reason, denial.object(command, argv), username);
        Err(match self.nesting {
            Nesting::None => Error::NoPermission(now),
            Nesting::Transaction => Error::PermissionRevoked(queued),
            Nesting::Script => Error::NoPermissionInScript(now),
        })
    }

    #[cold]
    pub(super) fn log_refusal(
        &mut self,
        id: ClientId,
        reason: Reason,
        object: &[u8],
        username: Box<[u8]>,
    ) {
        self.acl.denied[reason as usize] += 1;
        let context = match self.nesting {
            Nesting::None if self.clients[id].transaction.is_some() => Nesting::Transaction,
            nesting => nesting,
        };
        let refused = Refused { reason, context, object: object.into(), username };
        let (client_info, now) = (self.describe_client(&self.clients[id]), self.now());
        self.acl.log.add(refused, client_info, now, self.config.security.acllog_max_len);
    }

    /// Hands each client the current form of its user. One whose user is gone, or who is subscribed
    /// to a channel that it has lost, is closed.
    pub(super) fn update_clients_of_users(&mut self) {
        let is_stale = |client: &&Client| {
            let is_current = |held: &Arc<User>| {
                self.acl.user(&held.name).is_some_and(|it| Arc::ptr_eq(it, held))
            };
            client
                .user
                .as_ref()
                .is_some_and(|held| !is_current(held) && *held.name != *INTERNAL_USER)
        };
        let stale: Vec<ClientId> =
            self.clients.iter().filter(is_stale).map(|client| client.id).collect();
        for id in stale {
            let client = &mut self.clients[id];
            let user = self.acl.user(client.username()).cloned();
            let may_stay = user.as_ref().is_some_and(|user| client.may_stay_subscribed(user));
            // The rest of a transaction that deletes its own user must find no permission left.
            let nobody = || {
                Arc::new(User::new(
                    client.username(),
                    &self.table,
                    ruddle_config::ChannelDefault::None,
                ))
            };
            let user = user.unwrap_or_else(nobody);
            client.set_user(user);
            if may_stay {
                continue;
            } else if id == self.caller {
                self.close_client(id);
            } else {
                self.kill_client(id);
            }
        }
    }
}

info_part!(Stats, stats);

fn stats(cx: &Engine, report: &mut Report) {
    for (reason, count) in Reason::COUNTERS.into_iter().zip(cx.acl.denied) {
        report.field(format_args!("acl_access_denied_{reason}"), count);
    }
}
