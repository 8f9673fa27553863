//! What can happen to a key, under the names and classes of keyspace notifications.

/// A class of `notify-keyspace-events`. Its value is its letter in that setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
#[repr(u8)]
pub enum EventClass {
    Generic = b'g',
    String = b'$',
    List = b'l',
    Set = b's',
    Hash = b'h',
    SortedSet = b'z',
    Stream = b't',
    Module = b'd',
    Array = b'a',
    Expired = b'x',
    Evicted = b'e',
    KeyMiss = b'm',
    New = b'n',
    Overwritten = b'o',
    TypeChanged = b'c',
    /// No setting has this letter: only the server itself hears of the event.
    Silent = b'-',
}

macro_rules! events {
    ($($class:ident { $($event:ident = $name:literal),* $(,)? })*) => {
        /// Something that happened to a key.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $($(#[doc = concat!("`", $name, "`")] $event,)*)*
            /// An event of a family or a module, by its name. The second reference keeps events small.
            Module(&'static &'static str),
        }

        impl Event {
            /// The name in a notification.
            #[must_use]
            pub const fn name(self) -> &'static str {
                match self { $($(Self::$event => $name,)*)* Self::Module(name) => name }
            }

            /// The class that switches its notification on.
            #[must_use]
            pub const fn class(self) -> EventClass {
                match self { $($(Self::$event)|* => EventClass::$class,)* Self::Module(_) => EventClass::Module }
            }
        }
    };
}

events! {
    Generic {
        Del = "del", Expire = "expire", Persist = "persist", Restore = "restore", CopyTo = "copy_to",
        RenameFrom = "rename_from", RenameTo = "rename_to", MoveFrom = "move_from", MoveTo = "move_to",
    }
    String {
        Set = "set", SetRange = "setrange", IncrBy = "incrby", IncrByFloat = "incrbyfloat", Append = "append",
        SetBit = "setbit", PfAdd = "pfadd",
    }
    List {
        LPush = "lpush", RPush = "rpush", LPop = "lpop", RPop = "rpop", LInsert = "linsert", LSet = "lset",
        LRem = "lrem", LTrim = "ltrim", SortStore = "sortstore",
    }
    Set {
        SAdd = "sadd", SRem = "srem", SPop = "spop",
        SInterStore = "sinterstore", SUnionStore = "sunionstore", SDiffStore = "sdiffstore",
    }
    Hash {
        HSet = "hset", HIncrBy = "hincrby", HIncrByFloat = "hincrbyfloat", HDel = "hdel",
        HExpire = "hexpire", HPersist = "hpersist", HExpired = "hexpired",
    }
    SortedSet {
        ZAdd = "zadd", ZIncr = "zincr", ZRem = "zrem", ZPopMin = "zpopmin", ZPopMax = "zpopmax",
        ZRemRangeByScore = "zremrangebyscore", ZRemRangeByRank = "zremrangebyrank", ZRemRangeByLex = "zremrangebylex",
        ZInterStore = "zinterstore", ZUnionStore = "zunionstore", ZDiffStore = "zdiffstore",
        ZRangeStore = "zrangestore", GeoRadiusStore = "georadiusstore", GeoSearchStore = "geosearchstore",
    }
    Stream {
        XAdd = "xadd", XDel = "xdel", XTrim = "xtrim", XSetId = "xsetid",
        XGroupCreate = "xgroup-create", XGroupDestroy = "xgroup-destroy", XGroupSetId = "xgroup-setid",
        XGroupCreateConsumer = "xgroup-createconsumer", XGroupDelConsumer = "xgroup-delconsumer",
    }
    Array {
        ArSet = "arset", ArMSet = "armset", ArDel = "ardel", ArDelRange = "ardelrange",
        ArInsert = "arinsert", ArRing = "arring", ArSeek = "arseek",
    }
    Silent { XNack = "xnack", ExtensionMoved = "extension_moved", Modified = "modified" }
    Expired { Expired = "expired" }
    Evicted { Evicted = "evicted" }
    KeyMiss { KeyMiss = "keymiss" }
    New { New = "new" }
    Overwritten { Overwritten = "overwritten" }
    TypeChanged { TypeChanged = "type_changed" }
}

impl Event {
    /// Whether WATCH and tracking count this as a change. As in Redis, a stream's groups are not
    /// part of what they guard.
    #[must_use]
    pub const fn changes_value(self) -> bool {
        !matches!(
            self,
            Self::KeyMiss
                | Self::Overwritten
                | Self::TypeChanged
                | Self::XSetId
                | Self::XNack
                | Self::ExtensionMoved
                | Self::XGroupCreate
                | Self::XGroupDestroy
                | Self::XGroupSetId
                | Self::XGroupCreateConsumer
                | Self::XGroupDelConsumer
        )
    }
}
