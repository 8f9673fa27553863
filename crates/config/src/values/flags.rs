//! Settings that are sets of letters or words.

use super::{Invalid, Rule, Shape, Value, choose, join, words};

bitflags::bitflags! {
    /// Which keyspace notifications are published. Each flag is a letter of the setting.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u32 {
        /// `K`: publish on `__keyspace@<db>__:<key>`.
        const KEYSPACE = 1 << 0;
        /// `E`: publish on `__keyevent@<db>__:<event>`.
        const KEYEVENT = 1 << 1;
        /// `g`: commands for any type, such as `DEL`.
        const GENERIC = 1 << 2;
        /// `$`: string commands.
        const STRING = 1 << 3;
        /// `l`: list commands.
        const LIST = 1 << 4;
        /// `s`: set commands.
        const SET = 1 << 5;
        /// `h`: hash commands.
        const HASH = 1 << 6;
        /// `z`: sorted set commands.
        const SORTED_SET = 1 << 7;
        /// `x`: keys that expire.
        const EXPIRED = 1 << 8;
        /// `e`: keys that are evicted.
        const EVICTED = 1 << 9;
        /// `t`: stream commands.
        const STREAM = 1 << 10;
        /// `d`: module types.
        const MODULE = 1 << 11;
        /// `m`: reads of missing keys.
        const KEY_MISS = 1 << 12;
        /// `n`: new keys.
        const NEW = 1 << 13;
        /// `o`: keys that are overwritten.
        const OVERWRITTEN = 1 << 14;
        /// `c`: keys that change type.
        const TYPE_CHANGED = 1 << 15;
        /// `a`: array commands.
        const ARRAY = 1 << 16;
        /// `S`: publish an event and its fields on `__subkeyspace@<db>__:<key>`.
        const SUBKEYSPACE = 1 << 20;
        /// `T`: publish a key and its fields on `__subkeyevent@<db>__:<event>`.
        const SUBKEYEVENT = 1 << 21;
        /// `I`: publish an event on `__subkeyspaceitem@<db>__:<key>\n<field>`.
        const SUBKEYSPACE_ITEM = 1 << 22;
        /// `V`: publish fields on `__subkeyspaceevent@<db>__:<event>|<key>`.
        const SUBKEYSPACE_EVENT = 1 << 23;
        /// `A`: the classes from `g` to `d`, and `a`.
        const ALL = 0b1111_1111_1100 | Self::ARRAY.bits();
    }
}

/// In the order in which Redis prints them.
const LETTERS: [(u8, KeyspaceEvents); 22] = [
    (b'A', KeyspaceEvents::ALL),
    (b'g', KeyspaceEvents::GENERIC),
    (b'$', KeyspaceEvents::STRING),
    (b'l', KeyspaceEvents::LIST),
    (b's', KeyspaceEvents::SET),
    (b'h', KeyspaceEvents::HASH),
    (b'z', KeyspaceEvents::SORTED_SET),
    (b'x', KeyspaceEvents::EXPIRED),
    (b'e', KeyspaceEvents::EVICTED),
    (b't', KeyspaceEvents::STREAM),
    (b'd', KeyspaceEvents::MODULE),
    (b'a', KeyspaceEvents::ARRAY),
    (b'n', KeyspaceEvents::NEW),
    (b'o', KeyspaceEvents::OVERWRITTEN),
    (b'c', KeyspaceEvents::TYPE_CHANGED),
    (b'K', KeyspaceEvents::KEYSPACE),
    (b'E', KeyspaceEvents::KEYEVENT),
    (b'm', KeyspaceEvents::KEY_MISS),
    (b'S', KeyspaceEvents::SUBKEYSPACE),
    (b'T', KeyspaceEvents::SUBKEYEVENT),
    (b'I', KeyspaceEvents::SUBKEYSPACE_ITEM),
    (b'V', KeyspaceEvents::SUBKEYSPACE_EVENT),
];

