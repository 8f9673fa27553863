//! The compact forms that Redis wrote before listpacks. They are only ever read.

use ruddle_datatypes::listpack::Element;

use crate::Cause;

const END: u8 = 0xff;
/// In place of a one-byte length: four bytes of length follow.
const LONG: u8 = 0xfe;

fn array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    match array(rest)? {
        [END] => None,
        [LONG] => Some(u32::from_le_bytes(array(rest)?) as usize),
        [short] => Some(short.into()),
    }
}

/// The elements of a ziplist.
///
/// ```text
/// | size: u32 | offset of the last: u32 | count: u16 | entries | 0xff |
/// entry: | size of the previous entry | encoding | contents |
/// ```
pub(crate) fn ziplist(bytes: &[u8]) -> Result<Vec<Element<'_>>, Cause> {
    parse_ziplist(bytes).ok_or(Cause::Malformed("a ziplist is damaged"))
}

fn parse_ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let rest = &mut &*bytes;
    let size = u32::from_le_bytes(array(rest)?);
    let last_offset = u32::from_le_bytes(array(rest)?);
    let count = u16::from_le_bytes(array(rest)?);
    let (mut elements, mut previous_size) = (Vec::new(), 0);
    while *rest != [END] {
        let before = rest.len();
        if length(rest)? != previous_size {
            return None;
        }
        elements.push(ziplist_element(rest)?);
        previous_size = before - rest.len();
    }
    let consistent = size as usize == bytes.len()
        && last_offset as usize == bytes.len() - 1 - previous_size
        && (count == u16::MAX || usize::from(count) == elements.len());
    consistent.then_some(elements)
}

fn ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [encoding] = array(rest)?;
    let len = match encoding {
        0x00..0x40 => encoding.into(),
        0x40..0x80 => u16::from_be_bytes([encoding & 0x3f, *rest.split_off_first()?]).into(),
        0x80..0xc0 => u32::from_be_bytes(array(rest)?) as usize,
        _ => return ziplist_integer(encoding, rest).map(Element::Integer),
    };
    rest.split_off(..len).map(Element::parse)
}

fn ziplist_integer(encoding: u8, rest: &mut &[u8]) -> Option<i64> {
    Some(match encoding {
        0xc0 => i16::from_le_bytes(array(rest)?).into(),
        0xd0 => i32::from_le_bytes(array(rest)?).into(),
        0xe0 => i64::from_le_bytes(array(rest)?),
        0xf0 => array(rest).map(|[a, b, c]| i32::from_le_bytes([0, a, b, c]) >> 8)?.into(),
        0xf1..=0xfd => (encoding - 0xf1).into(),
        0xfe => i8::from_le_bytes(array(rest)?).into(),
        _ => return None,
    })
}

/// The fields and values of a zipmap, in turn.
///
/// ```text
/// | count: u8 | pairs | 0xff |
/// pair: | length | field | length | unused: u8 | value | unused bytes |
/// ```
pub(crate) fn zipmap(bytes: &[u8]) -> Result<Vec<Element<'_>>, Cause> {
    parse_zipmap(bytes).ok_or(Cause::Malformed("a zipmap is damaged"))
}

fn parse_zipmap(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let rest = &mut bytes;
    let [count] = array(rest)?;
    let mut elements = Vec::new();
    while *rest != [END] {
        let len = length(rest)?;
        elements.push(Element::parse(rest.split_off(..len)?));
        let (len, [unused]) = (length(rest)?, array(rest)?);
        elements.push(Element::parse(rest.split_off(..len)?));
        rest.split_off(..usize::from(unused))?;
    }
    (count >= LONG || usize::from(count) * 2 == elements.len()).then_some(elements)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ZIPLIST: &[u8] = b"\x16\0\0\0\x10\0\0\0\x03\0\x00\x02hi\x04\xf6\x02\xf0\xfe\xff\xff\xff";
    const ZIPMAP: &[u8] = b"\x02\x01a\x02\x01bc_\x01d\x01\x007\xff";

    fn texts(elements: Vec<Element<'_>>) -> Vec<Vec<u8>> {
        elements.into_iter().map(|element| element.to_vec()).collect()
    }

    #[test]
    fn both_forms_are_read() {
        assert_eq!(texts(ziplist(ZIPLIST).unwrap()), [&b"hi"[..], b"5", b"-2"]);
        assert_eq!(texts(zipmap(ZIPMAP).unwrap()), [&b"a"[..], b"bc", b"d", b"7"]);
    }

    #[test]
    fn no_part_of_one_passes_for_a_whole() {
        assert!((0..ZIPLIST.len()).all(|len| ziplist(&ZIPLIST[..len]).is_err()));
        assert!((0..ZIPMAP.len()).all(|len| zipmap(&ZIPMAP[..len]).is_err()));
    }
}
