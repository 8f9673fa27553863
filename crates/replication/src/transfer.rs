//! Finding the end of a snapshot in what a primary sends.

use bytes::Bytes;

use crate::Id;

/// A snapshot on its way in.
#[derive(Debug)]
pub(crate) struct Transfer {
    end: End,
    pub(crate) received_bytes: u64,
}

#[derive(Debug)]
enum End {
    Size(u64),
    /// The last bytes that have come are held back, since they may be the start of the mark.
    Mark {
        mark: [u8; Id::LEN],
        held: Bytes,
    },
}

impl Transfer {
    /// Reads the line before a snapshot: `$<size>` or `$EOF:<mark>`.
    pub(crate) fn announced_by(line: &[u8]) -> Option<Self> {
        let end = match line.strip_prefix(b"$")? {
            [b'E', b'O', b'F', b':', mark @ ..] => {
                End::Mark { mark: mark.try_into().ok()?, held: Bytes::new() }
            }
            size => End::Size(str::from_utf8(size).ok()?.parse().ok()?),
        };
        Some(Self { end, received_bytes: 0 })
    }

    pub(crate) fn size(&self) -> Option<u64> {
        match self.end {
            End::Size(size) => Some(size),
            End::Mark { .. } => None,
        }
    }

    /// Returns the part of `input` that is snapshot and, if that was the last, what follows it.
    pub(crate) fn split(&mut self, mut input: Bytes) -> (Bytes, Option<Bytes>) {
        let (snapshot, rest) = match &mut self.end {
            End::Size(size) => {
                let left = *size - self.received_bytes;
                let snapshot = input.split_to(left.min(input.len() as u64) as usize);
                let is_last = snapshot.len() as u64 == left;
                (snapshot, is_last.then_some(input))
            }
            End::Mark { mark, held } => {
                let mut input = Bytes::from([&held[..], &input[..]].concat());
                match memchr::memmem::find(&input, mark) {
                    Some(at) => (input.slice(..at), Some(input.slice(at + Id::LEN..))),
                    None => {
                        *held = input.split_off(input.len().saturating_sub(Id::LEN - 1));
                        (input, None)
                    }
                }
            }
        };
        self.received_bytes += snapshot.len() as u64;
        (snapshot, rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_is_found_however_the_bytes_are_cut() {
        let (snapshot, mark) = ("mmm snapshot ".repeat(9), "m".repeat(39) + "!");
        let sized = (format!("${}", snapshot.len()), format!("{snapshot}stream"));
        let marked = (format!("$EOF:{mark}"), format!("{snapshot}{mark}stream"));
        for (line, wire) in [sized, marked] {
            for step in 1..=wire.len() {
                let mut transfer = Transfer::announced_by(line.as_bytes()).unwrap();
                let (mut pieces, mut found) = (wire.as_bytes().chunks(step), Vec::new());
                let rest = pieces.find_map(|piece| {
                    let (snapshot, rest) = transfer.split(Bytes::copy_from_slice(piece));
                    found.extend(snapshot);
                    rest
                });
                let rest: Vec<u8> =
                    rest.unwrap().into_iter().chain(pieces.flatten().copied()).collect();
                assert_eq!((&found[..], &rest[..]), (snapshot.as_bytes(), &b"stream"[..]));
            }
        }
    }

    #[test]
    fn other_lines_announce_nothing() {
        for line in ["", "$", "$-1", "$EOF:short", "+OK", "$99999999999999999999"] {
            assert!(Transfer::announced_by(line.as_bytes()).is_none(), "{line}");
        }
    }
}
