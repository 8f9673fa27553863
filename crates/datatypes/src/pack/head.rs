//! How one element is stored: a *head* of one byte, and the *body* that the head describes.
//!
//! | Head | Body |
//! |---|---|
//! | 0 to 119 | None: the head is the integer |
//! | 120 to 127 | A little-endian integer of 1 to 8 bytes |
//! | 128 to 238 | A string of 0 to 110 bytes |
//! | 239 to 254 | A string of up to 4095 bytes, between two copies of its length ÷ 16. The head has the remainder |
//! | 255 | Any string, between two copies of its length as a `u32` |
//!
//! The last two are *framed*. The size of any other body follows from its head alone.

use crate::listpack::Element;
use crate::memory::copy;

const LAST_BARE_INTEGER: u8 = 119;
const SHORT: u8 = 128;
const MEDIUM: u8 = 239;
const LONG: u8 = 255;

/// An element that is measured and ready to be written.
#[derive(Clone, Copy)]
pub(crate) struct Encoded<'a> {
    pub(crate) head: u8,
    /// The bytes of the body.
    pub(crate) size: usize,
    pub(super) element: Element<'a>,
}

impl<'a> Encoded<'a> {
    /// A string that spells an integer becomes that integer, so equal elements have equal bytes.
    #[inline(always)]
    pub(crate) fn new(element: impl Into<Element<'a>>) -> Self {
        match element.into() {
            Element::Bytes(bytes) => Self::verbatim(Element::parse(bytes)),
            integer => Self::verbatim(integer),
        }
    }

    /// A string stays one, whatever it spells.
    #[inline(always)]
    pub(crate) fn verbatim(element: Element<'a>) -> Self {
        let (head, size) = match element {
            Element::Integer(number) if number as u64 <= LAST_BARE_INTEGER.into() => {
                (number as u8, 0)
            }
            Element::Integer(number) => {
                let width = (72 - (number ^ number >> 63).leading_zeros()) / 8;
                (LAST_BARE_INTEGER + width as u8, width as usize)
            }
            Element::Bytes(text) => match text.len() {
                len if len < usize::from(MEDIUM - SHORT) => (SHORT + len as u8, len),
                len @ ..4096 => (MEDIUM + (len % 16) as u8, len + 2),
                len => (LONG, len + 8),
            },
        };
        Self { head, size, element }
    }

    /// Fills `body`, which has this element's size.
    #[inline(always)]
    pub(crate) fn write(&self, body: &mut [u8]) {
        match self.element {
            Element::Integer(number) => store(body, number as u64),
            Element::Bytes(text) if !is_framed(self.head) => copy(body, text),
            Element::Bytes(text) => {
                let frame = frame_size(self.head);
                let stored = if self.head == LONG { text.len() } else { text.len() / 16 };
                store(&mut body[..frame], stored as u64);
                body[frame..][..text.len()].copy_from_slice(text);
                store(&mut body[frame + text.len()..], stored as u64);
            }
        }
    }
}

#[inline(always)]
pub(super) const fn is_framed(head: u8) -> bool {
    head >= MEDIUM
}

#[inline]
fn frame_size(head: u8) -> usize {
    if head == LONG { 4 } else { 1 }
}

/// The size of each body that is not framed.
static PLAIN_SIZES: [u8; 256] = {
    let (mut sizes, mut head) = ([0; 256], 0);
    while head < MEDIUM {
        sizes[head as usize] =
            if head >= SHORT { head - SHORT } else { head.saturating_sub(LAST_BARE_INTEGER) };
        head += 1;
    }
    sizes
};

/// The total size of the bodies of `heads`, unless one is framed. Takes eight heads at a time.
#[inline]
pub(super) fn plain_sizes(heads: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xFF;
    const TOPS: u64 = ONES << 7;
    const EVEN_BYTES: u64 = u64::MAX / 0xFFFF * 0xFF;
    let (words, rest) = heads.as_chunks::<8>();
    // A head of zero has no body, so zeros can pad the last word.
    let last = match heads.last_chunk() {
        Some(&word) => u64::from_le_bytes(word) >> 8 >> (56 - 8 * rest.len()),
        None => load(rest, 0),
    };
    let (mut total, mut framed) = (0, 0);
    let mut add = |word: u64| {
        let (strings, low) = (word & TOPS, word & !TOPS);
        let at_least = |least: u8| (low + ONES * u64::from(SHORT - least)) & TOPS;
        let integers = at_least(LAST_BARE_INTEGER + 1) & !strings;
        let widths = (low & (ONES * 7)) + ONES;
        let sizes = low & (strings - (strings >> 7)) | widths & (integers - (integers >> 7));
        let pairs = (sizes & EVEN_BYTES) + (sizes >> 8 & EVEN_BYTES);
        total += (pairs.wrapping_mul(u64::MAX / 0xFFFF) >> 48) as usize;
        framed |= strings & at_least(MEDIUM - SHORT);
    };
    words.iter().for_each(|&word| add(u64::from_le_bytes(word)));
    add(last);
    (framed == 0).then_some(total)
}

#[cold]
fn framed_size(head: u8, frame: &[u8]) -> usize {
    match head {
        LONG => load(&frame[..4], 0) as usize + 8,
        _ => usize::from(frame[0]) * 16 + usize::from(head - MEDIUM) + 2,
    }
}

/// The size of the body that starts at `start`.
#[inline(always)]
pub(super) fn size_from(head: u8, bodies: &[u8], start: usize) -> usize {
    if is_framed(head) {
        return framed_size(head, &bodies[start..]);
    }
    PLAIN_SIZES[usize::from(head)].into()
}

/// The size of the body that ends at `end`.
#[inline(always)]
pub(super) fn size_to(head: u8, bodies: &[u8], end: usize) -> usize {
    if is_framed(head) {
        return framed_size(head, &bodies[end - frame_size(head)..]);
    }
    PLAIN_SIZES[usize::from(head)].into()
}

/// The element whose body of `size` bytes `bodies` starts with.
#[inline(always)]
pub(super) fn read(head: u8, bodies: &[u8], size: usize) -> Element<'_> {
    match head {
        SHORT..MEDIUM => Element::Bytes(&bodies[..size]),
        ..=LAST_BARE_INTEGER => Element::Integer(head.into()),
        MEDIUM.. => Element::Bytes(&bodies[frame_size(head)..size - frame_size(head)]),
        _ => {
            let unused_bits = 64 - 8 * size;
            Element::Integer((load(bodies, 0) as i64) << unused_bits >> unused_bits)
        }
    }
}

/// The eight bytes from `start` as a little-endian word, with zeros for those past the end.
#[inline(always)]
pub(super) fn load(bytes: &[u8], start: usize) -> u64 {
    let bytes = &bytes[start..];
    match bytes.first_chunk() {
        Some(&word) => u64::from_le_bytes(word),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// Fills `out`, of up to eight bytes, with the low bytes of `word`.
#[inline(always)]
pub(super) fn store(out: &mut [u8], mut word: u64) {
    for byte in out {
        *byte = word as u8;
        word >>= 8;
    }
}
