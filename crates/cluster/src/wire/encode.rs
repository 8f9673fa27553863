//! From a message to its bytes.

use bytes::{BufMut, Bytes};

use super::{
    Body, Extensions, HEADER_BYTES, HOST_BYTES, Message, RUMOUR_BYTES, Rumour, SIGNATURE, VERSION,
    extension,
};
use crate::{Address, NodeId, Transport};

/// Where the header has the numbers that only the body tells.
const LENGTH_AT: usize = 4;
const RUMOURS_AT: usize = 14;
const EXTENSIONS_AT: usize = 2214;

impl Message<'_> {
    pub(crate) fn encode(&self, transport: Transport) -> Bytes {
        let mut out = Vec::with_capacity(HEADER_BYTES + self.body_bytes_hint());
        self.put_header(&mut out, transport);
        match &self.body {
            Body::Heartbeat(_, gossip) => {
                let rumours = &gossip.rumours[..gossip.rumours.len().min(u16::MAX.into())];
                rumours.iter().for_each(|rumour| put_rumour(&mut out, rumour, transport));
                (&mut out[RUMOURS_AT..]).put_u16(rumours.len() as u16);
                let count = gossip.extensions.as_ref().map_or(0, |it| put_extensions(&mut out, it));
                (&mut out[EXTENSIONS_AT..]).put_u16(count);
            }
            Body::Fail(id) => out.put_slice(id.as_ref()),
            Body::Publish { channel, message, .. } => {
                out.put_u32(channel.len() as u32);
                out.put_u32(message.len() as u32);
                out.put_slice(channel);
                out.put_slice(message);
            }
            Body::Update(owner, claim) => {
                out.put_u64(claim.epoch);
                out.put_slice(owner.as_ref());
                out.put_slice(&claim.slots.0);
            }
            Body::Other(_, bytes) => out.put_slice(bytes),
            Body::VoteRequest | Body::Vote | Body::PauseRequest => {}
        }
        let length = out.len() as u32;
        (&mut out[LENGTH_AT..]).put_u32(length);
        out.into()
    }

    fn body_bytes_hint(&self) -> usize {
        match &self.body {
            Body::Heartbeat(_, gossip) => (gossip.rumours.len() + 1) * RUMOUR_BYTES,
            Body::Publish { channel, message, .. } => 8 + channel.len() + message.len(),
            _ => 0,
        }
    }

    fn put_header(&self, out: &mut Vec<u8>, transport: Transport) {
        let header = &self.header;
        let [port, other_port] = client_ports(&header.address, transport);
        out.put_slice(SIGNATURE);
        out.put_u32(0);
        out.put_u16(VERSION);
        out.put_u16(port);
        out.put_u16(self.body.number());
        out.put_u16(0);
        out.put_u64(header.current_epoch);
        out.put_u64(header.claim.epoch);
        out.put_u64(header.offset);
        out.put_slice(header.sender.as_ref());
        out.put_slice(&header.claim.slots.0);
        out.put_slice(header.primary.as_ref().map_or(&[0; NodeId::LEN], NodeId::as_ref));
        put_host(out, &header.address.host);
        out.put_slice(&[0; 2 + 30]);
        out.put_u16(other_port);
        out.put_u16(header.address.bus_port);
        out.put_u16(header.flags.bits());
        let [marks, own_marks] = header.marks.bits().to_le_bytes();
        out.put_slice(&[u8::from(!header.is_up), marks, 0, own_marks]);
    }
}

fn client_ports(address: &Address, transport: Transport) -> [u16; 2] {
    transport.own_first([address.tcp_port, address.tls_port])
}

fn put_host(out: &mut Vec<u8>, host: &str) {
    let mut padded = [0; HOST_BYTES];
    let length = host.len().min(HOST_BYTES - 1);
    padded[..length].copy_from_slice(&host.as_bytes()[..length]);
    out.put_slice(&padded);
}

fn put_rumour(out: &mut Vec<u8>, rumour: &Rumour, transport: Transport) {
    let [port, other_port] = client_ports(&rumour.address, transport);
    out.put_slice(rumour.id.as_ref());
    out.put_u32((rumour.pinged / 1000) as u32);
    out.put_u32((rumour.answered / 1000) as u32);
    put_host(out, &rumour.address.host);
    for number in [port, rumour.address.bus_port, rumour.flags.bits(), other_port, 0] {
        out.put_u16(number);
    }
}

/// Returns how many it wrote.
fn put_extensions(out: &mut Vec<u8>, extensions: &Extensions) -> u16 {
    const MOST_FORGOTTEN: usize = 10_000;
    let mut count = 0;
    let mut put = |kind: u16, data: &[u8], tail: &[u8]| {
        let length = (8 + data.len() + tail.len()).next_multiple_of(8);
        let end = out.len() + length;
        out.put_u32(length as u32);
        out.put_u16(kind);
        out.put_u16(0);
        out.put_slice(data);
        out.put_slice(tail);
        out.resize(end, 0);
        count += 1;
    };
    for (kind, text) in [
        (extension::HOSTNAME, &extensions.hostname),
        (extension::NAME, &extensions.name),
        (extension::ZONE, &extensions.zone),
    ] {
        if !text.is_empty() {
            put(kind, text.as_bytes(), &[0]);
        }
    }
    for (id, seconds) in extensions.forgotten.iter().take(MOST_FORGOTTEN) {
        put(extension::FORGOTTEN, id.as_ref(), &seconds.to_be_bytes());
    }
    if let Some(shard) = extensions.shard {
        put(extension::SHARD, shard.as_ref(), &[]);
    }
    if let Some(secret) = &extensions.secret {
        put(extension::SECRET, secret.expose(), &[]);
    }
    count
}
