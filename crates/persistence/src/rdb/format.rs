//! The numbers of the RDB format, and which of them each version has.
//!
//! Redis and Valkey share versions 1 to 11. They then added hash-field expiry separately, as
//! Redis's 12 and Valkey's 80, and gave type 22 and opcode 243 different meanings. Redis's 13 and 14
//! add to streams, and 14 has arrays.

use std::fmt;

use ruddle_keyspace::{Feature, Keyspace};

use crate::Cause;

/// The first byte of a record that is not a key.
pub(crate) mod opcode {
    /// Valkey: a slot import under way. Redis: a module's metadata for the next key.
    pub(crate) const SLOT_IMPORT_OR_KEY_META: u8 = 243;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const FUNCTION_PRERELEASE: u8 = 246;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const RESIZE_DB: u8 = 251;
    pub(crate) const EXPIRE_MS: u8 = 252;
    pub(crate) const EXPIRE_SECONDS: u8 = 253;
    pub(crate) const SELECT_DB: u8 = 254;
    pub(crate) const END: u8 = 255;
}

/// The first byte of a key's record: its type and encoding.
pub(crate) mod kind {
    pub(crate) const STRING: u8 = 0;
    pub(crate) const LIST: u8 = 1;
    pub(crate) const SET: u8 = 2;
    pub(crate) const ZSET_TEXT_SCORES: u8 = 3;
    pub(crate) const HASH: u8 = 4;
    pub(crate) const ZSET: u8 = 5;
    pub(crate) const MODULE_PRERELEASE: u8 = 6;
    pub(crate) const MODULE: u8 = 7;
    pub(crate) const HASH_ZIPMAP: u8 = 9;
    pub(crate) const LIST_ZIPLIST: u8 = 10;
    pub(crate) const SET_INTSET: u8 = 11;
    pub(crate) const ZSET_ZIPLIST: u8 = 12;
    pub(crate) const HASH_ZIPLIST: u8 = 13;
    pub(crate) const LIST_OF_ZIPLISTS: u8 = 14;
    pub(crate) const STREAM_1: u8 = 15;
    pub(crate) const HASH_LISTPACK: u8 = 16;
    pub(crate) const ZSET_LISTPACK: u8 = 17;
    pub(crate) const LIST_OF_LISTPACKS: u8 = 18;
    pub(crate) const STREAM_2: u8 = 19;
    pub(crate) const SET_LISTPACK: u8 = 20;
    pub(crate) const STREAM_3: u8 = 21;
    /// Valkey: field, value, deadline or -1. Redis 7.4's candidates: deadline or 0, field, value.
    pub(crate) const HASH_EXPIRING_22: u8 = 22;
    pub(crate) const HASH_EXPIRING_LISTPACK_PRERELEASE: u8 = 23;
    /// The earliest deadline, then for each field its distance from that plus one (or 0), its name
    /// and its value.
    pub(crate) const HASH_EXPIRING: u8 = 24;
    /// The earliest deadline, then a listpack of field, value and deadline or 0.
    pub(crate) const HASH_EXPIRING_LISTPACK: u8 = 25;
    /// The third layout, then the limits, records and counts of idempotent producers.
    pub(crate) const STREAM_4: u8 = 26;
    /// The fourth, and after each group's consumers its pending entries without an owner.
    pub(crate) const STREAM_5: u8 = 27;
    pub(crate) const ARRAY: u8 = 28;

    /// Whether a value of this kind is a single string, whose end is known whatever it holds.
    pub(crate) fn is_one_string(kind: u8) -> bool {
        matches!(kind, HASH_ZIPMAP..=HASH_ZIPLIST | HASH_LISTPACK | ZSET_LISTPACK | SET_LISTPACK)
    }
}

/// The first byte of a length or a string, where it is not a length of 6 or 14 bits.
pub(crate) mod prefix {
    pub(crate) const LENGTH_32: u8 = 0x80;
    pub(crate) const LENGTH_64: u8 = 0x81;
    pub(crate) const INT_8: u8 = 0xc0;
    pub(crate) const INT_16: u8 = 0xc1;
    pub(crate) const INT_32: u8 = 0xc2;
    pub(crate) const LZF: u8 = 0xc3;
}

/// How a node of a list is stored.
pub(crate) mod node {
    pub(crate) const PLAIN: u64 = 1;
    pub(crate) const PACKED: u64 = 2;
}

/// A version of the format, in the family that defined it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// A file that opens with `REDIS`. Valkey wrote these too, up to 11.
    Redis(u16),
    /// A file that opens with `VALKEY`.
    Valkey(u16),
}

impl Version {
    /// What Redis 7.0 reads.
    pub const REDIS_7_0: Self = Self::Redis(10);
    /// What Redis from 7.2 and every Valkey read.
    pub const COMMON: Self = Self::Redis(11);
    /// Redis's version with field expiry, from 7.4.
    pub const REDIS_7_4: Self = Self::Redis(12);
    /// Redis's version with idempotent producers, from 8.6.
    pub const REDIS_8_6: Self = Self::Redis(13);
    /// Redis's version with arrays, and pending entries that have no owner, from 8.8.
    pub const REDIS_8_8: Self = Self::Redis(14);
    /// Valkey's version with field expiry, from 9.0.
    pub const VALKEY_9: Self = Self::Valkey(80);

