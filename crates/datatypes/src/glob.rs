//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a]` and `\` escapes.
//!
//! Only the latest `*` is ever retried, which is enough because the other forms each match one
//! byte. So matching takes no memory, and at worst the product of the two lengths in time.

/// Whether `pattern` matches the whole of `text`. As in Redis, not even `*` matches an empty text.
#[must_use]
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_by(pattern, text, |byte| byte)
}

/// As [`matches()`], with ASCII letters equal in either case.
#[must_use]
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_by(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Whether `pattern` can match nothing but its own bytes.
#[must_use]
pub fn is_literal(pattern: &[u8]) -> bool {
    !pattern.iter().any(is_special)
}

/// A pattern that is prepared for many texts. Its literal ends, which rule out most, are compared first.
#[derive(Clone, Copy, Debug)]
pub struct Pattern<'a> {
    prefix: &'a [u8],
    middle: &'a [u8],
    suffix: &'a [u8],
    /// The literal bytes that `middle` starts with after a star, which any match has somewhere.
    needle: &'a [u8],
}

impl<'a> Pattern<'a> {
    /// Prepares `pattern`.
    #[must_use]
    pub fn new(pattern: &'a [u8]) -> Self {
        let literal_len = |part: &[u8]| part.iter().position(is_special).unwrap_or(part.len());
        let (prefix, rest) = pattern.split_at(literal_len(pattern));
        // What follows a bracket or a backslash may belong to it.
        let is_plain = !rest.iter().any(|byte| b"[\\".contains(byte));
        let last_wildcard = rest.iter().rposition(is_special).filter(|_| is_plain);
        let (middle, suffix) = rest.split_at(last_wildcard.map_or(rest.len(), |at| at + 1));
        let needle = middle.strip_prefix(b"*").map_or(&[][..], |it| &it[..literal_len(it)]);
        Self { prefix, middle, suffix, needle }
    }

    /// As [`matches()`].
    #[inline]
    #[must_use]
    pub fn matches(&self, text: &[u8]) -> bool {
        if text.is_empty() {
            return self.prefix.is_empty() && self.middle.is_empty();
        }
        // Keys differ most at their ends, and this spares most of them a call of `memcmp`.
        if self.suffix.last().is_some_and(|last| text.last() != Some(last)) {
            return false;
        }
        let inner = text.strip_prefix(self.prefix).and_then(|rest| rest.strip_suffix(self.suffix));
        inner.is_some_and(|inner| self.middle == b"*" || self.middle_matches(inner))
    }

    fn middle_matches(&self, text: &[u8]) -> bool {
        if text.is_empty() {
            return self.middle.iter().all(|&byte| byte == b'*');
        }
        let Some(first) = self.needle.first() else { return matches(self.middle, text) };
        let mut starts = text.windows(self.needle.len());
        let start = starts.position(|it| it[0] == *first && it.iter().eq(self.needle));
        start.is_some_and(|start| matches(self.middle, &text[start..]))
    }
}

fn is_special(byte: &u8) -> bool {
    matches!(byte, b'*' | b'?' | b'[' | b'\\')
}

fn matches_by(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, text_rest @ ..] = text {
        let (accepted, pattern_rest) = match pattern {
            [b'*'] => return true,
            [b'*', rest @ ..] => {
                retry = Some((rest, text_rest));
                pattern = rest;
                continue;
            }
            [b'?', rest @ ..] => (true, rest),
            [b'[', b'^', class @ ..] => {
                let (inside, rest) = class_contains(class, *byte, fold);
                (!inside, rest)
            }
            [b'[', class @ ..] => class_contains(class, *byte, fold),
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
                (fold(*literal) == fold(*byte), rest)
            }
            [] => (false, pattern),
        };
        if accepted {
            (pattern, text) = (pattern_rest, text_rest);
        } else {
            let Some(resume) = retry else { return false };
            (pattern, text) = resume;
            retry = Some((pattern, text.get(1..).unwrap_or_default()));
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Whether the class holds `byte`, and the pattern after the class. An unclosed class ends with the pattern.
fn class_contains(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut inside = false;
    loop {
        class = match class {
            [] => return (inside, class),
            [b'\\', escaped, rest @ ..] => {
                inside |= *escaped == byte;
                rest
            }
            [b']', rest @ ..] => return (inside, rest),
            [from, b'-', to, rest @ ..] => {
                inside |= (fold(*from.min(to))..=fold(*from.max(to))).contains(&fold(byte));
                rest
            }
            [single, rest @ ..] => {
                inside |= fold(*single) == fold(byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_matches_what_it_should() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hell"),
            ("*a*b", "xaab", "xaba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[z-a]", "m", "A"),
            (r"a\*", "a*", "ab"),
            (r"[\]]", "]", "\\"),
            ("[ab", "b", "["),
            ("a\\", "a\\", "a"),
            ("", "", "a"),
            ("*", "a", ""),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
        assert!(matches_ignoring_case(b"MAX[L-N]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_are_not_exponential() {
        assert!(!matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 5_000]));
    }

    #[test]
    fn a_prepared_pattern_matches_the_same_texts() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut draw = |from: &[u8]| {
            Vec::from_iter((0..rng.usize(..7)).map(|_| from[rng.usize(..from.len())]))
        };
        for _ in 0..50_000 {
            let (pattern, text) = (draw(br"aaabb****?[]^-\"), draw(b"aaaabbb]"));
            let expected = matches(&pattern, &text);
            assert_eq!(Pattern::new(&pattern).matches(&text), expected, "{pattern:?} {text:?}");
        }
    }
}
