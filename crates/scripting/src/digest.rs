use std::fmt;

/// The name of a script: the SHA-1 of its source, as 40 lower-case hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    /// The digest of `source`.
    pub fn of(source: &[u8]) -> Self {
        let hash = sha1_smol::Sha1::from(source).digest().bytes();
        Self(std::array::from_fn(|at| {
            let nibble = if at % 2 == 0 { hash[at / 2] >> 4 } else { hash[at / 2] & 15 };
            b"0123456789abcdef"[usize::from(nibble)]
        }))
    }

    /// Reads 40 hexadecimal digits of either case.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digits = <[u8; 40]>::try_from(text).ok()?;
        digits.make_ascii_lowercase();
        // No early exit, so that this is a few vector instructions.
        let is_valid = digits.iter().fold(true, |valid, digit| valid & digit.is_ascii_hexdigit());
        is_valid.then_some(Self(digits))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Digest({self})")
    }
}
