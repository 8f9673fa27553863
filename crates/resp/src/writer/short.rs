//! Writing a short string with moves of fixed sizes.
//!
//! Most elements of most replies are a few dozen bytes at most. For those, calling `memcpy` and
//! checking for room once for each part cost more than the copying.

pub(super) const MOST_BYTES: usize = 32;
/// No less than `$32\r\n`, the string and its line end.
pub(super) const ROOM_BYTES: usize = 48;

/// `value` has at most [`MOST_BYTES`].
#[inline(always)]
pub(super) fn bulk(output: &mut Vec<u8>, value: &[u8]) {
    let (start, len) = (output.len(), value.len());
    output.extend_from_slice(&[0; ROOM_BYTES]);
    let room = &mut output[start..][..ROOM_BYTES];
    let digit = |value: usize| b'0' + value as u8;
    let header_len = if len < 10 {
        room[..4].copy_from_slice(&[b'$', digit(len), b'\r', b'\n']);
        4
    } else {
        room[..5].copy_from_slice(&[b'$', digit(len / 10), digit(len % 10), b'\r', b'\n']);
        5
    };
    let body = &mut room[header_len..];
    match len {
        16.. => copy_ends::<16>(body, value),
        8.. => copy_ends::<8>(body, value),
        4.. => copy_ends::<4>(body, value),
        2.. => copy_ends::<2>(body, value),
        1 => body[0] = value[0],
        0 => {}
    }
    body[len..len + 2].copy_from_slice(b"\r\n");
    output.truncate(start + header_len + len + 2);
}

/// Copies the first `N` bytes and the last `N`, which together are all of `from`.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    let last = from.len() - N;
    to[..N].copy_from_slice(&from[..N]);
    to[last..last + N].copy_from_slice(&from[last..last + N]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_is_written_as_a_long_string_is() {
        let text: Vec<u8> = (1..=MOST_BYTES as u8).collect();
        let (mut short, mut plain) = (Vec::new(), Vec::new());
        for len in 0..=MOST_BYTES {
            bulk(&mut short, &text[..len]);
            crate::encode::bulk(&mut plain, &text[..len]);
        }
        assert_eq!(short, plain);
    }
}
