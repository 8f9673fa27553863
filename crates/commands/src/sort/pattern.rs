//! The patterns of BY and GET, which name a string or a hash field after a member.

use ruddle_datatypes::listpack::Element;
use ruddle_dispatch::until_nul;
use ruddle_keyspace::{Keyspace, Slot};

use crate::hashes::Live;

#[derive(Clone, Copy)]
pub(super) enum Pattern<'a> {
    /// `#`: the member itself.
    Member,
    /// Anything without a star.
    Nothing,
    /// `prefix*suffix`, or `prefix*suffix->field`.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    /// As in Redis, `#`, `*` and `->` mean nothing after a zero byte.
    pub(super) fn parse(text: &'a [u8]) -> Self {
        let searched = until_nul(text);
        let Some(star) = searched.iter().position(|&byte| byte == b'*') else {
            return if searched == b"#" { Self::Member } else { Self::Nothing };
        };
        let (prefix, rest, searched) = (&text[..star], &text[star + 1..], &searched[star + 1..]);
        match searched.windows(3).position(|window| window.starts_with(b"->")) {
            Some(at) => Self::Key { prefix, suffix: &rest[..at], field: Some(&rest[at + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    pub(super) fn names_a_field(&self) -> bool {
        matches!(self, Self::Key { field: Some(_), .. })
    }

    /// Whether every key that this can name lies in `slot`, as it does under a hash tag before the star.
    pub(super) fn stays_in(self, slot: Slot) -> bool {
        let Self::Key { prefix, .. } = self else { return true };
        let mut from_brace = prefix.iter().skip_while(|&&byte| byte != b'{').skip(1);
        from_brace.position(|&byte| byte == b'}').is_some_and(|tag_len| tag_len > 0)
            && Slot::of(prefix) == slot
    }

    /// What this names for `member`; nothing if the key is of another type. `key` is scratch space.
    pub(super) fn resolve<'v>(
        self,
        db: &'v Keyspace,
        member: Element<'v>,
        key: &mut Vec<u8>,
    ) -> Option<Element<'v>> {
        let (prefix, suffix, field) = match self {
            Self::Member => return Some(member),
            Self::Nothing => return None,
            Self::Key { prefix, suffix, field } => (prefix, suffix, field),
        };
        key.clear();
        [prefix, &member.text(), suffix].iter().for_each(|part| key.extend_from_slice(part));
        match field {
            Some(field) => Live::find(db, key).ok()??.get(field),
            None => Some(db.read_string(key).ok()??.element()),
        }
    }
}
