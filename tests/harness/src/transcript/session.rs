//! Plays steps to one server in one protocol.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, Write};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail};

use super::{Action, Step, Subject};
use crate::client::is_disconnect;
use crate::request::Token;
use crate::{Client, Protocol, Reply, Request, TIMEOUT, poll};

/// The connection that watches the others. No client in a transcript can have this name.
const OBSERVER: &str = "(observer)";

pub(super) struct Session<'a> {
    server: &'a dyn Subject,
    protocol: Protocol,
    clients: HashMap<String, Client>,
    variables: HashMap<Vec<u8>, Vec<u8>>,
    log_bytes_seen: usize,
}

impl<'a> Session<'a> {
    pub(super) fn new(server: &'a dyn Subject, protocol: Protocol) -> Self {
        let (clients, variables) = Default::default();
        Self { server, protocol, clients, variables, log_bytes_seen: 0 }
    }

    /// Returns what the step read.
    pub(super) fn play(&mut self, step: &Step) -> Result<Vec<Reply>> {
        match &step.action {
            Action::Call(tokens) => self.send(step, tokens)?,
            Action::Read => {}
            Action::Raw(bytes) => self.write(step, bytes)?,
            Action::CallUntil(tokens, wanted) => return self.call_until(step, tokens, wanted),
            Action::Propagated => return self.propagated(),
            Action::Send(tokens) => {
                self.send(step, tokens)?;
                return Ok(Vec::new());
            }
            Action::Block(tokens) => {
                let before = self.count("blocked_clients")?;
                self.send(step, tokens)?;
                self.await_count("blocked_clients", before + 1)?;
                return Ok(Vec::new());
            }
            Action::Close => {
                let before = self.count("connected_clients")?;
                self.clients.remove(&step.client).context("no such client")?;
                self.await_count("connected_clients", before - 1)?;
                return Ok(Vec::new());
            }
            Action::Pass { duration_ms } => {
                thread::sleep(Duration::from_millis(*duration_ms));
                return Ok(Vec::new());
            }
        }
        let mut reply = self.read(step)?;
        if let Some(variable) = &step.save_as {
            let digits = || reply.as_integer().map(|number| number.to_string().into_bytes());
            let value = reply.as_bytes().map(<[u8]>::to_vec).or_else(digits);
            let value = value.with_context(|| format!("cannot save {reply}"))?;
            self.variables.insert(format!("${variable}").into_bytes(), value);
            reply.mask();
        }
        Ok(vec![reply])
    }

    fn client(&mut self, name: &str) -> io::Result<&mut Client> {
        Ok(match self.clients.entry(name.into()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Client::try_connect(self.server.address(), self.protocol)?)
            }
        })
    }

    fn send(&mut self, step: &Step, tokens: &[Token]) -> Result<()> {
        let resolve = |token: &Token| {
            self.variables.get(&token.bytes).filter(|_| token.bare).unwrap_or(&token.bytes).clone()
        };
        let mut bytes = Vec::new();
        Request { argv: tokens.iter().map(resolve).collect() }.encode(&mut bytes);
        self.write(step, &bytes)
    }

    fn write(&mut self, step: &Step, bytes: &[u8]) -> Result<()> {
        match self.client(&step.client)?.socket().write_all(bytes) {
            // The read that follows shows the server's last reply, or that it has gone.
            Err(error) if is_disconnect(&error) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    fn read(&mut self, step: &Step) -> Result<Reply> {
        match self.client(&step.client)?.try_read() {
            Err(error) if is_disconnect(&error) => {
                self.clients.remove(&step.client);
                Ok(Reply::Note("closed".into()))
            }
            outcome => Ok(outcome?),
        }
    }

    fn call_until(&mut self, step: &Step, tokens: &[Token], wanted: &str) -> Result<Vec<Reply>> {
        let mut last = Reply::Null;
        let outcome = poll(TIMEOUT, || {
            last = match self.send(step, tokens).and_then(|()| self.read(step)) {
                Ok(reply) => reply,
                Err(error) => return Some(Err(error)),
            };
            last.to_string().contains(wanted).then_some(Ok(()))
        });
        outcome.with_context(|| format!("the reply stayed {last}"))??;
        Ok(vec![last])
    }

    fn count(&mut self, field: &str) -> Result<u64> {
        Ok(self.client(OBSERVER)?.try_info("clients", field)?.parse()?)
    }

    fn await_count(&mut self, field: &str, wanted: u64) -> Result<()> {
        let reached = || self.count(field).map(|now| (now == wanted).then_some(())).transpose();
        poll(TIMEOUT, reached).with_context(|| format!("{field} never became {wanted}"))?
    }

    /// The commands appended to the AOF since the last call. Under `appendfsync always` they are
    /// in the file before their replies are sent.
    fn propagated(&mut self) -> Result<Vec<Reply>> {
        let path = self.server.folder().join("appendonlydir/appendonly.aof.1.incr.aof");
        let log = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let Some(mut unseen) = log.get(self.log_bytes_seen..) else { bail!("the AOF shrank") };
        self.log_bytes_seen = log.len();
        let mut commands = Vec::new();
        while !unseen.is_empty() {
            let mut command = Reply::read(&mut unseen)?;
            // The letter case of a name depends on who wrote it, and means nothing.
            if let Some(Reply::Bulk(name)) = command.items_mut().first_mut() {
                name.make_ascii_uppercase();
            }
            commands.push(command);
        }
        Ok(commands)
    }
}
