//! Where an instance is. One instance may go by a name in one place and by its IP address in another.

use std::collections::HashMap;
use std::net::IpAddr;

use crate::local::Local;
use crate::{Error, Millis};

/// How long the answer to a lookup is kept, so that a slow name server stalls a sentinel seldom.
const LOOKUP_KEPT_MS: Millis = 10_000;
const MAX_LOOKUPS_KEPT: usize = 1024;
const MAX_HOST_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    /// As it was given. Links dial this, so they follow a name that moves.
    pub(crate) host: String,
    /// What `host` last stood for.
    pub(crate) ip: Option<IpAddr>,
    pub(crate) port: u16,
}

pub(crate) type Lookups = HashMap<String, (Option<IpAddr>, Millis)>;

impl Address {
    /// An address that is not looked up, or `None` if `host` cannot be one.
    pub(crate) fn unresolved(host: &str, port: u16) -> Option<Self> {
        is_host(host).then(|| Self { host: host.into(), ip: host.parse().ok(), port })
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.is_spelled(&other.host, other.port)
            || (self.port == other.port && self.ip.is_some() && self.ip == other.ip)
    }

    /// A link has reached it at `ip`. A name may have come to stand for another address.
    pub(crate) fn reached_at(&mut self, ip: IpAddr) {
        if self.host.parse::<IpAddr>().is_err() {
            self.ip = Some(ip);
        }
    }

    /// Whether this is the place, as far as can be told without a lookup.
    pub(crate) fn is_spelled(&self, host: &str, port: u16) -> bool {
        self.port == port
            && (self.host.eq_ignore_ascii_case(host)
                || self.ip.is_some_and(|ip| host.parse() == Ok(ip)))
    }
}

/// Whether the text is fit to be a host in a hello, an event or a file.
pub(crate) fn is_host(text: &str) -> bool {
    (1..=MAX_HOST_BYTES).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte))
}

impl Local {
    pub(crate) fn resolve(&mut self, host: &str, port: u16) -> Result<Address, Error> {
        let mut address = Address::unresolved(host, port).ok_or(Error::BadHost)?;
        address.ip = Some(address.ip.or_else(|| self.look_up(host)).ok_or(Error::BadHost)?);
        if port == 0 { Err(Error::BadPort) } else { Ok(address) }
    }

    /// Like [`resolve`](Self::resolve), but takes a name that stands for nothing just now, as a stopped
    /// container's does. Its links go on dialling the name.
    pub(crate) fn resolve_later(&mut self, host: &str, port: u16) -> Result<Address, Error> {
        self.resolve(host, port).or_else(|error| match Address::unresolved(host, port) {
            Some(_) if port == 0 && self.options.resolve_hostnames => Err(Error::BadPort),
            Some(address) if self.options.resolve_hostnames => Ok(address),
            _ => Err(error),
        })
    }

    /// Whether `host` and `port` are a way to write `address`.
    pub(crate) fn denotes(&mut self, host: &str, port: u16, address: &Address) -> bool {
        address.is_spelled(host, port)
            || (address.port == port
                && self.resolve(host, port).is_ok_and(|other| other.is_same(address)))
    }

    /// The host as clients, servers and other sentinels are told it.
    pub(crate) fn announced(&self, address: &Address) -> String {
        match address.ip {
            Some(ip) if !self.options.announce_hostnames => ip.to_string(),
            _ => address.host.clone(),
        }
    }

    /// `host port`, as in events.
    pub(crate) fn spell(&self, address: &Address) -> String {
        format!("{} {}", self.announced(address), address.port)
    }

    /// `host:port`, which is a replica's name.
    pub(crate) fn name_of(&self, address: &Address) -> String {
        match self.announced(address) {
            host if host.contains(':') => format!("[{host}]:{}", address.port),
            host => format!("{host}:{}", address.port),
        }
    }

    fn look_up(&mut self, name: &str) -> Option<IpAddr> {
        if !self.options.resolve_hostnames {
            return None;
        }
        let now = self.now;
        self.lookups.retain(|_, (_, at)| now - *at < LOOKUP_KEPT_MS);
        if let Some(&(ip, _)) = self.lookups.get(name) {
            return ip;
        }
        let ip = self.environment.resolve(name);
        if ip.is_none() {
            self.warn(format!("cannot resolve the host name {name}"));
        }
        if self.lookups.len() < MAX_LOOKUPS_KEPT {
            self.lookups.insert(name.into(), (ip, now));
        }
        ip
    }
}
