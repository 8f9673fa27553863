//! From bytes, which anyone may have sent, to a message.

use super::{
    Body, Claim, Extensions, Gossip, HEADER_BYTES, HOST_BYTES, Header, Kind, Marks, Message,
    Rumour, SIGNATURE, Scope, VERSION, extension,
};
use crate::node::{Flags, is_word};
use crate::{Address, NodeId, SlotSet, Transport, UnixMs};

/// More than a heartbeat takes with a rumour about each of 65,535 nodes.
const MAX_CONTROL_BYTES: usize = 8 << 20;

/// A host name or a name that is longer is taken as none.
const MAX_NAME_BYTES: usize = 255;

/// Why bytes are not a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("it does not speak the cluster bus protocol")]
    Signature,
    #[error("it speaks version {0} of the cluster bus protocol")]
    Version(u16),
    #[error("it announced a message of {0} bytes, which is over the limit")]
    Oversized(usize),
    #[error("a message's length does not fit its contents")]
    Length,
    #[error("a message has an invalid node id")]
    Id,
    #[error("a message has an invalid address")]
    Host,
    #[error("a message calls a node both a primary and a replica")]
    Role,
    #[error("its key exchange is malformed or out of turn")]
    Exchange,
    #[error("it has tried too many wrong passwords")]
    Guesses,
    #[error("it sent bytes that were not made with the link's key")]
    Forged,
}

/// The size that no frame of any kind exceeds.
pub(crate) fn max_frame_bytes(max_payload_bytes: usize) -> usize {
    max_payload_bytes.saturating_add(HEADER_BYTES + 16).max(MAX_CONTROL_BYTES)
}

/// The name that the message at the start of `input` is sent in, once that much has come.
pub(crate) fn sender(input: &[u8]) -> Option<&[u8]> {
    input.get(40..40 + NodeId::LEN)
}

/// The length of the message that `input` starts with, once enough of it has come to tell.
pub(crate) fn frame_len(
    input: &[u8],
    max_payload_bytes: usize,
) -> Result<Option<usize>, Malformed> {
    if !SIGNATURE.starts_with(&input[..input.len().min(SIGNATURE.len())]) {
        return Err(Malformed::Signature);
    }
    let Some(mut prefix) = input.get(4..14).map(Reader) else { return Ok(None) };
    let (length, version, _port, kind) =
        (prefix.u32()? as usize, prefix.u16()?, prefix.u16()?, prefix.u16()?);
    let limit = match Kind::numbered(kind) {
        Some(Kind::Publish | Kind::PublishShard | Kind::Module) => {
            max_payload_bytes.saturating_add(HEADER_BYTES + 16)
        }
        _ => MAX_CONTROL_BYTES,
    };
    match length {
        _ if version != VERSION => Err(Malformed::Version(version)),
        ..HEADER_BYTES => Err(Malformed::Length),
        _ if length > limit => Err(Malformed::Oversized(length)),
        _ => Ok(Some(length)),
    }
}