impl KeyspaceEvents {
    /// Whether any channel that names a hash's fields is on.
    pub fn names_fields(self) -> bool {
        let by_key = Self::SUBKEYSPACE | Self::SUBKEYSPACE_ITEM | Self::SUBKEYSPACE_EVENT;
        self.intersects(by_key | Self::SUBKEYEVENT)
    }

    /// Whether the class with this letter is on.
    pub fn has_letter(self, letter: u8) -> bool {
        LETTERS.iter().any(|&(known, class)| known == letter && self.contains(class))
    }
}

impl Value for KeyspaceEvents {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let flag = |byte: &u8| LETTERS.iter().find(|(letter, _)| letter == byte).map(|it| it.1);
        let flags: Option<Self> = text.iter().map(flag).collect();
        *self = flags.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.")?;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        let mut left = *self;
        let mut text = Vec::new();
        for (letter, flags) in LETTERS {
            if left.contains(flags) {
                left.remove(flags);
                text.push(letter);
            }
        }
        text
    }

    fn describe(&self, _: Rule) -> String {
        "letters of KESTIVg$lshzxetdamnocA".into()
    }
}

bitflags::bitflags! {
    /// The `SHUTDOWN` options that a signal stands for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        /// Save even without save points.
        const SAVE = 1 << 0;
        /// Do not save.
        const NOSAVE = 1 << 1;
        /// Do not wait for replicas.
        const NOW = 1 << 2;
        /// Exit even if saving fails.
        const FORCE = 1 << 3;
    }
}

const SHUTDOWN_WORDS: &[&str] = &["default", "save", "nosave", "now", "force"];

impl Value for ShutdownFlags {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let words = words(text);
        if words.is_empty() {
            return Err(Invalid::NotOneOf(SHUTDOWN_WORDS));
        }
        let mut flags = Self::empty();
        for word in words {
            let name = choose(word, SHUTDOWN_WORDS)?.to_ascii_uppercase();
            flags |= Self::from_name(&name).unwrap_or_default();
        }
        if flags.contains(Self::SAVE | Self::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *self = flags;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        if self.is_empty() {
            return "default".into();
        }
        join(self.iter_names().map(|(name, _)| name.to_ascii_lowercase()))
    }

    fn describe(&self, _: Rule) -> String {
        format!("any of {}", SHUTDOWN_WORDS.join(", "))
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}

bitflags::bitflags! {
    /// What is reported for each slot of a cluster.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct SlotStats: u8 {
        /// CPU time.
        const CPU = 1 << 0;
        /// Traffic.
        const NET = 1 << 1;
        /// Memory.
        const MEM = 1 << 2;
    }
}

const SLOT_STATS_WORDS: &[&str] = &["no", "yes", "cpu", "net", "mem"];

impl SlotStats {
    /// Whether each request must be measured. A slot's memory is known without that.
    #[inline]
    pub fn meters_requests(self) -> bool {
        self.intersects(Self::CPU.union(Self::NET))
    }
}

impl Value for SlotStats {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let words = words(text);
        if words.is_empty() {
            return Err(Invalid::NotOneOf(SLOT_STATS_WORDS));
        }
        let flags = |word| match choose(word, SLOT_STATS_WORDS)? {
            "yes" => Ok(Self::all()),
            name => Ok(Self::from_name(&name.to_ascii_uppercase()).unwrap_or_default()),
        };
        *self = words.into_iter().map(flags).collect::<Result<_, Invalid>>()?;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        match *self {
            flags if flags.is_empty() => "no".into(),
            flags if flags.is_all() => "yes".into(),
            flags => join(flags.iter_names().map(|(name, _)| name.to_ascii_lowercase())),
        }
    }

    fn describe(&self, _: Rule) -> String {
        format!("any of {}", SLOT_STATS_WORDS.join(", "))
    }

    fn shape(&self) -> Shape {
        Shape::Words
    }
}
