bitflags::bitflags! {
    /// What a script or function declares about itself. Enforcing it is up to the host.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u32 {
        /// `no-writes`: it only reads.
        const NO_WRITES = 1;
        /// `allow-oom`: it may run, and write, when memory is full.
        const ALLOW_OOM = 1 << 1;
        /// `allow-stale`: it may run on a replica that has lost its primary.
        const ALLOW_STALE = 1 << 2;
        /// `no-cluster`: it must not run in a cluster.
        const NO_CLUSTER = 1 << 3;
        /// `allow-cross-slot-keys`: it may use keys of several slots.
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const WORDS: [(Flags, &str); 5] = [
    (Flags::NO_WRITES, "no-writes"),
    (Flags::ALLOW_OOM, "allow-oom"),
    (Flags::ALLOW_STALE, "allow-stale"),
    (Flags::NO_CLUSTER, "no-cluster"),
    (Flags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl Flags {
    /// The flags as a script spells them.
    pub fn words(self) -> impl Iterator<Item = &'static str> {
        WORDS.into_iter().filter(move |&(flag, _)| self.contains(flag)).map(|(_, word)| word)
    }

    pub(crate) fn from_word(word: &[u8]) -> Option<Self> {
        WORDS.into_iter().find(|(_, known)| known.as_bytes() == word).map(|(flag, _)| flag)
    }
}