impl<'a> Message<'a> {
    /// `frame` is as long as [`frame_len`] said.
    pub(crate) fn decode(frame: &'a [u8], transport: Transport) -> Result<Self, Malformed> {
        let mut reader = Reader(frame);
        reader.take(10)?;
        let (port, number, rumours) = (reader.u16()?, reader.u16()?, reader.u16()?);
        let (current_epoch, epoch, offset) = (reader.u64()?, reader.u64()?, reader.u64()?);
        let (sender, slots) = (reader.id()?, SlotSet(*reader.array()?));
        let primary = match reader.array()? {
            id if *id == [0; NodeId::LEN] => None,
            id => Some(NodeId::parse(id).filter(|id| *id != sender).ok_or(Malformed::Id)?),
        };
        let (host, extensions) = (reader.host()?, reader.u16()?);
        reader.take(30)?;
        let [tcp_port, tls_port] = transport.own_first([port, reader.u16()?]);
        let address = Address { host, tcp_port, tls_port, bus_port: reader.u16()? };
        let flags = reader.flags()?;
        let &[state, marks, _, own_marks] = reader.array()?;
        let marks = Marks::from_bits_truncate(u16::from_le_bytes([marks, own_marks]));
        let is_up = state == 0;

        let body = match Kind::numbered(number) {
            Some(kind @ (Kind::Ping | Kind::Pong | Kind::Meet)) => {
                let rumours = (0..rumours).map(|_| reader.rumour(transport));
                let rumours = rumours.collect::<Result<_, _>>()?;
                let has_extensions = marks.contains(Marks::EXTENSIONS) && extensions > 0;
                let extensions = has_extensions.then(|| reader.extensions(extensions));
                Body::Heartbeat(kind, Gossip { rumours, extensions: extensions.transpose()? })
            }
            Some(Kind::Fail) => Body::Fail(reader.id()?),
            Some(Kind::Publish) => reader.publication(Scope::Cluster)?,
            Some(Kind::PublishShard) => reader.publication(Scope::Shard)?,
            Some(Kind::VoteRequest) => Body::VoteRequest,
            Some(Kind::Vote) => Body::Vote,
            Some(Kind::Update) => {
                let (epoch, owner) = (reader.u64()?, reader.id()?);
                Body::Update(owner, Box::new(Claim { epoch, slots: SlotSet(*reader.array()?) }))
            }
            Some(Kind::PauseRequest) => Body::PauseRequest,
            Some(Kind::Module) | None => Body::Other(number, std::mem::take(&mut reader.0)),
        };
        if !reader.0.is_empty() {
            return Err(Malformed::Length);
        }
        let claim = Claim { epoch, slots };
        let header =
            Header { sender, address, flags, primary, current_epoch, claim, offset, is_up, marks };
        Ok(Self { header, body })
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed::Length)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed::Length)?;
        self.0 = rest;
        Ok(array)
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn seconds(&mut self) -> Result<UnixMs, Malformed> {
        Ok(UnixMs::from(self.u32()?) * 1000)
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(NodeId::LEN)?).ok_or(Malformed::Id)
    }

    fn host(&mut self) -> Result<String, Malformed> {
        word(self.take(HOST_BYTES)?, HOST_BYTES - 1).ok_or(Malformed::Host)
    }

    fn flags(&mut self) -> Result<Flags, Malformed> {
        let flags = Flags::from_bits_truncate(self.u16()?);
        if flags.contains(Flags::ROLE) { Err(Malformed::Role) } else { Ok(flags) }
    }

    fn rumour(&mut self, transport: Transport) -> Result<Rumour, Malformed> {
        let (id, pinged, answered) = (self.id()?, self.seconds()?, self.seconds()?);
        let (host, port, bus_port) = (self.host()?, self.u16()?, self.u16()?);
        let flags = self.flags()?;
        let [tcp_port, tls_port] = transport.own_first([port, self.u16()?]);
        self.take(2)?;
        let address = Address { host, tcp_port, tls_port, bus_port };
        Ok(Rumour { id, address, flags, pinged, answered })
    }

    fn extensions(&mut self, count: u16) -> Result<Extensions, Malformed> {
        let mut found = Extensions::default();
        for _ in 0..count {
            let (length, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if length == 0 || length % 8 != 0 {
                return Err(Malformed::Length);
            }
            let mut data = Reader(self.take(length - 8)?);
            // Redis lets a node call itself anything, which is no reason to shut that node out.
            let name = || word(data.0, MAX_NAME_BYTES).unwrap_or_default();
            match kind {
                extension::HOSTNAME => found.hostname = name(),
                extension::NAME => found.name = name(),
                extension::ZONE => found.zone = name(),
                extension::FORGOTTEN => found.forgotten.push((data.id()?, data.u64()?)),
                extension::SHARD => found.shard = Some(data.id()?),
                extension::SECRET => found.secret = NodeId::parse(data.0).map(|_| data.0.into()),
                _ => {}
            }
        }
        Ok(found)
    }

    fn publication(&mut self, scope: Scope) -> Result<Body<'a>, Malformed> {
        let (channel, message) = (self.u32()? as usize, self.u32()? as usize);
        Ok(Body::Publish { scope, channel: self.take(channel)?, message: self.take(message)? })
    }
}

/// The text before the first zero, if it is a word of no more than `most` bytes.
fn word(padded: &[u8], most: usize) -> Option<String> {
    let text = str::from_utf8(padded.split(|&byte| byte == 0).next()?).ok()?;
    (text.len() <= most && is_word(text)).then(|| text.to_owned())
}
