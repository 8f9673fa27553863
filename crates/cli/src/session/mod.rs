//! Runs a person's commands and prints their replies.
//!
//! The session watches for commands that change the connection (`SELECT`, `AUTH`, `HELLO`), so that
//! it can restore their effect on a new one. A command is never sent twice after a break, since the
//! server may have run it. Nor is a password, once the server has refused it.

use std::io::{self, Write};
use std::mem;

use anyhow::{Result, bail};
use ruddle_resp::{Protocol, Value};

use crate::connection::{Closed, Connection};
use crate::format::{Printer, Style};
use crate::options::Options;
use crate::target::{Address, Refused, Target};

#[cfg(test)]
mod tests;

/// Nodes that disagree about a slot could pass a client back and forth for ever.
const MAX_REDIRECTS: usize = 16;

/// Commands whose reply is a text for people, which is printed as it is.
const TEXT_COMMANDS: [&str; 16] = [
    "info",
    "lolwut",
    "client info",
    "client list",
    "cluster info",
    "cluster nodes",
    "debug client-eviction",
    "debug htstats",
    "debug htstats-key",
    "debug object",
    "latency doctor",
    "latency graph",
    "memory doctor",
    "memory malloc-stats",
    "proxy info",
    "sentinel debug",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Success,
    Error,
}

/// What a new connection could not restore.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Transaction {
    None,
    Watching,
    Queuing,
}

/// Whether the target's credentials may be sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Login {
    Usable,
    /// Nothing runs until the user logs in, so that nothing runs as the default user by surprise.
    Refused,
}

pub(crate) struct Session {
    target: Target,
    /// Those of the flags and the environment, which are meant for any server.
    given_credentials: Vec<Vec<u8>>,
    login: Login,
    /// The commands of the open transaction. Only those that change the connection are kept whole.
    queued: Vec<Vec<Vec<u8>>>,
    connection: Option<Connection>,
    transaction: Transaction,
    printer: Printer,
    follows_redirects: bool,
    shows_pushes: bool,
    errors_to_stderr: bool,
}

impl Session {
    pub(crate) fn new(target: Target, options: &Options) -> Self {
        let printer = Printer::new(&options.output);
        Self {
            given_credentials: target.credentials.clone(),
            target,
            login: Login::Usable,
            queued: Vec::new(),
            connection: None,
            transaction: Transaction::None,
            shows_pushes: options.output.show_pushes.unwrap_or(printer.style == Style::Human),
            printer,
            follows_redirects: options.follow_redirects,
            errors_to_stderr: options.stop_on_error,
        }
    }

    /// The text before the cursor, such as `127.0.0.1:6379[2](TX)> `.
    pub(crate) fn prompt(&self) -> String {
        if self.connection.is_none() {
            return "not connected> ".into();
        }
        let db = if self.target.db == 0 { String::new() } else { format!("[{}]", self.target.db) };
        let transaction = if self.is_queuing() { "(TX)" } else { "" };
        format!("{}{db}{transaction}> ", self.target.address)
    }

    /// Whether commands are being queued after `MULTI`.
    pub(crate) fn is_queuing(&self) -> bool {
        self.transaction == Transaction::Queuing
    }

    /// Leaves this server for one that the user names. A password typed for this one stays behind.
    pub(crate) fn connect_to(&mut self, address: Address) -> Result<()> {
        if address != self.target.address {
            self.target.credentials.clone_from(&self.given_credentials);
        }
        self.login = Login::Usable;
        self.move_to(address)
    }

    fn move_to(&mut self, address: Address) -> Result<()> {
        self.target.address = address;
        (self.connection, self.transaction) = (None, Transaction::None);
        self.connection().map(drop)
    }

    /// A live connection. One that the server has closed while idle is replaced.
    pub(crate) fn connection(&mut self) -> Result<&mut Connection> {
        let connection = match self.take_live_connection()? {
            Some(connection) => connection,
            None => self.connect(&self.target.clone())?,
        };
        Ok(self.connection.insert(connection))
    }

