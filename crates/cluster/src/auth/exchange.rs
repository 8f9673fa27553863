//! The key exchange by which the two ends of a link show that they have the same password.
//!
//! It is SPAKE2, so nothing on the wire helps to guess the password offline, even to one who takes
//! part: an exchange tests one guess.
//!
//! ```text
//! dialler                                     listener
//!           <- Invite                         optional: "I have a password"
//!           Hello(rank, share) ->             for the listener's present password, or a former one
//!           <- Offer(share, proof)            or NoOffer, if it has none of that rank
//!           Confirm(proof, node dialled) ->   the dialler encrypts what follows
//!           <- Done                           the listener encrypts what follows
//! ```
//!
//! These frames travel like messages, between them, so a link in use gets its first key or a new one
//! without losing any. A frame is `| "Xkey" | kind: u8 | length of the body: u16 | body |`.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::hmac;
use bytes::{BufMut, Bytes};
use spake2::{Ed25519Group, Identity, Spake2};

use super::cipher::Cipher;
use crate::wire::Malformed;
use crate::{Direction, NodeId};

const SIGNATURE: &[u8; 4] = b"Xkey";
const PREFIX_BYTES: usize = SIGNATURE.len() + 3;
const SHARE_BYTES: usize = 33;
const PROOF_BYTES: usize = 32;
const MAX_BODY_BYTES: usize = PROOF_BYTES + NodeId::LEN;

/// The present password and the former ones that a node may hold.
pub(super) const MOST_PASSWORDS: usize = 4;

/// What the nodes of a cluster share.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Arc<[u8]>);

