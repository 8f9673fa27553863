//! What the user sets: for the sentinel, for each group, and the protocol's own timings.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::address::is_host;
use crate::link::Login;
use crate::{Environment, Error, Millis};

/// The options of the sentinel as a whole.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Options {
    pub(crate) resolve_hostnames: bool,
    pub(crate) announce_hostnames: bool,
    pub(crate) announce_ip: Option<String>,
    pub(crate) announce_port: Option<u16>,
    pub(crate) sentinel_user: Option<Vec<u8>>,
    pub(crate) sentinel_pass: Option<Vec<u8>>,
    /// The opposite of `deny-scripts-reconfig`, which only the file can set.
    pub(crate) may_set_scripts: bool,
}

impl Options {
    /// The names and values of those that `SENTINEL CONFIG` reaches.
    pub fn list(&self) -> [(&'static str, Vec<u8>); 6] {
        let switch = |is_on| if is_on { "yes" } else { "no" }.into();
        [
            ("resolve-hostnames", switch(self.resolve_hostnames)),
            ("announce-hostnames", switch(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone().unwrap_or_default().into()),
            ("announce-port", self.announce_port.unwrap_or(0).to_string().into()),
            ("sentinel-user", self.sentinel_user.clone().unwrap_or_default()),
            ("sentinel-pass", self.sentinel_pass.clone().unwrap_or_default()),
        ]
    }

    /// Sets one of the [`list`](Self::list), or returns `None` if it does not take this value.
    #[must_use]
    pub fn set(&mut self, name: &str, value: &[u8]) -> Option<()> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = switch(value)?,
            "announce-hostnames" => self.announce_hostnames = switch(value)?,
            "announce-ip" if value.is_empty() => self.announce_ip = None,
            "announce-ip" => {
                self.announce_ip = Some(parse(value).filter(|it: &String| is_host(it))?)
            }
            "announce-port" => self.announce_port = Some(parse(value)?).filter(|port| *port != 0),
            "sentinel-user" => self.sentinel_user = unless_empty(value),
            "sentinel-pass" => self.sentinel_pass = unless_empty(value),
            _ => return None,
        }
        Some(())
    }
}

pub(crate) struct GroupOptions {
    pub(crate) quorum: usize,
    pub(crate) down_after: Millis,
    pub(crate) failover_timeout: Millis,
    /// How long a restarted primary may load before it counts as down; 0 is for ever.
    pub(crate) reboot_down_after: Millis,
    pub(crate) parallel_syncs: usize,
    pub(crate) notification_script: Option<String>,
    pub(crate) reconfig_script: Option<String>,
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
    /// What the servers call a command, by its usual name in capitals.
    pub(crate) renamed: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl GroupOptions {
    pub(crate) fn new(quorum: usize, timings: &Timings) -> Self {
        Self {
            quorum,
            down_after: timings.default_down_after,
            failover_timeout: timings.default_failover_timeout,
            reboot_down_after: 0,
            parallel_syncs: 1,
            notification_script: None,
            reconfig_script: None,
            user: None,
            password: None,
            renamed: BTreeMap::new(),
        }
    }

    pub(crate) fn command(&self, name: &'static str) -> &[u8] {
        self.renamed.get(name.as_bytes()).map_or(name.as_bytes(), Vec::as_slice)
    }

    pub(crate) fn login(&self) -> Login<'_> {
        Login { user: self.user.as_deref(), password: self.password.as_deref() }
    }

    pub(crate) fn ping_period(&self, timings: &Timings) -> Millis {
        self.down_after.min(timings.ping_period)
    }

