//! Runs a person's commands and prints their replies.
//!
//! The session watches for commands that change the connection (`SELECT`, `AUTH`, `HELLO`), so that
//! it can restore their effect on a new one. A command is never sent twice after a break, since the
//! server may have run it.

use std::io::{self, Write};

use anyhow::{Result, bail};
use ruddle_resp::{Protocol, Value};

use crate::connection::{Closed, Connection};
use crate::format::{Printer, Style};
use crate::options::Options;
use crate::target::{Address, Target};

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

pub(crate) struct Session {
    target: Target,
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
            target,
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

    /// Leaves this server for another.
    pub(crate) fn move_to(&mut self, address: Address) -> Result<()> {
        self.target.address = address;
        (self.connection, self.transaction) = (None, Transaction::None);
        self.connection().map(drop)
    }

    /// A live connection. One that the server has closed while idle is replaced.
    pub(crate) fn connection(&mut self) -> Result<&mut Connection> {
        let kept = self.connection.take().and_then(|mut it| it.take_in().is_ok().then_some(it));
        let connection = match kept {
            Some(connection) => connection,
            None if self.transaction == Transaction::None => self.target.connect()?,
            None => {
                self.transaction = Transaction::None;
                bail!("The connection was lost, and the transaction with it");
            }
        };
        Ok(self.connection.insert(connection))
    }

    /// Runs a command and prints its reply. After `SUBSCRIBE` or `MONITOR` this goes on printing
    /// until the connection ends.
    pub(crate) fn run(&mut self, command: &[Vec<u8>]) -> Result<Answer> {
        let name = lower(command, 0);
        let reply = match self.exchange(&name, command) {
            Ok(reply) => reply,
            Err(error) => {
                (self.connection, self.transaction) = (None, Transaction::None);
                let is_expected = name == "shutdown" && error.is::<Closed>();
                return if is_expected { Ok(Answer::Success) } else { Err(error) };
            }
        };
        self.observe(&name, command, &reply);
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
            ("exec" | "discard", Transaction::Queuing) => self.transaction = Transaction::None,
            _ if matches!(reply, Value::Error(_)) => {}
            ("reset", _) => {
                self.transaction = Transaction::None;
                (target.db, target.protocol) = (0, Protocol::Resp2);
                target.credentials.clear();
            }
            (_, Transaction::Queuing) => {}
            ("multi", _) => self.transaction = Transaction::Queuing,
            ("watch", _) => self.transaction = Transaction::Watching,
            ("unwatch", _) => self.transaction = Transaction::None,
            ("select", _) => target.db = lower(command, 1).parse().unwrap_or(target.db),
            ("auth", _) => target.credentials = command[1..].to_vec(),
            ("hello", _) => {
                let is_resp3 = matches!(reply, Value::Map(_));
                target.protocol = if is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
                if let Some(login) =
                    command.windows(3).find(|it| it[0].eq_ignore_ascii_case(b"auth"))
                {
                    target.credentials = login[1..].to_vec();
                }
            }
            _ => {}
        }
    }
}

/// A word of a command in lower case, or nothing if it is absent or too long to be a name.
pub(crate) fn lower(command: &[Vec<u8>], index: usize) -> String {
    let word = command.get(index).filter(|word| word.len() <= 64);
    word.map(|word| String::from_utf8_lossy(word).to_lowercase()).unwrap_or_default()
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
        let words: Vec<&str> = str::from_utf8(text).ok()?.split(' ').collect();
        let [kind @ ("MOVED" | "ASK"), slot, address] = words[..] else { return None };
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
