//! The flags. They are spelled as `redis-cli` spells them, so `-h` is the host.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ArgAction, ArgGroup, Args, Parser};
use ruddle_resp::split_args;

use crate::format::Style;
use crate::modes::{cluster, take_over};

const EXAMPLES: &str = "\
Examples:
  ruddle-cli                                  a prompt; type \"help\" there
  ruddle-cli -u redis://me:pw@db:6379/2 get k
  ruddle-cli -x set page < index.html
  ruddle-cli -r 10 -i 1 llen jobs
  ruddle-cli --eval release.lua lock , token
  ruddle-cli --scan --pattern 'user:*'
  ruddle-cli --top
  ruddle-cli -h new --take-over old:6379 --dry-run
  ruddle-cli --cluster check db:7000

The exit status is 1 if the server can't be reached or any reply is an error.";

/// A client for Ruddle, Redis and Valkey.
#[derive(Parser)]
#[command(version, disable_help_flag = true, disable_version_flag = true)]
#[command(group = ArgGroup::new("changes").args(["delete_pattern", "take_over"]))]
#[command(args_override_self = true, after_help = EXAMPLES)]
pub(crate) struct Options {
    /// The command to run; without one, commands come from a prompt or standard input
    #[arg(trailing_var_arg = true)]
    pub(crate) command: Vec<OsString>,
    /// Print this help
    #[arg(long, action = ArgAction::Help)]
    help: (),
    /// Print the version
    #[arg(short = 'v', long, action = ArgAction::Version)]
    version: (),
    /// Print the completions for a shell
    #[arg(long, value_name = "SHELL", exclusive = true)]
    pub(crate) completions: Option<clap_complete::Shell>,
    /// Run the command this many times; -1 for ever
    #[arg(short = 'r', value_name = "TIMES", allow_negative_numbers = true)]
    pub(crate) repeat: Option<i64>,
    /// Pause between repeats, samples or each hundred scans
    #[arg(short = 'i', value_name = "SECONDS", value_parser = seconds)]
    pub(crate) interval: Option<Duration>,
    /// Take the last argument from standard input
    #[arg(short = 'x')]
    pub(crate) last_from_stdin: bool,
    /// Replace the argument TAG with standard input
    #[arg(short = 'X', value_name = "TAG", conflicts_with = "last_from_stdin")]
    pub(crate) tag_from_stdin: Option<OsString>,
    /// Undo quotes and escapes, such as "\x00", in the arguments
    #[arg(long)]
    pub(crate) quoted_input: bool,
    /// Follow a cluster's MOVED and ASK redirects
    #[arg(short = 'c')]
    pub(crate) follow_redirects: bool,
    /// Stop at the first error reply, and print it on standard error
    #[arg(short = 'e')]
    pub(crate) stop_on_error: bool,

    #[command(flatten, next_help_heading = "Server")]
    pub(crate) server: Server,
    #[command(flatten, next_help_heading = "TLS")]
    pub(crate) tls: Tls,
    #[command(flatten, next_help_heading = "Output")]
    pub(crate) output: Output,
    #[command(flatten, next_help_heading = "Modes")]
    pub(crate) mode: Mode,

    /// Scan only the keys that match
    #[arg(long, value_name = "GLOB", default_value = "*", help_heading = "Modes")]
    pub(crate) pattern: OsString,
    /// How many keys to ask for in each scan
    #[arg(long, default_value_t = 1000, help_heading = "Modes")]
    pub(crate) count: u32,
    /// Keep to the node that is named, and leave out the rest of its cluster
    #[arg(long, help_heading = "Modes")]
    pub(crate) this_node: bool,
    /// Stop after the count of --delete-pattern, or the report of --take-over
    #[arg(long, requires = "changes", help_heading = "Modes")]
    pub(crate) dry_run: bool,
    /// Do not ask before --delete-pattern or --take-over goes on
    #[arg(long, requires = "changes", help_heading = "Modes")]
    pub(crate) yes: bool,
    /// As --memkeys, sampling this many elements of each value; 0 for all
    #[arg(long, value_name = "N", help_heading = "Modes")]
    pub(crate) memkeys_samples: Option<u32>,
    /// Give up --pipe when the server is silent for this long; 0 for never
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    #[arg(help_heading = "Modes")]
    pub(crate) pipe_timeout: Duration,