    fn take_live_connection(&mut self) -> Result<Option<Connection>> {
        let kept =
            self.connection.take().and_then(|mut it| it.read_available().is_ok().then_some(it));
        if kept.is_none() && self.transaction != Transaction::None {
            self.transaction = Transaction::None;
            bail!("The connection was lost, and the transaction with it");
        }
        Ok(kept)
    }

    fn connect(&mut self, target: &Target) -> Result<Connection> {
        if self.login == Login::Refused && !target.credentials.is_empty() {
            bail!("The password was refused. Log in with AUTH, or RESET to go on without one");
        }
        target.connect().inspect_err(|error| {
            if error.downcast_ref().is_some_and(Refused::is_auth_error) {
                self.login = Login::Refused;
            }
        })
    }

    /// Runs a command and notes its effect. If it needs a new connection, what it is about to replace
    /// is not restored first: the old password or database may be the very thing that is refused.
    fn execute(&mut self, name: &str, command: &[Vec<u8>]) -> Result<Value> {
        let is_login = matches!(name, "auth" | "reset") || hello_login(name, command).is_some();
        let mut is_partly_restored = false;
        if is_login || name == "select" {
            self.connection = self.take_live_connection()?;
            if self.connection.is_none() {
                let mut partial =
                    Target { db: 0, protocol: Protocol::Resp2, ..self.target.clone() };
                if is_login {
                    partial.credentials.clear();
                }
                (self.connection, is_partly_restored) = (Some(self.connect(&partial)?), true);
            }
        }
        let reply = self.exchange(name, command)?;
        self.observe(name, command, &reply);
        match &mut self.connection {
            _ if !is_partly_restored => {}
            Some(connection) if !matches!(reply, Value::Error(_)) => {
                self.target.select(connection)?
            }
            connection => *connection = None,
        }
        Ok(reply)
    }

    /// Runs a command and prints its reply. After `SUBSCRIBE` or `MONITOR` this goes on printing
    /// until the connection ends.
    pub(crate) fn run(&mut self, command: &[Vec<u8>]) -> Result<Answer> {
        let name = lower(command, 0);
        let reply = match self.execute(&name, command) {
            Ok(reply) => reply,
            Err(error) => {
                (self.connection, self.transaction) = (None, Transaction::None);
                let is_expected = name == "shutdown" && error.is::<Closed>();
                return if is_expected { Ok(Answer::Success) } else { Err(error) };
            }
        };
        if let Value::Error(text) = &reply {
            match self.errors_to_stderr {
                true => eprintln!("{}", String::from_utf8_lossy(text)),
                false => self.printer.print(&reply)?,
            }
            return Ok(Answer::Error);
        }

        let full_name = format!("{name} {}", lower(command, 1));
        if TEXT_COMMANDS.iter().any(|text| *text == name || *text == full_name) {
            self.printer.print_text(&reply)?;
            return Ok(Answer::Success);
        }
        let further_replies = match name.as_str() {
            _ if self.is_queuing() => 0,
            "subscribe" | "psubscribe" | "ssubscribe" | "monitor" => usize::MAX,
            "unsubscribe" | "punsubscribe" | "sunsubscribe" => command.len().saturating_sub(2),
            _ => 0,
        };
        if further_replies == usize::MAX && self.printer.style == Style::Human {
            writeln!(io::stdout(), "Reading messages... (press Ctrl-C to quit)")?;
        }
        self.printer.print(&reply)?;
        if let Some(connection) = &mut self.connection {
            for _ in 0..further_replies {
                self.printer.print(&connection.receive()?)?;
            }
        }
        Ok(Answer::Success)
    }

    /// The reply from whichever node owns the command's keys.
    fn exchange(&mut self, name: &str, command: &[Vec<u8>]) -> Result<Value> {
        for _ in 0..MAX_REDIRECTS {
            let reply = self.ask(name, command)?;
            // A transaction can't be carried to another node, so its redirects are shown as errors.
            let may_follow = self.follows_redirects && self.transaction == Transaction::None;
            let Some(redirect) = Redirect::of(&reply, &self.target.address).filter(|_| may_follow)
            else {
                return Ok(reply);
            };
            if self.printer.style == Style::Human {
                let Redirect { slot, address, .. } = &redirect;
                writeln!(io::stdout(), "-> Redirected to slot [{slot}] located at {address}")?;
            }
            self.move_to(redirect.address)?;
            if redirect.is_temporary {
                self.connection()?.query(&["ASKING"])?;
            }
        }
        bail!("Gave up after {MAX_REDIRECTS} redirects")
    }

