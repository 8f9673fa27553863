//! One direction of an encrypted link: ChaCha20-Poly1305 records, each holding one frame.
//!
//! ```text
//! | length of the rest: u32 | encrypted frame | tag: 16 |
//! ```
//!
//! The nonce is the record's number and is not sent, so a record that is repeated, dropped or out of
//! order fails like one that was changed.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use bytes::{BufMut, Bytes};

use crate::wire::Malformed;

const LENGTH_BYTES: usize = 4;
const TAG_BYTES: usize = 16;

pub(crate) struct Cipher {
    key: Box<LessSafeKey>,
    records: u64,
}

impl Cipher {
    /// `key` has 32 bytes, and must never be used for another direction or link.
    pub(super) fn new(key: &[u8]) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, key).expect("the key has 32 bytes");
        Self { key: Box::new(LessSafeKey::new(key)), records: 0 }
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; NONCE_LEN];
        (&mut nonce[..]).put_u64(self.records);
        self.records += 1;
        Nonce::assume_unique_for_key(nonce)
    }

    pub(super) fn encrypt(&mut self, frame: &[u8]) -> Bytes {
        let mut record = Vec::with_capacity(LENGTH_BYTES + frame.len() + TAG_BYTES);
        record.put_u32((frame.len() + TAG_BYTES) as u32);
        record.put_slice(frame);
        let (nonce, frame) = (self.next_nonce(), &mut record[LENGTH_BYTES..]);
        let tag = self.key.seal_in_place_separate_tag(nonce, Aad::empty(), frame);
        record.put_slice(tag.expect("a frame is far below the cipher's limit").as_ref());
        record.into()
    }

    /// Takes the first record off `input` if it is whole, and returns its frame.
    pub(crate) fn decrypt(
        &mut self,
        input: &mut &[u8],
        max_frame_bytes: usize,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        let Some((&length, mut rest)) = input.split_first_chunk() else { return Ok(None) };
        let length = u32::from_be_bytes(length) as usize;
        if length.saturating_sub(TAG_BYTES) > max_frame_bytes {
            return Err(Malformed::Oversized(length));
        }
        let Some(mut frame) = rest.split_off(..length).map(<[u8]>::to_vec) else { return Ok(None) };
        let nonce = self.next_nonce();
        self.key.open_in_place(nonce, Aad::empty(), &mut frame).map_err(|_| Malformed::Forged)?;
        frame.truncate(length - TAG_BYTES);
        *input = rest;
        Ok(Some(frame))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_opens_once_unchanged_and_in_its_turn() {
        let cipher = || Cipher::new(&[7; 32]);
        let mut sender = cipher();
        let [first, second] = [b"one", b"two"].map(|frame| sender.encrypt(frame));
        let mut changed = first.to_vec();
        changed[LENGTH_BYTES] ^= 1;
        for wrong in [&second[..], &changed, &[0; LENGTH_BYTES]] {
            assert_eq!(cipher().decrypt(&mut { wrong }, 3), Err(Malformed::Forged));
        }
        assert_eq!(cipher().decrypt(&mut &first[..4], 2), Err(Malformed::Oversized(19)));

        let mut receiver = cipher();
        assert_eq!(receiver.decrypt(&mut &first[..10], 3), Ok(None));
        assert_eq!(receiver.decrypt(&mut &first[..], 3), Ok(Some(b"one".to_vec())));
        assert_eq!(receiver.decrypt(&mut &first[..], 3), Err(Malformed::Forged));
    }
}
