//! Requests with numbers in them.
//!
//! Every number has a fixed width, so a batch is encoded once and only its digits are rewritten.

use std::io;
use std::str::FromStr;

const DIGITS: usize = 12;

/// The numbers below 10,000, four digits each.
static QUADS: [[u8; 4]; 10_000] = {
    let (mut quads, mut n) = ([[b'0'; 4]; 10_000], 0);
    while n < quads.len() {
        quads[n][0] += (n / 1000) as u8;
        quads[n][1] += (n / 100 % 10) as u8;
        quads[n][2] += (n / 10 % 10) as u8;
        quads[n][3] += (n % 10) as u8;
        n += 1;
    }
    quads
};

/// One command, or several joined by ` ; `, with words parted by spaces and these fields:
///
/// | Field | Stands for |
/// |---|---|
/// | `{rand}` | 12 digits, uniform below the load's number of keys: `key:{rand}` is 16 bytes |
/// | `{rand%N}` | The same below `N` |
/// | `{seq}`, `{seq/N}`, `{seq%N}` | How many times the template was sent before, divided by or modulo `N` |
/// | `{same}` | The number before this one |
/// | `{a%N}` to `{d%N}` | Like `{rand%N}`, but a letter stands for one number in the whole template |
/// | `{x*N}` | `N` letters |
/// | `{hex:0a20}` | These bytes |
///
/// Other text in braces stays, so `{a}:{rand}` has a hash tag.
#[derive(Clone, Debug, Default)]
pub struct Template {
    pub(crate) bytes: Vec<u8>,
    pub(crate) commands: usize,
    fields: Vec<(usize, Field)>,
    /// The index of the first field of each letter.
    letters: [Option<usize>; 4],
}

#[derive(Clone, Copy, Debug)]
enum Field {
    Random,
    RandomBelow(u64),
    Sequence,
    SequenceOver(u64),
    SequenceModulo(u64),
    Same,
    /// The number of the field with this index.
    Repeated(usize),
}

impl Field {
    fn parse(name: &str) -> Option<Self> {
        let number = |prefix| name.strip_prefix(prefix)?.parse().ok().filter(|&n: &u64| n > 0);
        match name {
            "rand" => Some(Self::Random),
            "seq" => Some(Self::Sequence),
            "same" => Some(Self::Same),
            _ => (number("rand%").map(Self::RandomBelow))
                .or_else(|| number("seq/").map(Self::SequenceOver))
                .or_else(|| number("seq%").map(Self::SequenceModulo)),
        }
    }
}

/// Where the fields' values come from.
pub(crate) struct Numbers {
    pub(crate) random: fastrand::Rng,
    pub(crate) keys: u64,
    pub(crate) sequence: u64,
}

impl Template {
    /// Draws new numbers into `batch`, which holds whole copies of the template.
    pub(crate) fn stamp(&self, batch: &mut [u8], numbers: &mut Numbers) {
        for copy in batch.chunks_exact_mut(self.bytes.len()) {
            let mut number = 0;
            for &(offset, field) in &self.fields {
                number = match field {
                    Field::Repeated(index) => {
                        let source = self.fields[index].0;
                        copy.copy_within(source..source + DIGITS, offset);
                        continue;
                    }
                    Field::Random => numbers.random.u64(..numbers.keys),
                    Field::RandomBelow(limit) => numbers.random.u64(..limit),
                    Field::Sequence => numbers.sequence,
                    Field::SequenceOver(divisor) => numbers.sequence / divisor,
                    Field::SequenceModulo(divisor) => numbers.sequence % divisor,
                    Field::Same => number,
                };
                let quads = [number / 100_000_000, number / 10_000, number]
                    .map(|part| QUADS[(part % 10_000) as usize]);
                copy[offset..offset + DIGITS].copy_from_slice(quads.as_flattened());
            }
            numbers.sequence += 1;
        }
    }