    #[command(flatten, next_help_heading = "With --cluster")]
    pub(crate) cluster_flags: cluster::Flags,
    #[command(flatten, next_help_heading = "With --take-over")]
    pub(crate) take_over_flags: take_over::Flags,
}

#[derive(Args)]
pub(crate) struct Server {
    /// Its host [default: 127.0.0.1]
    #[arg(short = 'h')]
    pub(crate) host: Option<String>,
    /// Its port [default: 6379]
    #[arg(short = 'p')]
    pub(crate) port: Option<u16>,
    /// Its Unix socket, in place of host and port
    #[arg(short = 's')]
    pub(crate) socket: Option<PathBuf>,
    /// redis://[[USER:]PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS
    #[arg(short = 'u')]
    pub(crate) uri: Option<String>,
    /// The password; REDISCLI_AUTH keeps it out of the process list
    #[arg(short = 'a', long = "pass", allow_hyphen_values = true)]
    pub(crate) password: Option<OsString>,
    /// The ACL user
    #[arg(long)]
    pub(crate) user: Option<String>,
    /// Ask for the password at the terminal
    #[arg(long)]
    pub(crate) askpass: bool,
    /// Do not warn about a password among the arguments
    #[arg(long)]
    pub(crate) no_auth_warning: bool,
    /// The database [default: 0]
    #[arg(short = 'n')]
    pub(crate) db: Option<u32>,
    /// Give up connecting after this long
    #[arg(short = 't', value_name = "SECONDS", value_parser = seconds)]
    pub(crate) connect_timeout: Option<Duration>,
    /// Speak RESP2, the default except with --json
    #[arg(short = '2', overrides_with = "resp3")]
    pub(crate) resp2: bool,
    /// Speak RESP3
    #[arg(short = '3')]
    pub(crate) resp3: bool,
}

#[derive(Args)]
pub(crate) struct Tls {
    /// Connect with TLS
    #[arg(long = "tls")]
    pub(crate) enabled: bool,
    /// Trust the authorities in this PEM file rather than the system's
    #[arg(long, value_name = "FILE")]
    pub(crate) cacert: Option<PathBuf>,
    /// Trust the authorities in this directory rather than the system's
    #[arg(long, value_name = "DIR")]
    pub(crate) cacertdir: Option<PathBuf>,
    /// The client's certificate, as PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    pub(crate) cert: Option<PathBuf>,
    /// The client's private key, as PEM; RUDDLE_CLI_KEY_PASS may hold its passphrase
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub(crate) key: Option<PathBuf>,
    /// The name to ask for, which the server's certificate must then bear
    #[arg(long, value_name = "HOST")]
    pub(crate) sni: Option<String>,
    /// Accept any certificate
    #[arg(long)]
    pub(crate) insecure: bool,
    /// The ciphers allowed in TLS 1.2, as an OpenSSL cipher list
    #[arg(long, value_name = "LIST")]
    pub(crate) tls_ciphers: Option<String>,
    /// The cipher suites allowed in TLS 1.3, separated by colons
    #[arg(long, value_name = "LIST")]
    pub(crate) tls_ciphersuites: Option<String>,
}

#[derive(Args)]
pub(crate) struct Output {
    /// Bare values, the default in a pipe
    #[arg(long, overrides_with_all = ["no_raw", "csv", "json", "quoted_json"])]
    raw: bool,
    /// Numbered and quoted values, the default at a terminal
    #[arg(long, overrides_with_all = ["csv", "json", "quoted_json"])]
    no_raw: bool,
    /// One line of comma-separated values for each reply
    #[arg(long, overrides_with_all = ["json", "quoted_json"])]
    csv: bool,
    /// One line of JSON for each reply
    #[arg(long, overrides_with = "quoted_json")]
    json: bool,
    /// As --json, with bytes outside ASCII written as \xHH
    #[arg(long)]
    quoted_json: bool,
    /// What separates raw elements [default: \n]
    #[arg(short = 'd', value_name = "TEXT")]
    pub(crate) element_end: Option<String>,
    /// What ends a raw reply [default: \n]
    #[arg(short = 'D', value_name = "TEXT")]
    pub(crate) reply_end: Option<String>,
    /// Print RESP3 pushes, such as invalidations [default: yes at a terminal]
    #[arg(long, value_name = "yes|no", hide_possible_values = true)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) show_pushes: Option<bool>,
}