impl From<&[u8]> for Password {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Password {
    pub(crate) fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Password(..)")
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Frame<'a> {
    Invite,
    Hello(u8, &'a [u8]),
    Offer(&'a [u8], &'a [u8]),
    NoOffer,
    /// With the node that was dialled, unless only its address is known.
    Confirm(&'a [u8], Option<NodeId>),
    Done,
}

impl<'a> Frame<'a> {
    /// Whether `input` is the start of such a frame rather than of a message.
    pub(crate) fn starts(input: &[u8]) -> bool {
        input.first() == SIGNATURE.first()
    }

    /// Takes the first frame off `input`, if it is whole.
    pub(crate) fn take(input: &mut &'a [u8]) -> Result<Option<Self>, Malformed> {
        let Some((prefix, mut rest)) = input.split_first_chunk::<PREFIX_BYTES>() else {
            return Ok(None);
        };
        let &[ref signature @ .., kind, high, low] = prefix;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if signature != SIGNATURE {
            return Err(Malformed::Signature);
        } else if length > MAX_BODY_BYTES {
            return Err(Malformed::Oversized(length));
        }
        let Some(body) = rest.split_off(..length) else { return Ok(None) };
        *input = rest;
        Self::decode(kind, body).map(Some).ok_or(Malformed::Exchange)
    }

    fn decode(kind: u8, body: &'a [u8]) -> Option<Self> {
        match (kind, body) {
            (0, []) => Some(Self::Invite),
            (1, [rank, share @ ..]) => Some(Self::Hello(*rank, share)),
            (2, []) => Some(Self::NoOffer),
            (2, _) => {
                body.split_at_checked(SHARE_BYTES).map(|(share, proof)| Self::Offer(share, proof))
            }
            (3, _) => match body.split_at_checked(PROOF_BYTES)? {
                (proof, []) => Some(Self::Confirm(proof, None)),
                (proof, id) => Some(Self::Confirm(proof, Some(NodeId::parse(id)?))),
            },
            (4, []) => Some(Self::Done),
            _ => None,
        }
    }

    pub(super) fn encode(self) -> Bytes {
        let (kind, head, tail): (u8, &[u8], &[u8]) = match &self {
            Self::Invite => (0, &[], &[]),
            Self::Hello(rank, share) => (1, std::slice::from_ref(rank), share),
            Self::Offer(share, proof) => (2, share, proof),
            Self::NoOffer => (2, &[], &[]),
            Self::Confirm(proof, dialled) => (3, proof, id_bytes(dialled)),
            Self::Done => (4, &[], &[]),
        };
        let mut out = SIGNATURE.to_vec();
        out.put_u8(kind);
        out.put_u16((head.len() + tail.len()) as u16);
        out.put_slice(head);
        out.put_slice(tail);
        out.into()
    }
}

fn id_bytes(id: &Option<NodeId>) -> &[u8] {
    id.as_ref().map_or(&[], NodeId::as_ref)
}

/// Starts the side of SPAKE2 that belongs to this end of the link, and returns its share.
fn start(password: &Password, end: Direction) -> (Spake2<Ed25519Group>, Vec<u8>) {
    let password = spake2::Password::new(&*password.0);
    let dialler = Identity::new(b"ruddle cluster bus dialler");
    let listener = Identity::new(b"ruddle cluster bus listener");
    match end {
        Direction::Outbound => Spake2::start_a(&password, &dialler, &listener),
        Direction::Inbound => Spake2::start_b(&password, &dialler, &listener),
    }
}

/// What the dialler keeps until it has an offer.
pub(super) struct Hello {
    pub(super) rank: u8,
    password: Password,
    state: Spake2<Ed25519Group>,
}

impl Hello {
    /// Also returns the frame to send.
    pub(super) fn new(password: &Password, rank: u8) -> (Self, Bytes) {
        let (state, share) = start(password, Direction::Outbound);
        (Self { rank, password: password.clone(), state }, Frame::Hello(rank, &share).encode())
    }

    /// The shared secret, if the offer was made with the same password.
    pub(super) fn accept(self, share: &[u8], proof: &[u8]) -> Option<Secret> {
        let secret = Secret::new(self.password, self.state, share).ok()?;
        hmac::verify(&secret.key, Secret::OFFER, proof).is_ok().then_some(secret)
    }
}

/// What an exchange yields. Each proof and cipher key is an HMAC of its own label under it.
pub(super) struct Secret {
    pub(super) password: Password,
    key: hmac::Key,
}

impl Secret {
    const OFFER: &[u8] = b"offer";

    fn new(
        password: Password,
        state: Spake2<Ed25519Group>,
        share: &[u8],
    ) -> Result<Self, Malformed> {
        let key = state.finish(share).map_err(|_| Malformed::Exchange)?;
        Ok(Self { password, key: hmac::Key::new(hmac::HMAC_SHA256, &key) })
    }

    /// The listener's side. Also returns the frame that answers the dialler's `share`.
    pub(super) fn offer(password: &Password, share: &[u8]) -> Result<(Self, Bytes), Malformed> {
        let (state, own_share) = start(password, Direction::Inbound);
        let secret = Self::new(password.clone(), state, share)?;
        let frame =
            Frame::Offer(&own_share, hmac::sign(&secret.key, Self::OFFER).as_ref()).encode();
        Ok((secret, frame))
    }

    fn confirmation_label(dialled: Option<NodeId>) -> Vec<u8> {
        [b"confirm", id_bytes(&dialled)].concat()
    }

    pub(super) fn confirmation(&self, dialled: Option<NodeId>) -> Bytes {
        let proof = hmac::sign(&self.key, &Self::confirmation_label(dialled));
        Frame::Confirm(proof.as_ref(), dialled).encode()
    }

    pub(super) fn check_confirmation(
        &self,
        proof: &[u8],
        dialled: Option<NodeId>,
    ) -> Result<(), Malformed> {
        hmac::verify(&self.key, &Self::confirmation_label(dialled), proof)
            .map_err(|_| Malformed::Forged)
    }

    /// The cipher for what this end of the link sends.
    pub(super) fn cipher_from(&self, end: Direction) -> Cipher {
        let label = match end {
            Direction::Outbound => "from the dialler",
            Direction::Inbound => "from the listener",
        };
        Cipher::new(hmac::sign(&self.key, label.as_bytes()).as_ref())
    }
}
