//! Which server to talk to, and everything needed to get back to it after a redirect or a break.

use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use percent_encoding::percent_decode_str;
use ruddle_resp::{Protocol, Value};

use crate::connection::Connection;
use crate::options::Options;
use crate::tls::Connector;

const DEFAULT_HOST: &str = "127.0.0.1";
const DEFAULT_PORT: u16 = 6379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// Reads `host:port` as a cluster node writes it, where an IPv6 host may lack brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self::Tcp { host: host.trim_matches(['[', ']']).to_owned(), port: port.parse().ok()? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) address: Address,
    pub(crate) tls: Option<Connector>,
    pub(crate) connect_timeout: Option<Duration>,
    /// The arguments of `AUTH`, if any.
    pub(crate) credentials: Vec<Vec<u8>>,
    pub(crate) db: u32,
    pub(crate) protocol: Protocol,
}

impl Target {
    /// A flag wins over the same part of `-u`.
    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        let server = &options.server;
        let uri = server.uri.as_deref().map(Uri::parse).transpose()?.unwrap_or_default();
        let given = server.password.clone().map(OsStringExt::into_vec).or(uri.password);
        if given.is_some() && !server.no_auth_warning {
            eprintln!(
                "Warning: other users can glimpse a password in the arguments; set REDISCLI_AUTH."
            );
        }
        let password = if server.askpass {
            Some(
                rpassword::prompt_password("Password: ")
                    .context("Could not ask for a password")?
                    .into(),
            )
        } else {
            given.or_else(|| std::env::var_os("REDISCLI_AUTH").map(OsStringExt::into_vec))
        };
        let user = server.user.clone().map(String::into_bytes).or(uri.user);
        // `-a "$UNSET"` is no password. A user without one still has to log in, and any will do.
        let password = password.filter(|it| !it.is_empty()).or(user.is_some().then(Vec::new));

        let wants_resp3 = server.resp3 || (options.output.is_json() && !server.resp2);
        Ok(Self {
            address: server.socket.clone().map(Address::Unix).unwrap_or_else(|| Address::Tcp {
                host: server.host.clone().or(uri.host).unwrap_or_else(|| DEFAULT_HOST.into()),
                port: server.port.or(uri.port).unwrap_or(DEFAULT_PORT),
            }),
            tls: (options.tls.enabled || uri.tls)
                .then(|| Connector::new(&options.tls))
                .transpose()?,
            connect_timeout: server.connect_timeout.filter(|timeout| !timeout.is_zero()),
            credentials: user.into_iter().chain(password).collect(),
            db: server.db.or(uri.db).unwrap_or(0),
            protocol: if wants_resp3 { Protocol::Resp3 } else { Protocol::Resp2 },
        })
    }

    /// Connects, logs in, and selects the database and protocol. Any of these failing is an error,
    /// so that no command runs as the wrong user or in the wrong database.
    pub(crate) fn connect(&self) -> Result<Connection> {
        let mut connection = Connection::open(self)
            .with_context(|| format!("Could not connect to {}", self.address))?;
        // The kernel accepts connections even for a server that hangs.
        connection.set_timeout(self.connect_timeout)?;
        if !self.credentials.is_empty() {
            send_setup_command(&mut connection, "AUTH", &self.credentials)?;
        }
        self.select(&mut connection)?;
        connection.set_timeout(None)?;
        Ok(connection)
    }

    /// Selects the database and protocol on a new connection that has logged in.
    pub(crate) fn select(&self, connection: &mut Connection) -> Result<()> {
        if self.db != 0 {
            send_setup_command(connection, "SELECT", &[self.db.to_string().into()])?;
        }
        if self.protocol == Protocol::Resp3 {
            send_setup_command(connection, "HELLO", &["3".into()])?;
        }
        Ok(())
    }
}

/// The server has refused one of the commands that set a connection up.
#[derive(Debug, thiserror::Error)]
#[error("{command} failed: {reply}")]
pub(crate) struct Refused {
    command: &'static str,
    reply: String,
}

impl Refused {
    /// Whether the fault is in the credentials, and not in a passing state such as a full server.
    pub(crate) fn is_auth_error(&self) -> bool {
        self.command == "AUTH"
            && (self.reply.starts_with("WRONGPASS") || self.reply.contains("password"))
            && !self.reply.starts_with("DENIED")
    }
}

fn send_setup_command(
    connection: &mut Connection,
    command: &'static str,
    arguments: &[Vec<u8>],
) -> Result<()> {
    match connection.call(&[&[command.as_bytes().to_vec()], arguments].concat())? {
        Value::Error(text) => {
            bail!(Refused { command, reply: String::from_utf8_lossy(&text).into() })
        }
        _ => Ok(()),
    }
}

#[derive(Debug, Default, PartialEq)]
struct Uri {
    tls: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    host: Option<String>,
    port: Option<u16>,
    db: Option<u32>,
}

impl Uri {
    /// Not a general URL parser's job: `redis://secret@host` gives a password, not a user. Messages
    /// quote nothing, as any part of a mistyped URI may be the password.
    fn parse(text: &str) -> Result<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => bail!("The URI must start with redis:// or rediss://"),
        };
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (authority, db) = place.split_once('/').unwrap_or((place, ""));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port),
            _ => (authority, ""),
        };
        fn given(part: &str) -> Option<&str> {
            (!part.is_empty()).then_some(part)
        }
        Ok(Self {
            tls,
            user: given(user).map(|user| percent_decode_str(user).collect()),
            password: given(password).map(|password| percent_decode_str(password).collect()),
            host: given(host.trim_matches(['[', ']'])).map(str::to_owned),
            port: given(port).map(str::parse).transpose().context("The URI's port is not valid")?,
            db: given(db).map(str::parse).transpose().context("The URI's database is not valid")?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_uri_is_taken_apart() {
        let whole = Uri {
            tls: true,
            user: Some("me".into()),
            password: Some("p@ss:/".into()),
            host: Some("::1".into()),
            port: Some(7000),
            db: Some(2),
        };
        assert_eq!(Uri::parse("rediss://me:p%40ss:/@[::1]:7000/2").unwrap(), whole);
        let bare = Uri { password: Some("pw".into()), host: Some("::1".into()), ..Uri::default() };
        assert_eq!(Uri::parse("redis://pw@[::1]/").unwrap(), bare);
        assert_eq!(Uri::parse("redis://:pw@[::1]").unwrap(), bare);
        for faulty in ["host:1", "http://host", "redis://host:port", "redis://host/one"] {
            assert!(Uri::parse(faulty).is_err(), "{faulty}");
        }
    }
}
