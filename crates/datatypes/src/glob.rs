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
    !pattern.iter().any(|byte| b"*?[\\".contains(byte))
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
}