    /// The field that `a%N` stands for, when it is to have this index.
    fn lettered(&mut self, name: &str, index: usize) -> Option<Field> {
        let (letter, limit) = name.split_once('%')?;
        let limit = limit.parse().ok().filter(|&limit| limit > 0)?;
        let first = &mut self.letters[["a", "b", "c", "d"].iter().position(|&it| it == letter)?];
        let field = first.map_or(Field::RandomBelow(limit), Field::Repeated);
        first.get_or_insert(index);
        Some(field)
    }

    fn push_word(&mut self, mut text: &str) {
        let (mut word, mut fields) = (Vec::new(), Vec::new());
        while let Some((head, after)) = text.split_once('}') {
            // Only the innermost braces can be a field, as in the JSON text `{"id":{seq}}`.
            let Some((before, name)) = head.rsplit_once('{') else {
                word.extend(head.bytes().chain([b'}']));
                text = after;
                continue;
            };
            word.extend(before.bytes());
            let index = self.fields.len() + fields.len();
            if let Some(field) = Field::parse(name).or_else(|| self.lettered(name, index)) {
                fields.push((word.len(), field));
                word.extend([b'0'; DIGITS]);
            } else if let Some(len) = name.strip_prefix("x*").and_then(|len| len.parse().ok()) {
                // Letters at random, so that no server gains by compressing them.
                let mut random = fastrand::Rng::with_seed(len as u64);
                word.extend(std::iter::repeat_with(|| random.alphabetic() as u8).take(len));
            } else if let Some(bytes) = name.strip_prefix("hex:").and_then(from_hex) {
                word.extend(bytes);
            } else {
                word.extend(format!("{{{name}}}").bytes());
            }
            text = after;
        }
        word.extend(text.bytes());
        self.bytes.extend(format!("${}\r\n", word.len()).bytes());
        self.fields.extend(fields.iter().map(|&(at, field)| (self.bytes.len() + at, field)));
        self.bytes.extend(word);
        self.bytes.extend(b"\r\n");
    }
}

fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    (0..digits.len()).step_by(2).map(byte).collect()
}

impl FromStr for Template {
    type Err = io::Error;

    fn from_str(text: &str) -> io::Result<Self> {
        let mut template = Self::default();
        for command in text.split(" ; ") {
            let words: Vec<_> = command.split_whitespace().collect();
            if words.is_empty() {
                return Err(io::Error::other(format!("`{text}` has an empty command")));
            }
            template.bytes.extend(format!("*{}\r\n", words.len()).bytes());
            words.iter().for_each(|word| template.push_word(word));
            template.commands += 1;
        }
        Ok(template)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_may_stand_inside_other_braces() {
        let template: Template = r#"SET k {"a":{"id":1{seq}}}"#.parse().unwrap();
        assert!(template.bytes.ends_with(b"{\"a\":{\"id\":1000000000000}}\r\n"));
    }

    #[test]
    fn a_letter_is_one_number_in_the_whole_template() {
        let template: Template = "A {a%999999} {b%999999} ; B {hex:2a}{a%999999}".parse().unwrap();
        let mut batch = template.bytes.clone();
        let random = fastrand::Rng::with_seed(1);
        template.stamp(&mut batch, &mut Numbers { random, keys: 1, sequence: 0 });
        let text = String::from_utf8(batch).unwrap();
        let words: Vec<_> = text.split("\r\n").collect();
        assert_ne!(words[4], words[6]);
        assert_eq!(words[11], format!("*{}", words[4]));
    }

    #[test]
    fn fields_are_rewritten_in_place() {
        let template: Template = "GET {a}:{seq/2} ; DEL {same}{seq%10}".parse().unwrap();
        let mut batch = template.bytes.repeat(2);
        let mut numbers = Numbers { random: fastrand::Rng::new(), keys: 1, sequence: 246_913_579 };
        template.stamp(&mut batch, &mut numbers);
        assert_eq!(
            String::from_utf8(batch).unwrap().replace("\r\n", " "),
            "*2 $3 GET $16 {a}:000123456789 *2 $3 DEL $24 000123456789000000000009 \
             *2 $3 GET $16 {a}:000123456790 *2 $3 DEL $24 000123456790000000000000 "
        );
    }
}
