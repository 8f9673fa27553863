//! What is known about one setting, and the macro that declares a group of them.

use std::fmt;
use std::sync::LazyLock;

use crate::groups::GROUPS;
use crate::values::{Notation, Rule, Shape, Value};
use crate::{Config, Invalid};

/// Declares a group: its struct, the struct's `Default` and its table of [`Setting`]s.
///
/// A setting's doc comment is also its help text. Each setting expands to two one-line accessors
/// and nothing else, as parsing and printing are shared by type through [`Value`].
macro_rules! settings {
    (
        $(#[doc = $about:literal])+
        $group:ident: $Group:ident {
            $($(#[doc = $help:literal])+ $field:ident: $Type:ty = $default:expr, $setting:expr;)+
        }
    ) => {
        $(#[doc = $about])+
        #[derive(Clone, Debug, PartialEq)]
        pub struct $Group {
            $($(#[doc = $help])+ pub $field: $Type,)+
        }

        impl Default for $Group {
            fn default() -> Self {
                Self { $($field: $default,)+ }
            }
        }

        pub(super) static GROUP: $crate::setting::Group = $crate::setting::Group {
            name: stringify!($group),
            about: concat!($($about),+),
            settings: &[$($crate::setting::Setting {
                declared: $setting,
                group: stringify!($group),
                help: concat!($($help),+),
                field: |config| &config.$group.$field,
                field_mut: |config| &mut config.$group.$field,
            },)+],
        };
    };
}
pub(crate) use settings;

/// The settings of one field of [`Config`].
pub(crate) struct Group {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    pub(crate) settings: &'static [Setting],
}

/// Checks or tidies a value that has just been stored.
type Check = fn(&mut Config) -> Result<(), Invalid>;

/// The part of a declaration that is spelled out, starting from [`named`].
pub(crate) struct Declared {
    name: &'static str,
    alias: Option<&'static str>,
    valkey_name: Option<&'static str>,
    rule: Rule,
    check: Option<Check>,
    immutable: bool,
    protected: bool,
    secret: bool,
    hidden: bool,
    frozen_while_loading: bool,
}

/// Starts a declaration. A number ranges from 0 to `i32::MAX` unless it says otherwise.
pub(crate) const fn named(name: &'static str) -> Declared {
    Declared {
        name,
        alias: None,
        valkey_name: None,
        rule: Rule { notation: Notation::Decimal, min: 0, max: i32::MAX as i64 },
        check: None,
        immutable: false,
        protected: false,
        secret: false,
        hidden: false,
        frozen_while_loading: false,
    }
}

impl Declared {
    /// An older name that Redis still lists.
    pub(crate) const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    /// Valkey's name for it, which is understood but not listed.
    pub(crate) const fn in_valkey(self, name: &'static str) -> Self {
        Self { valkey_name: Some(name), ..self }
    }

    pub(crate) const fn range(self, min: i64, max: i64) -> Self {
        Self { rule: Rule { min, max, ..self.rule }, ..self }
    }

    pub(crate) const fn at_least(self, min: i64) -> Self {
        self.range(min, i64::MAX)
    }

    pub(crate) const fn port(self) -> Self {
        self.range(0, u16::MAX as i64)
    }

    pub(crate) const fn count(self) -> Self {
        self.notation(Notation::Count)
    }

    pub(crate) const fn size(self) -> Self {
        self.notation(Notation::Size)
    }

    pub(crate) const fn duration(self) -> Self {
        self.notation(Notation::Duration)
    }

    pub(crate) const fn octal(self) -> Self {
        self.notation(Notation::Octal)
    }

    pub(crate) const fn directory(self) -> Self {
        self.notation(Notation::Directory)
    }

    const fn notation(self, notation: Notation) -> Self {
        Self { rule: Rule { notation, min: 0, max: i64::MAX }, ..self }
    }

    pub(crate) const fn check(self, check: Check) -> Self {
        Self { check: Some(check), ..self }
    }

    pub(crate) const fn immutable(self) -> Self {
        Self { immutable: true, ..self }
    }

    pub(crate) const fn protected(self) -> Self {
        Self { protected: true, ..self }
    }

    pub(crate) const fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub(crate) const fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    pub(crate) const fn frozen_while_loading(self) -> Self {
        Self { frozen_while_loading: true, ..self }
    }
}

/// One setting: its names, what it accepts and where [`Config`] keeps it.
pub struct Setting {
    pub(crate) declared: Declared,
    pub(crate) group: &'static str,
    pub(crate) help: &'static str,
    pub(crate) field: fn(&Config) -> &dyn Value,
    pub(crate) field_mut: fn(&mut Config) -> &mut dyn Value,
}

impl Setting {
    /// Every setting, group by group.
    pub fn all() -> impl Iterator<Item = &'static Setting> {
        GROUPS.iter().flat_map(|group| group.settings)
    }

    /// The setting with this name or alias, in any letter case.
    pub fn find(name: impl AsRef<[u8]>) -> Option<&'static Setting> {
        static BY_NAME: LazyLock<Vec<(&[u8], &Setting)>> = LazyLock::new(|| {
            let entries = |it: &'static Setting| it.names().map(move |name| (name.as_bytes(), it));
            let mut index: Vec<_> = Setting::all().flat_map(entries).collect();
            index.sort_by_key(|&(name, _)| (name.len(), name));
            index
        });
        let name = name.as_ref();
        let folded = || name.iter().map(u8::to_ascii_lowercase);
        let place = BY_NAME.binary_search_by(|(known, _)| {
            known.len().cmp(&name.len()).then_with(|| known.iter().copied().cmp(folded()))
        });
        Some(BY_NAME[place.ok()?].1)
    }

    /// Its main name.
    pub fn name(&self) -> &'static str {
        self.declared.name
    }

    /// Every name that it answers to, the main one first.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        let Declared { name, alias, valkey_name, .. } = self.declared;
        [Some(name), alias, valkey_name].into_iter().flatten()
    }

    /// The names that a `CONFIG GET` pattern can match. A hidden setting has none.
    pub fn listed_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        let Declared { name, alias, hidden, .. } = self.declared;
        [Some(name), alias].into_iter().flatten().filter(move |_| !hidden)
    }

    /// The field of [`Config`] that holds it, such as `"network"`.
    pub fn group(&self) -> &'static str {
        self.group
    }

    /// What it does, in one line.
    pub fn help(&self) -> &'static str {
        self.help.trim_start()
    }

    /// Whether `CONFIG SET` may change it.
    pub fn is_mutable(&self) -> bool {
        !self.declared.immutable
    }

    /// Whether changing it also takes `enable-protected-configs`.
    pub fn is_protected(&self) -> bool {
        self.declared.protected
    }

    /// Whether its value must stay out of logs, `SLOWLOG` and `MONITOR`.
    pub fn is_secret(&self) -> bool {
        self.declared.secret
    }

    /// Whether it cannot change while data is being loaded.
    pub fn is_frozen_while_loading(&self) -> bool {
        self.declared.frozen_while_loading
    }

    /// Whether it is accepted and reported but has no effect.
    pub fn is_inert(&self) -> bool {
        self.group == "inert"
    }

    pub(crate) fn notation(&self) -> Notation {
        self.declared.rule.notation
    }

    pub(crate) fn shape(&self, config: &Config) -> Shape {
        (self.field)(config).shape()
    }

    /// The values that it takes, in a few words.
    pub(crate) fn describe(&self, config: &Config) -> String {
        (self.field)(config).describe(self.declared.rule)
    }

    /// Its value as `CONFIG GET` prints it.
    pub fn get(&self, config: &Config) -> Vec<u8> {
        (self.field)(config).render(self.declared.rule)
    }

    /// Stores a value given as `CONFIG SET` takes it. On an error `config` is as it was.
    pub fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), Invalid> {
        let Some(check) = self.declared.check else {
            return (self.field_mut)(config).parse(text, self.declared.rule);
        };
        let mut changed = config.clone();
        (self.field_mut)(&mut changed).parse(text, self.declared.rule)?;
        check(&mut changed)?;
        *config = changed;
        Ok(())
    }
}

impl PartialEq for Setting {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for Setting {}

impl fmt::Debug for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
