//! A user: how to log in, and one or more selectors.

use ruddle_config::ChannelDefault;
use ruddle_dispatch::{Access, Listed, Table};
use ruddle_keyspace::DbIndex;
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::databases::Databases;
use super::selector::{Denial, Named, Selector};
use super::{BadRule, RuleError};

/// The SHA-256 of a password in lower-case hexadecimal, which is the form that rules and replies use.
type PasswordHash = [u8; 64];

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct User {
    pub(super) name: Box<[u8]>,
    is_enabled: bool,
    /// `None` takes any password, while an empty list takes none.
    passwords: Option<Vec<PasswordHash>>,
    /// Kept only to be listed: payloads are always checked.
    skips_sanitizing: bool,
    pub(super) root: Selector,
    pub(super) selectors: Vec<Selector>,
}

impl User {
    /// A user who is off and may do nothing.
    pub(super) fn new(name: &[u8], table: &Table, channels: ChannelDefault) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            passwords: Some(Vec::new()),
            skips_sanitizing: false,
            root: Selector::new(table, channels),
            selectors: Vec::new(),
        }
    }

    /// This user with the rules applied in order. A selector may be spread over several of them.
    pub(super) fn with(
        mut self,
        rules: &[impl AsRef<[u8]>],
        table: &Table,
        channels: ChannelDefault,
    ) -> Result<Self, BadRule> {
        let mut rules = rules.iter().map(AsRef::as_ref);
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unclosed = || BadRule { rule: first.to_vec(), cause: RuleError::Unclosed };
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(unclosed)?);
            }
            self.apply(&rule, table, channels).map_err(|cause| BadRule { rule, cause })?;
        }
        Ok(self)
    }

    fn apply(
        &mut self,
        rule: &[u8],
        table: &Table,
        channels: ChannelDefault,
    ) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"nopass", _) => self.passwords = None,
            (b"resetpass", _) => self.passwords = Some(Vec::new()),
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = Self::new(&self.name, table, channels),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', digits @ ..]) => self.add_password(parse_hash(digits)?),
            (_, [b'<', password @ ..]) => self.remove_password(hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_password(parse_hash(digits)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(table, channels);
                for rule in inner.split(|&byte| byte == b' ').filter(|rule| !rule.is_empty()) {
                    // Once saved, such a rule would seem to close the selector.
                    if rule.ends_with(b")") {
                        return Err(RuleError::Syntax);
                    }
                    selector.apply(rule, table)?;
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, table)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let passwords = self.passwords.as_mut().ok_or(RuleError::NoSuchPassword)?;
        passwords.remove(
            passwords.iter().position(|known| *known == hash).ok_or(RuleError::NoSuchPassword)?,
        );
        Ok(())
    }

    /// Makes this the only password, as `requirepass` does.
    pub(super) fn set_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(|password| vec![hash(password)]);
    }

    pub(crate) fn needs_password(&self) -> bool {
        self.passwords.is_some()
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Whether anybody can be this user without logging in.
    pub(super) fn is_open(&self) -> bool {
        self.is_enabled && !self.needs_password()
    }

    pub(super) fn accepts(&self, offered: &PasswordHash) -> bool {
        let is_known = |passwords: &Vec<PasswordHash>| {
            passwords
                .iter()
                .fold(Choice::from(0), |found, known| found | known.ct_eq(offered))
                .into()
        };
        self.passwords.as_ref().is_none_or(is_known) && self.is_enabled
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.selectors)
    }

    /// `argv` must fit the command's arity.
    pub(crate) fn check(&self, command: Listed, argv: &[&[u8]], db: DbIndex) -> Result<(), Denial> {
        let mut furthest = Denial::Database(0);
        for selector in self.all_selectors() {
            match selector.check(command, argv, db) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    pub(crate) fn reads_every_key_in(&self, command: Listed, argv: &[&[u8]], db: DbIndex) -> bool {
        self.all_selectors()
            .any(|selector| selector.reads_every_key() && selector.check(command, argv, db).is_ok())
    }

    /// Whether it may learn that a key with this name exists or has changed.
    pub(super) fn knows_key(&self, db: usize, key: &[u8]) -> bool {
        self.all_selectors().any(|it| it.databases.contains(db) && it.knows_key(key))
    }

    pub(super) fn reads_key(&self, db: usize, key: &[u8]) -> bool {
        self.all_selectors().any(|it| it.databases.contains(db) && it.reads_key(key))
    }

    /// Whether it has this access to every key that starts with `prefix`.
    pub(crate) fn covers_prefix(&self, db: usize, prefix: &[u8], access: Access) -> bool {
        self.all_selectors().any(|it| it.databases.contains(db) && it.covers_prefix(prefix, access))
    }

    pub(super) fn knows_every_key(&self) -> bool {
        self.all_selectors().any(|it| it.databases == Databases::All && it.reads_every_key())
    }

    pub(super) fn allows_channel(&self, name: &[u8], kind: Named) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, kind))
    }

    pub(super) fn is_restricted(&self) -> bool {
        !self.all_selectors().any(Selector::allows_everything)
    }

    pub(crate) fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend((!self.needs_password()).then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub(crate) fn password_hashes(&self) -> &[PasswordHash] {
        self.passwords.as_deref().unwrap_or_default()
    }

    /// The name, and then the rules that make this user from a new one.
    pub(super) fn words(&self) -> Vec<Vec<u8>> {
        let mut words = Vec::new();
        self.for_each_word(|parts| words.push(parts.concat()));
        words
    }

    /// Visits each of the [`words`](Self::words), in parts.
    fn for_each_word(&self, mut visit: impl FnMut(&[&[u8]])) {
        visit(&[&self.name]);
        self.flags().iter().for_each(|flag| visit(&[flag.as_bytes()]));
        self.password_hashes().iter().for_each(|hash| visit(&[b"#", hash]));
        self.root.rules().iter().for_each(|rule| visit(&[rule]));
        for selector in &self.selectors {
            visit(&[b"(", &selector.rules().join(&b' '), b")"]);
        }
    }

    /// As `ACL LIST` and the ACL file have it.
    pub(crate) fn line(&self) -> Vec<u8> {
        let mut line = Vec::with_capacity(256);
        line.extend_from_slice(b"user");
        self.for_each_word(|parts| {
            line.push(b' ');
            parts.iter().for_each(|part| line.extend_from_slice(part));
        });
        line
    }
}

pub(super) fn hash(password: &[u8]) -> PasswordHash {
    let digest = Sha256::digest(password);
    std::array::from_fn(|index| hex_digit(digest[index / 2] >> (4 * (1 - index % 2))))
}

/// The digit for the low four bits.
pub(crate) fn hex_digit(bits: u8) -> u8 {
    b"0123456789abcdef"[usize::from(bits & 0xf)]
}

fn parse_hash(digits: &[u8]) -> Result<PasswordHash, RuleError> {
    let is_hex = digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    digits.try_into().ok().filter(|_| is_hex).ok_or(RuleError::BadHash)
}
