//! The number that stands for a module's type in an RDB file.
//!
//! ```text
//! | nine characters of 6 bits each | version: 10 |
//! ```

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAME_LEN: usize = 9;
const VERSION_BITS: u32 = 10;

/// The name of a type, with the version of its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ModuleId(pub u64);

impl ModuleId {
    /// Panics if either does not fit, which in a constant is a compile error.
    pub(super) const fn new(name: &str, version: u16) -> Self {
        assert!(name.len() == NAME_LEN, "a type's name has exactly nine characters");
        assert!(version < 1 << VERSION_BITS, "a type's version is at most 1023");
        let (mut id, mut rest) = (0, name.as_bytes());
        while let [character, others @ ..] = rest {
            let mut digit = 0;
            while ALPHABET[digit] != *character {
                digit += 1;
                assert!(digit < ALPHABET.len(), "a type's name has letters, digits, - and _");
            }
            (id, rest) = (id << 6 | digit as u64, others);
        }
        Self(id << VERSION_BITS | version as u64)
    }

    /// The nine characters.
    #[must_use]
    pub fn name(self) -> String {
        let character = |index| char::from(ALPHABET[(self.0 >> (58 - 6 * index)) as usize & 63]);
        (0..NAME_LEN).map(character).collect()
    }

    /// The version.
    #[must_use]
    pub const fn version(self) -> u16 {
        (self.0 % (1 << VERSION_BITS)) as u16
    }

    /// Whether both are versions of one type.
    #[must_use]
    pub const fn has_name_of(self, other: Self) -> bool {
        self.0 >> VERSION_BITS == other.0 >> VERSION_BITS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_the_one_in_redis_files() {
        let id = ModuleId::new("ReJSON-RL", 3);
        assert_eq!((id.0, &*id.name(), id.version()), (0x45e2_5238_df91_2c03, "ReJSON-RL", 3));
    }
}