    /// The number alone, as a `DUMP` payload has it.
    pub fn number(self) -> u16 {
        let (Self::Redis(number) | Self::Valkey(number)) = self;
        number
    }

    /// Valkey left the numbers below 80 to Redis.
    pub(crate) fn from_number(number: u16) -> Self {
        if number < 80 { Self::Redis(number) } else { Self::Valkey(number) }
    }

    pub(crate) fn header(self) -> String {
        match self {
            Self::Redis(number) => format!("REDIS{number:04}"),
            Self::Valkey(number) => format!("VALKEY{number:03}"),
        }
    }

    /// Versions newer than ours are accepted: such a file is refused at the first thing in it that
    /// we do not know.
    pub(crate) fn from_header(header: [u8; 9]) -> Result<Self, Cause> {
        let number = |digits: &[u8]| {
            let digit = |byte: &u8| byte.is_ascii_digit().then(|| u16::from(byte - b'0'));
            digits.iter().try_fold(0, |sum, byte| Some(sum * 10 + digit(byte)?))
        };
        let redis = header.strip_prefix(b"REDIS").and_then(number).map(Self::Redis);
        let valkey = header.strip_prefix(b"VALKEY").and_then(number).map(Self::Valkey);
        match redis.or(valkey).ok_or(Cause::NotRdb)? {
            Self::Redis(number @ 0) | Self::Valkey(number @ ..80) => {
                Err(Cause::UnknownVersion(number))
            }
            version => Ok(version),
        }
    }

    pub(crate) fn has_checksum(self) -> bool {
        self.number() >= 5
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Redis(number) => write!(f, "{number}"),
            Self::Valkey(number) => write!(f, "{number} (Valkey)"),
        }
    }
}

/// Which servers must be able to read the files that are written (`rdb-format`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Both families, or Redis alone if the data has a [`Feature`].
    Redis,
    /// Both families, or Valkey alone if a field has a deadline.
    Valkey,
    /// Also Redis 7.0.
    Redis70,
}

/// The data cannot be written in the dialect that was asked for.
#[derive(Clone, Copy, Debug)]
pub struct Unsupported {
    dialect: Dialect,
    feature: Feature,
}

impl Unsupported {
    /// The data that is in the way.
    pub fn data(self) -> &'static str {
        Requirement::of(self.feature).data
    }

    /// The first of Redis's versions that holds that data.
    pub fn redis_version(self) -> Version {
        Version::holding(Some(self.feature))
    }
}

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Requirement { data, remedy, .. } = Requirement::of(self.feature);
        let format = match self.dialect {
            Dialect::Redis => "redis",
            Dialect::Valkey => "valkey",
            Dialect::Redis70 => "redis-7.0",
        };
        write!(f, "rdb-format {format} cannot hold {data}; {remedy}, or choose another rdb-format")
    }
}

impl std::error::Error for Unsupported {}

/// What a feature asks of the format.
struct Requirement {
    /// The first version of each family that holds it.
    redis: Version,
    valkey: Option<Version>,
    /// What a message calls it, and how to be rid of it.
    data: &'static str,
    remedy: &'static str,
}

impl Requirement {
    fn of(feature: Feature) -> Self {
        match feature {
            Feature::FieldExpiry => Self {
                redis: Version::REDIS_7_4,
                valkey: Some(Version::VALKEY_9),
                data: "hash fields that expire",
                remedy: "HPERSIST them",
            },
            Feature::Idempotency => Self {
                redis: Version::REDIS_8_6,
                valkey: None,
                data: "streams with idempotent producers",
                remedy: "delete those streams",
            },
            Feature::ReleasedEntries => Self {
                redis: Version::REDIS_8_8,
                valkey: None,
                data: "pending entries that XNACK has released",
                remedy: "claim or acknowledge them",
            },
            Feature::Array => Self {
                redis: Version::REDIS_8_8,
                valkey: None,
                data: "arrays",
                remedy: "delete them",
            },
        }
    }
}

impl Version {
    /// The version that [`Dialect::Redis`], which holds all data, writes for its newest feature.
    pub fn holding(feature: Option<Feature>) -> Self {
        feature.map_or(Self::COMMON, |feature| Requirement::of(feature).redis)
    }
}

impl Dialect {
    /// The version to write, given the newest feature of the data.
    pub fn version(self, feature: Option<Feature>) -> Result<Version, Unsupported> {
        let unsupported = |feature| Unsupported { dialect: self, feature };
        match (self, feature) {
            (Self::Redis70, None) => Ok(Version::REDIS_7_0),
            (Self::Redis70, Some(feature)) => Err(unsupported(feature)),
            (Self::Valkey, Some(feature)) => {
                Requirement::of(feature).valkey.ok_or(unsupported(feature))
            }
            (Self::Redis | Self::Valkey, _) => Ok(Version::holding(feature)),
        }
    }

    /// The version for a snapshot of `keyspace` as it is now.
    pub fn version_for(self, keyspace: &Keyspace) -> Result<Version, Unsupported> {
        self.version(keyspace.newest_feature())
    }
}
