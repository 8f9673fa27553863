//! Where a member is reached.

use std::fmt;

/// A host and its client port.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// An IP address or a name.
    pub host: String,
    /// The TCP port.
    pub port: u16,
}

impl Address {
    /// Reads `host:port` or `[IPv6]:port`. A host that could add a field to INFO is none.
    #[must_use]
    pub fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(host);
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
        let port = port.parse().ok().filter(|&port| port != 0)?;
        ((1..=255).contains(&host.len()) && host.bytes().all(is_plain))
            .then(|| Self { host: host.to_ascii_lowercase(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn only_a_plain_host_with_a_port_is_an_address() {
        for text in ["a.example:1", "10.0.0.1:6379", "[::1]:6379"] {
            assert_eq!(Address::parse(text).unwrap().to_string(), text);
        }
        for text in ["a", ":1", "a:0", "a:65536", "a,b:1", "a b:1", "a\n:1"] {
            assert_eq!(Address::parse(text), None, "{text:?}");
        }
    }
}