impl Output {
    pub(crate) fn is_json(&self) -> bool {
        self.json || self.quoted_json
    }

    pub(crate) fn style(&self) -> Style {
        match self {
            Self { csv: true, .. } => Style::Csv,
            Self { json: true, .. } => Style::Json,
            Self { quoted_json: true, .. } => Style::QuotedJson,
            Self { no_raw: true, .. } => Style::Human,
            Self { raw: false, .. } if io::stdout().is_terminal() => Style::Human,
            _ => Style::Raw,
        }
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub(crate) struct Mode {
    /// Run a Lua script; the arguments are its keys, a comma, then its other arguments
    #[arg(long, value_name = "FILE")]
    pub(crate) eval: Option<PathBuf>,
    /// Send the requests on standard input without waiting for each reply
    #[arg(long, conflicts_with = "command")]
    pub(crate) pipe: bool,
    /// List keys
    #[arg(long, conflicts_with = "command")]
    pub(crate) scan: bool,
    /// Sum up keys and memory by prefix, and find the largest keys
    #[arg(long, conflicts_with = "command")]
    pub(crate) prefixes: bool,
    /// Count the keys that match, ask, and delete them
    #[arg(long, value_name = "GLOB", conflicts_with_all = ["command", "pattern"])]
    pub(crate) delete_pattern: Option<OsString>,
    /// Save a dump of the server; - for standard output
    #[arg(long, value_name = "FILE", conflicts_with = "command")]
    pub(crate) rdb: Option<PathBuf>,
    /// As --rdb, with the functions and no keys
    #[arg(long, value_name = "FILE", conflicts_with = "command")]
    pub(crate) functions_rdb: Option<PathBuf>,
    /// Find the keys with the most elements
    #[arg(long, conflicts_with = "command")]
    pub(crate) bigkeys: bool,
    /// Find the keys that take the most memory
    #[arg(long, conflicts_with = "command")]
    pub(crate) memkeys: bool,
    /// Find the keys used most: over one interval, or by the counters of an LFU policy
    #[arg(long, conflicts_with = "command")]
    pub(crate) hotkeys: bool,
    /// Move the live Redis or Valkey at this address to the empty Ruddle of -h and -p
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["command", "pattern"])]
    pub(crate) take_over: Option<String>,
    /// Watch throughput, latency, memory, replication, commands, keys and clients
    #[arg(long, conflicts_with = "command")]
    pub(crate) top: bool,
    /// Print keys, memory, clients and requests every second
    #[arg(long, conflicts_with = "command")]
    pub(crate) stat: bool,
    /// Time PING without end, or for one interval in a pipe
    #[arg(long, conflicts_with = "command")]
    pub(crate) latency: bool,
    /// As --latency, with a new line every 15 seconds
    #[arg(long, conflicts_with = "command")]
    pub(crate) latency_history: bool,
    /// Manage a cluster: create, check, info, fix, reshard, rebalance, add-node, del-node, call,
    /// backup or help
    #[arg(long, num_args = 1.., value_names = ["COMMAND", "ARGUMENT"])]
    #[arg(allow_negative_numbers = true)]
    pub(crate) cluster: Vec<OsString>,
}

impl Options {
    /// The bytes that an argument stands for.
    pub(crate) fn bytes_of(&self, argument: &OsStr) -> Result<Vec<u8>> {
        if !self.quoted_input {
            return Ok(argument.as_bytes().to_vec());
        }
        match split_args(argument.as_bytes()).as_deref() {
            Ok([unquoted]) => Ok(unquoted.clone()),
            _ => bail!("With --quoted-input, each argument must be one quoted word"),
        }
    }

    /// One item for each repeat that `-r` asks for, or for `default` repeats without it.
    pub(crate) fn rounds(&self, default: i64) -> std::ops::Range<u64> {
        0..u64::try_from(self.repeat.unwrap_or(default)).unwrap_or(u64::MAX)
    }
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    duration.ok_or("expected seconds, such as 2 or 0.1")
}
