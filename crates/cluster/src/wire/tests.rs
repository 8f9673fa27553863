use fastrand::Rng;

use super::*;
use crate::{Slot, Transport};

const SENDER: &[u8; 40] = b"f00188e78dd1164e73e5865b693d3e3d7fe07fa2";
const OTHER: &[u8; 40] = b"64ae0f0a491a13a3aedb8f9f2413910e207c5e51";
const SHARD: &[u8; 40] = b"f8900c59db76f9c9ab41b28bbfabb21fc7b7b2c6";

fn id(text: &[u8]) -> NodeId {
    NodeId::parse(text).unwrap()
}

/// A ping as Redis 8.2 sent it, without its last extension.
fn redis_ping(length: u16, extensions: u8) -> Vec<u8> {
    let parts: &[&[u8]] = &[
        b"RCmb\0\0",
        &length.to_be_bytes(),
        b"\0\x01\x1c\xe8\0\0\0\x01\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0",
        SENDER,
        &[0xff; 2048],
        &[0; 40 + 46],
        &[0, extensions],
        &[0; 32],
        b"\x43\xf8\0\x11\0\x04\0\0",
        OTHER,
        b"\0\0\0\0\x6b\x28\xf1\x11127.0.0.1",
        &[0; 37],
        b"\x1c\xe9\x43\xf9\x04\x01\0\0\0\0",
        b"\0\0\0\x18\0\0\0\0a.example\0\0\0\0\0\0\0",
        b"\0\0\0\x10\0\x01\0\0alpha\0\0\0",
        b"\0\0\0\x30\0\x03\0\0",
        SHARD,
    ];
    parts.concat()
}

fn ping() -> Message<'static> {
    let address = |host: &str, port| Address {
        host: host.into(),
        tcp_port: port,
        tls_port: 0,
        bus_port: port + 10_000,
    };
    let header = Header {
        sender: id(SENDER),
        address: address("", 7400),
        flags: Flags::MYSELF | Flags::PRIMARY,
        primary: None,
        current_epoch: 2,
        claim: Claim { epoch: 1, slots: (0..Slot::COUNT).filter_map(Slot::new).collect() },
        offset: 0,
        is_up: true,
        marks: Marks::EXTENSIONS,
    };
    let rumour = Rumour {
        id: id(OTHER),
        address: address("127.0.0.1", 7401),
        flags: Flags::PRIMARY | Flags::EXTENSIONS,
        pinged: 0,
        answered: 0x6b28_f111 * 1000,
    };
    let extensions = Some(Extensions {
        hostname: "a.example".into(),
        name: "alpha".into(),
        zone: String::new(),
        forgotten: Vec::new(),
        shard: Some(id(SHARD)),
        secret: None,
    });
    Message {
        header,
        body: Body::Heartbeat(Kind::Ping, Gossip { rumours: vec![rumour], extensions }),
    }
}

fn samples() -> Vec<Message<'static>> {
    let Message { mut header, body } = ping();
    (header.primary, header.address.tls_port) = (Some(id(OTHER)), 6380);
    let extensions = Some(Extensions {
        forgotten: vec![(id(OTHER), 59)],
        zone: "eu-1a".into(),
        ..Extensions::default()
    });
    let bodies = [
        body,
        Body::Heartbeat(Kind::Meet, Gossip::default()),
        Body::Heartbeat(Kind::Pong, Gossip { rumours: Vec::new(), extensions }),
        Body::Fail(id(OTHER)),
        Body::Publish { scope: Scope::Cluster, channel: b"news", message: b"" },
        Body::Publish { scope: Scope::Shard, channel: b"", message: b"\0\xff" },
        Body::VoteRequest,
        Body::Vote,
        Body::Update(id(OTHER), Box::new(header.claim.clone())),
        Body::PauseRequest,
        Body::Other(77, b"later"),
    ];
    bodies.into_iter().map(|body| Message { header: header.clone(), body }).collect()
}

#[test]
fn a_ping_has_the_bytes_that_redis_sends() {
    assert_eq!(ping().encode(Transport::Tcp), redis_ping(2448, 3));
}

#[test]
fn the_secret_of_redis_8_is_read() {
    let frame = [&redis_ping(2496, 4)[..], b"\0\0\0\x30\0\x04\0\0", &[b'7'; 40]].concat();
    assert_eq!(frame_len(&frame, 0), Ok(Some(frame.len())));
    let mut expected = ping();
    let Body::Heartbeat(_, gossip) = &mut expected.body else { unreachable!() };
    gossip.extensions.as_mut().unwrap().secret = Some([b'7'; 40][..].into());
    assert_eq!(Message::decode(&frame, Transport::Tcp), Ok(expected));
}

#[test]
fn every_message_survives_either_transport() {
    for message in samples() {
        for transport in [Transport::Tcp, Transport::Tls] {
            let frame = message.encode(transport);
            assert_eq!(frame_len(&frame, 100), Ok(Some(frame.len())));
            assert_eq!(Message::decode(&frame, transport).as_ref(), Ok(&message));
        }
    }
}

#[test]
fn a_bad_start_is_refused_before_the_rest_arrives() {
    let start = |length: u32, kind: Kind| {
        [&b"RCmb"[..], &length.to_be_bytes(), &[0, 1, 0, 0, 0, kind as u8]].concat()
    };
    assert_eq!(frame_len(b"RC", 0), Ok(None));
    assert_eq!(frame_len(b"*", 0), Err(Malformed::Signature));
    assert_eq!(frame_len(&start(100, Kind::Ping), 0), Err(Malformed::Length));
    assert_eq!(frame_len(&start(1 << 24, Kind::Ping), 1 << 25), Err(Malformed::Oversized(1 << 24)));
    assert_eq!(frame_len(&start(1 << 24, Kind::Publish), 1 << 25), Ok(Some(1 << 24)));
    assert_eq!(frame_len(&start(1 << 24, Kind::Publish), 99), Err(Malformed::Oversized(1 << 24)));
}

#[test]
fn an_address_that_would_break_a_line_is_refused() {
    let mut message = ping();
    message.header.address.host = "1.2.3.4\nvars".into();
    assert_eq!(
        Message::decode(&message.encode(Transport::Tcp), Transport::Tcp),
        Err(Malformed::Host)
    );
}

#[test]
fn a_node_with_both_roles_is_refused() {
    let [mut of_itself, mut of_another] = [ping(), ping()];
    of_itself.header.flags |= Flags::REPLICA;
    let Body::Heartbeat(_, gossip) = &mut of_another.body else { unreachable!() };
    gossip.rumours[0].flags |= Flags::REPLICA;
    for message in [of_itself, of_another] {
        let frame = message.encode(Transport::Tcp);
        assert_eq!(Message::decode(&frame, Transport::Tcp), Err(Malformed::Role));
    }
}

#[test]
fn damage_is_refused_or_gives_a_message_that_can_be_sent_again() {
    let mut rng = Rng::with_seed(1);
    let frames: Vec<_> = samples().iter().map(|message| message.encode(Transport::Tcp)).collect();
    for _ in 0..20_000 {
        let mut frame = frames[rng.usize(..frames.len())].to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = if rng.bool() { rng.usize(..80) } else { rng.usize(2128..frame.len()) };
            frame[at] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
        }
        frame.truncate(frame.len() - rng.usize(..2) * rng.usize(..100));
        if let Ok(message) = Message::decode(&frame, Transport::Tcp) {
            let again = message.encode(Transport::Tcp);
            assert_eq!(Message::decode(&again, Transport::Tcp).unwrap().header, message.header);
        }
    }
}
