//! Settings whose value is several words.

use std::fmt;

use super::number::size;
use super::{Invalid, Rule, Shape, Value, join, words};

const MAX_BIND_ADDRESSES: usize = 16;

/// One address to listen on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address or host name; `*` is every IPv4 address and `::*` every IPv6 address.
    pub host: String,
    /// Written with a leading `-`: start even if the machine has no such address.
    pub optional: bool,
}

impl From<&str> for BindAddress {
    fn from(word: &str) -> Self {
        let host = word.strip_prefix('-');
        Self { host: host.unwrap_or(word).to_owned(), optional: host.is_some() }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

impl Value for Vec<BindAddress> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let text = str::from_utf8(text).map_err(|_| "argument must be valid UTF-8")?;
        if text.split_ascii_whitespace().count() > MAX_BIND_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        *self = text.split_ascii_whitespace().map(BindAddress::from).collect();
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self)
    }

    fn describe(&self, _: Rule) -> String {
        "addresses".into()
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

/// A snapshot is due once both this time has passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    /// Time since the last snapshot.
    pub after_secs: u64,
    /// Changes since the last snapshot.
    pub changes: u64,
}

impl Value for Vec<SavePoint> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let point = |pair: &[&[u8]]| match pair {
            [secs, changes] => Some(SavePoint {
                after_secs: unsigned(secs).filter(|&secs| secs > 0)?,
                changes: unsigned(changes)?,
            }),
            _ => None,
        };
        let points: Option<Self> = words(text).chunks(2).map(point).collect();
        *self = points.ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self.iter().flat_map(|point| [point.after_secs, point.changes]))
    }

    fn describe(&self, _: Rule) -> String {
        "pairs of seconds and changes".into()
    }

    fn shape(&self) -> Shape {
        Shape::Records(2)
    }
}

/// How much unsent output a client may have. A limit of zero is off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    /// The client is closed on reaching this.
    pub hard_bytes: u64,
    /// The client is closed after staying above this for `soft_secs`.
    pub soft_bytes: u64,
    /// How long the soft limit may be exceeded.
    pub soft_secs: u64,
}

/// The output limit of each class of client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    /// Ordinary clients, monitors included.
    pub normal: OutputLimit,
    /// Replicas.
    pub replica: OutputLimit,
    /// Clients with a subscription.
    pub pubsub: OutputLimit,
}

/// Classes that the text does not name keep their limits.
impl Value for OutputLimits {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let words = words(text);
        let (records, []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *self;
        for [class, hard, soft, secs] in records {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => {
                    return Err(
                        "Invalid client class specified in buffer limit configuration.".into()
                    );
                }
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_secs)) =
                (size(hard), size(soft), unsigned(secs))
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_secs };
        }
        *self = limits;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        let classes = [("normal", self.normal), ("slave", self.replica), ("pubsub", self.pubsub)];
        join(classes.map(|(class, limit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_secs)
        }))
    }

    fn describe(&self, _: Rule) -> String {
        "class, hard size, soft size, seconds".into()
    }

    fn shape(&self) -> Shape {
        Shape::Records(4)
    }
}

/// The server that a replica follows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrimaryAddress {
    /// An IP address or host name.
    pub host: String,
    /// Its TCP port.
    pub port: u16,
}

impl Value for Option<PrimaryAddress> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        *self = match words(text)[..] {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                let port = integer(port).and_then(|port| u16::try_from(port).ok());
                let host = String::from_utf8_lossy(host).into_owned();
                Some(PrimaryAddress { host, port: port.ok_or("Invalid master port")? })
            }
            _ => return Err("wrong number of arguments".into()),
        };
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self.iter().map(|primary| format!("{} {}", primary.host, primary.port)))
    }

    fn describe(&self, _: Rule) -> String {
        "host and port".into()
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

/// The percentiles of `latency-tracking-info-percentiles`.
impl Value for Vec<f64> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let number = |word: &&[u8]| str::from_utf8(word).ok()?.parse::<f64>().ok();
        let percentiles: Option<Self> = words(text).iter().map(number).collect();
        let percentiles =
            percentiles.ok_or("Invalid latency-tracking-info-percentiles parameters")?;
        if !percentiles.iter().all(|percentile| (0.0..=100.0).contains(percentile)) {
            return Err(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"
                    .into(),
            );
        }
        *self = percentiles;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self)
    }

    fn describe(&self, _: Rule) -> String {
        "numbers from 0 to 100".into()
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

/// The scores of `oom-score-adj-values`.
impl Value for [i64; 3] {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let words: [&[u8]; 3] = words(text).try_into().map_err(|_| "wrong number of arguments")?;
        let scores = words.map(|word| integer(word).filter(|score| (-2000..=2000).contains(score)));
        let [Some(primary), Some(replica), Some(child)] = scores else {
            return Err(
                "Invalid oom-score-adj-values, elements must be between -2000 and 2000.".into()
            );
        };
        *self = [primary, replica, child];
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self)
    }

    fn describe(&self, _: Rule) -> String {
        "three integers".into()
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

/// Plain words, such as the addresses of `rdma-bind`.
impl Value for Vec<String> {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        *self = words(text).iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect();
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        join(self)
    }

    fn describe(&self, _: Rule) -> String {
        "words".into()
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

/// In a value of several words, Redis also takes `+5` and `05`.
fn integer(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok()?.parse().ok()
}

fn unsigned(text: &[u8]) -> Option<u64> {
    integer(text)?.try_into().ok()
}