    fn ask(&mut self, name: &str, command: &[Vec<u8>]) -> Result<Value> {
        let pushes = self.shows_pushes.then(|| self.printer.clone());
        let connection = self.connection()?;
        connection.send(command)?;
        loop {
            match connection.receive()? {
                // In RESP3 the subscription commands are answered by a push that bears their name.
                Value::Push(items) if items.first().and_then(Value::as_str) != Some(name) => {
                    pushes
                        .iter()
                        .try_for_each(|printer| printer.print(&Value::Push(items.clone())))?;
                }
                reply => return Ok(reply),
            }
        }
    }

    fn observe(&mut self, name: &str, command: &[Vec<u8>], reply: &Value) {
        let target = &mut self.target;
        match (name, self.transaction) {
            ("exec" | "discard", Transaction::Queuing) => {
                self.transaction = Transaction::None;
                let replies = reply.as_slice().unwrap_or_default();
                for (command, reply) in mem::take(&mut self.queued).iter().zip(replies) {
                    self.observe(&lower(command, 0), command, reply);
                }
            }
            _ if matches!(reply, Value::Error(_)) => {}
            ("reset", _) => {
                self.transaction = Transaction::None;
                (target.db, target.protocol) = (0, Protocol::Resp2);
                self.log_in(&[]);
            }
            ("select" | "auth" | "hello", Transaction::Queuing) => {
                self.queued.push(command.to_vec())
            }
            (_, Transaction::Queuing) => self.queued.push(Vec::new()),
            ("multi", _) => (self.transaction, self.queued) = (Transaction::Queuing, Vec::new()),
            ("watch", _) => self.transaction = Transaction::Watching,
            ("unwatch", _) => self.transaction = Transaction::None,
            ("select", _) => target.db = lower(command, 1).parse().unwrap_or(target.db),
            ("auth", _) => self.log_in(&command[1..]),
            ("hello", _) => {
                // Without a version it changes nothing.
                if command.len() > 1 {
                    let is_resp3 = matches!(reply, Value::Map(_));
                    target.protocol = if is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
                }
                hello_login(name, command).inspect(|credentials| self.log_in(credentials));
            }
            _ => {}
        }
    }

    fn log_in(&mut self, credentials: &[Vec<u8>]) {
        (self.target.credentials, self.login) = (credentials.to_vec(), Login::Usable);
    }
}

/// The user and password of a `HELLO` that has them.
fn hello_login<'a>(name: &str, command: &'a [Vec<u8>]) -> Option<&'a [Vec<u8>]> {
    let mut triples = command.windows(3).filter(|_| name == "hello");
    triples.find(|it| it[0].eq_ignore_ascii_case(b"auth")).map(|it| &it[1..])
}

/// An argument of a command in lower case, or nothing if it is absent or too long to be a name.
pub(crate) fn lower(command: &[Vec<u8>], index: usize) -> String {
    let argument = command.get(index).filter(|argument| argument.len() <= 64);
    argument.map(|argument| String::from_utf8_lossy(argument).to_lowercase()).unwrap_or_default()
}

struct Redirect {
    slot: u16,
    address: Address,
    /// `ASK` rather than `MOVED`.
    is_temporary: bool,
}

impl Redirect {
    fn of(reply: &Value, current: &Address) -> Option<Self> {
        let Value::Error(text) = reply else { return None };
        let fields: Vec<&str> = str::from_utf8(text).ok()?.split(' ').collect();
        let [kind @ ("MOVED" | "ASK"), slot, address] = fields[..] else { return None };
        let mut address = Address::parse(address)?;
        // A node that does not know its own address leaves the host out.
        if let (Address::Tcp { host, .. }, Address::Tcp { host: asked, .. }) =
            (&mut address, current)
            && host.is_empty()
        {
            host.clone_from(asked);
        }
        Some(Self { slot: slot.parse().ok()?, address, is_temporary: kind == "ASK" })
    }
}