    /// Sets the option that `words` begin with, and returns how many of them that took.
    pub(crate) fn set(
        &mut self,
        words: &[&[u8]],
        environment: &dyn Environment,
    ) -> Result<usize, Error> {
        let option = text(words.first().copied().unwrap_or_default());
        let unknown = || Error::UnknownOption { command: "SET", option: option.clone() };
        let value = *words.get(1).ok_or_else(unknown)?;
        let bad =
            |value| Error::BadValue { command: "SET", option: option.clone(), value: text(value) };
        let number = |least| at_least(least, value).ok_or_else(|| bad(value));
        let script = |kind| match str::from_utf8(value) {
            Ok("") => Ok(None),
            Ok(path) if environment.is_executable(path) => Ok(Some(path.into())),
            _ => Err(Error::NotExecutable(kind)),
        };
        match option.to_ascii_lowercase().as_str() {
            "quorum" => self.quorum = number(1)? as usize,
            "down-after-milliseconds" => self.down_after = number(1)?,
            "failover-timeout" => self.failover_timeout = number(1)?,
            "master-reboot-down-after-period" => self.reboot_down_after = number(0)?,
            "parallel-syncs" => self.parallel_syncs = number(1)? as usize,
            "notification-script" => self.notification_script = script("Notification")?,
            "client-reconfig-script" => self.reconfig_script = script("Client reconfiguration")?,
            "auth-user" => self.user = unless_empty(value),
            "auth-pass" => self.password = unless_empty(value),
            "rename-command" => {
                let new = *words.get(2).ok_or_else(unknown)?;
                if value.is_empty() || new.is_empty() {
                    return Err(bad(b""));
                } else if value.eq_ignore_ascii_case(new) {
                    self.renamed.remove(&value.to_ascii_uppercase());
                } else {
                    self.renamed.insert(value.to_ascii_uppercase(), new.into());
                }
                return Ok(3);
            }
            _ => return Err(unknown()),
        }
        Ok(2)
    }
}

macro_rules! timings {
    ($($field:ident: $name:literal = $default:literal,)*) => {
        /// The protocol's periods and timeouts, which `SENTINEL DEBUG` changes for tests.
        #[derive(Clone, Debug)]
        pub struct Timings {
            $(pub(crate) $field: Millis,)*
        }

        impl Default for Timings {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Timings {
            /// Their names and values.
            pub fn list(&self) -> Vec<(&'static str, Millis)> {
                vec![$(($name, self.$field),)*]
            }

            fn named(&mut self, name: &[u8]) -> Option<&mut Millis> {
                match str::from_utf8(&name.to_ascii_uppercase()) {
                    $(Ok($name) => Some(&mut self.$field),)*
                    _ => None,
                }
            }
        }
    };
}

timings! {
    info_period: "INFO-PERIOD" = 10_000,
    ping_period: "PING-PERIOD" = 1000,
    ask_period: "ASK-PERIOD" = 1000,
    publish_period: "PUBLISH-PERIOD" = 2000,
    default_down_after: "DEFAULT-DOWN-AFTER" = 30_000,
    default_failover_timeout: "DEFAULT-FAILOVER-TIMEOUT" = 180_000,
    tilt_trigger: "TILT-TRIGGER" = 2000,
    tilt_period: "TILT-PERIOD" = 30_000,
    reconf_timeout: "SLAVE-RECONF-TIMEOUT" = 10_000,
    min_link_reconnect: "MIN-LINK-RECONNECT-PERIOD" = 15_000,
    election_timeout: "ELECTION-TIMEOUT" = 10_000,
    script_max_runtime: "SCRIPT-MAX-RUNTIME" = 60_000,
    script_retry_delay: "SCRIPT-RETRY-DELAY" = 30_000,
}

impl Timings {
    /// Takes names and values in turn, up to the first fault.
    pub fn set(&mut self, words: &[&[u8]]) -> Result<(), Error> {
        for pair in words.chunks(2) {
            let (command, option) = ("DEBUG", text(pair[0]));
            let (Some(timing), Some(value)) = (self.named(pair[0]), pair.get(1)) else {
                return Err(Error::UnknownOption { command, option });
            };
            *timing = at_least(1, value).ok_or_else(|| Error::BadValue {
                command,
                option,
                value: text(value),
            })?;
        }
        Ok(())
    }
}

pub(crate) fn parse<T: FromStr>(word: &[u8]) -> Option<T> {
    str::from_utf8(word).ok()?.parse().ok()
}

/// A number that also fits a signed integer, as which it is reported.
pub(crate) fn at_least(least: i64, word: &[u8]) -> Option<u64> {
    parse(word).filter(|number| *number >= least).map(i64::unsigned_abs)
}

pub(crate) fn switch(word: &[u8]) -> Option<bool> {
    match word.to_ascii_lowercase().as_slice() {
        b"yes" => Some(true),
        b"no" => Some(false),
        _ => None,
    }
}

/// A user's word as one line of text.
pub(crate) fn text(word: &[u8]) -> String {
    String::from_utf8_lossy(word).replace(char::is_control, " ")
}

fn unless_empty(word: &[u8]) -> Option<Vec<u8>> {
    (!word.is_empty()).then(|| word.into())
}
