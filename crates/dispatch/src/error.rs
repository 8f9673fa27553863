//! Every error that a client can be sent, with its text.

use ruddle_datatypes::hyperloglog;
use ruddle_keyspace::WrongType;

/// How a handler ends. After an error, whatever it had written of a reply is discarded.
pub type Outcome = Result<(), Error>;

/// Makes an enum of error replies. Each line is a variant and the parts of its text.
#[doc(hidden)]
#[macro_export]
macro_rules! errors {
    ($visibility:vis enum $name:ident; $($variant:ident $(($($field:ident: $type:ty),+))? => $($part:expr),+;)*) => {
        /// An error reply. The texts below are its documentation.
        #[derive(Clone, Debug, PartialEq)]
        #[allow(missing_docs)]
        $visibility enum $name {
            $($variant $(($($type),+))?,)*
        }

        impl $name {
            /// The text after the `-`, starting with the error's code.
            $visibility fn text(&self) -> Vec<u8> {
                use $crate::Text as _;
                let mut text = Vec::new();
                match self {
                    $(Self::$variant $(($($field),+))? => { $($part.spell(|part| text.extend($crate::until_nul(part)));)+ })*
                }
                text
            }
        }
    };
}

/// Redis quotes arguments as C strings, so a zero byte ends one.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WrongType
    }
}

impl From<hyperloglog::Error> for Error {
    fn from(error: hyperloglog::Error) -> Self {
        if error == hyperloglog::Error::NotHyperLogLog {
            Self::NotHyperLogLog
        } else {
            Self::DamagedHyperLogLog
        }
    }
}

impl Error {
    /// Whether routing gave it. EXEC replies with those as they are, so that clients follow them.
    #[must_use]
    pub fn is_from_routing(&self) -> bool {
        matches!(
            self,
            Self::Moved(..)
                | Self::Ask(..)
                | Self::Redirect(_)
                | Self::TryAgain
                | Self::CrossSlot
                | Self::ClusterDown
                | Self::ClusterDownForWrites
                | Self::SlotNotServed
        )
    }
}

const RESTART_TRACKING: &str =
    " before disabling tracking for this client, and then re-enabling it with a different mode.";
const POLICY_SWITCH: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";
const SNAPSHOT_FAILING: &str =
    "Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. ";
const SCRIPTS_BLOCKED: &str =
    "Writable scripts are blocked. Use 'no-writes' flag for read only scripts.";

errors! {
    pub enum Error;

    // Modules
    OfModule(text: Vec<u8>) => text;
    NotInModule(command: &'static str) => "ERR a module may not call '", command, "'";
    WriteInReadOnlyModule => "ERR a module's command that is declared as reading may not write";
    ModuleWhilePaused => "ERR a module's hook may not write while clients are paused";
    WriteInUpdatingModule => "ERR a module's command that is declared as updating may call only commands that read";
    ModuleNotUpdating => "ERR a module may change its values only in a command that is declared as updating";
    ModuleUndeclaredKey => "ERR a module's command may reach values only under the keys that it declares";
    ModuleUnlistedType(name: &'static str) => "ERR the module does not list the type ", name;
    ModulePropagatesNoWrite(command: &'static str) => "ERR a module may not propagate '", command, "', which is not a write";
    ModuleEmptiedRequest => "ERR a module's filter left the request empty";
    ModuleReentered => "ERR a module may not call its own commands";
    NoCModules => "ERR Ruddle cannot load C modules. Modules are written in Rust and linked in through its embedding API";
    ModuleNotUnloaded(cause: &'static str) => "ERR Error unloading module: ", cause;

    // Arguments
    Syntax => "ERR syntax error";
    WrongArity(command: &'static str) => "ERR wrong number of arguments for '", command, "' command";
    WrongSubcommandUse(name: Vec<u8>, container: String) =>
        "ERR unknown subcommand or wrong number of arguments for '", name, "'. Try ", container, " HELP.";
    WrongType => "WRONGTYPE Operation against a key holding the wrong kind of value";
    NotInteger => "ERR value is not an integer or out of range";
    NotPositive => "ERR value is out of range, must be positive";
    NotBetween(min: i64, max: i64) => "ERR value is out of range, value must between ", min, " and ", max;
    CountNotPositive => "ERR count should be greater than 0";
    NotFloat => "ERR value is not a valid float";
    NoSuchKey => "ERR no such key";
    InvalidCursor => "ERR invalid cursor";
    TimeoutNotFloat => "ERR timeout is not a float or out of range";
    TimeoutNotInteger => "ERR timeout is not an integer or out of range";
    TimeoutNegative => "ERR timeout is negative";
    TimeoutOutOfRange => "ERR timeout is out of range";

    // Admission
    UnknownBareCommand(name: Vec<u8>) => "ERR unknown command '", name, "'";
    UnknownCommand(name: Vec<u8>, arguments: Vec<u8>) =>
        "ERR unknown command '", name, "', with args beginning with: ", arguments;
    UnknownSubcommand(name: Vec<u8>, container: String) => "ERR unknown subcommand '", name, "'. Try ", container, " HELP.";
    NoAuth => "NOAUTH Authentication required.";
    WhileSubscribed(command: &'static str) => "ERR Can't execute '", command,
        "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";

    // Strings
    StringTooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)";
    OffsetOutOfRange => "ERR offset is out of range";
    IncrementOverflow => "ERR increment or decrement would overflow";
    DecrementOverflow => "ERR decrement would overflow";
    IncrementNotFinite => "ERR increment would produce NaN or Infinity";
    InvalidExpireTime(command: &'static str) => "ERR invalid expire time in '", command, "' command";
    InvalidDigest => "ERR must be exactly 16 hexadecimal characters";
    ConditionNeedsString => "ERR Key should be of string type if conditions are specified";
    InvalidCondition => "ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE";
    InvalidKeyCount => "ERR invalid numkeys value";
    WrongPairCount => "ERR wrong number of key-value pairs";
    NamedNotInteger(name: &'static str) => "ERR ", name, " is not an integer or out of range";
    NamedNotFloat(name: &'static str) => "ERR ", name, " is not a valid float";
    Infinite(name: &'static str) => "ERR ", name, " cannot be Infinity";
    AppliedIncrement(fault: &'static str) => "ERR applied increment would ", fault;
    BackwardBounds => "ERR LBOUND can't be greater than UBOUND";
    EnxWithoutExpiry => "ERR ENX flag requires an expiration";
    LcsNeedsStrings => "ERR The specified keys must contain string values";
    LcsLenWithIdx => "ERR If you want both the length and indexes, please just use IDX.";
    LcsTooLarge => "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len";

    // Keys and databases
    UnsupportedOption(option: Vec<u8>) => "ERR Unsupported option ", option;
    ExpireNxWithOthers => "ERR NX and XX, GT or LT options at the same time are not compatible";
    ExpireGtWithLt => "ERR GT and LT options at the same time are not compatible";
    SameObject => "ERR source and destination objects are the same";
    NoSuchDatabase => "ERR DB index is out of range";
    InvalidDatabase(which: &'static str) => "ERR invalid ", which, " DB index";
    NotInCluster(command: &'static str) => "ERR ", command, " is not allowed in cluster mode";
    IdleTimeUntracked => "ERR An LFU maxmemory policy is selected, idle time not tracked. ", POLICY_SWITCH;
    FrequencyUntracked => "ERR An LFU maxmemory policy is not selected, access frequency not tracked. ", POLICY_SWITCH;

    // Connections
    NoPasswordSet => "ERR AUTH <password> called without any password configured for the default user. \
        Are you sure your configuration is correct?";
    WrongPassword => "WRONGPASS invalid username-password pair or user is disabled.";
    ProtocolNotInteger => "ERR Protocol version is not an integer or out of range";
    NoSuchProtocol => "NOPROTO unsupported protocol version";
    HelloOption(option: Vec<u8>) => "ERR Syntax error in HELLO option '", option, "'";
    HelloNeedsAuth => "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> \
        AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time";
    InvalidClientName => "ERR Client names cannot contain spaces, newlines or special characters.";
    InvalidClientInfo(attribute: Vec<u8>) => "ERR ", attribute, " cannot contain spaces, newlines or special characters.";
    UnrecognizedOption(option: Vec<u8>) => "ERR Unrecognized option '", option, "'";
    UnblockReason => "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR";
    Unblocked => "UNBLOCKED client unblocked via CLIENT UNBLOCK";
    ShardSubscribeDenied => "ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client";

    // The server
    NoShutdown => "ERR No shutdown in progress.";
    ShutdownFailed => "ERR Errors trying to SHUTDOWN. Check logs.";
    KeysOfUnknownCommand => "ERR Invalid command specified";
    KeysOfKeylessCommand => "ERR The command has no key arguments";
    KeysOfWrongArity => "ERR Invalid number of arguments specified for command";
    KeysOfBadArguments => "ERR Invalid arguments specified for command";

    // DEBUG
    PackedThreshold => "ERR argument must be a memory value bigger than 1 and smaller than 4gb";
    NoPushInResp2 => "ERR RESP2 is not supported by this command";
    UnknownSample => "ERR Wrong protocol type name. Please use one of the following: \
        string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false";

    // Transactions
    NestedTransaction => "ERR MULTI calls can not be nested";
    NoTransaction(command: &'static str) => "ERR ", command, " without MULTI";
    WatchInTransaction => "ERR WATCH inside MULTI is not allowed";
    ExecAborted => "EXECABORT Transaction discarded because of previous errors.";
    NotInTransaction => "ERR Command not allowed inside a transaction";
    ExecRefused(cause: Vec<u8>) => "EXECABORT Transaction discarded because of: ", cause;

    // Lists
    IndexOutOfRange => "ERR index out of range";
    NegativeOption(name: &'static str) => "ERR ", name, " can't be negative";
    ZeroRank => "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
        or use negative to start from the end of the list";

    // Arrays
    InvalidArrayIndex => "ERR invalid array index";
    ArrayIndexOverflow => "ERR array index overflow";
    ArrayCursorOverflow => "ERR insert index overflow";
    ArrayRangeTooLong(limit: u64) => "ERR range exceeds maximum of ", limit, " items";
    ArrayLimitNotPositive => "ERR LIMIT must be positive";
    InvalidItemCount => "ERR invalid COUNT";
    InvalidRingSize => "ERR invalid size";
    RingSizeNotPositive => "ERR size must be positive";
    UnknownArrayOperation => "ERR unknown operation";
    ArrayMatchNeedsValue => "ERR MATCH requires a value argument";
    TooManyPredicates(limit: usize) => "ERR too many predicates, maximum is ", limit;
    EmptyRegex => "ERR regular expression is empty";
    RegexTooLong(limit: usize) => "ERR regular expression is too long, maximum is ", limit, " bytes";
    RegexBackReference => "ERR regular expression backreferences are not supported";
    InvalidRegex(reason: &'static str) => "ERR invalid regular expression: ", reason;

    // Streams
    InvalidStreamId => "ERR Invalid stream ID specified as stream command argument";
    EmptyInterval(side: &'static str) => "ERR invalid ", side, " ID for the interval";
    ZeroStreamId => "ERR The ID specified in XADD must be greater than 0-0";
    StreamIdTooSmall => "ERR The ID specified in XADD is equal or smaller than the target stream top item";
    StreamExhausted => "ERR The stream has exhausted the last possible ID, unable to add more items";
    StreamEntryTooLarge => "ERR Elements are too large to be stored";
    NegativeTrimArgument(name: &'static str) => "ERR The ", name, " argument must be >= 0.";
    TwoTrimStrategies => "ERR syntax error, MAXLEN and MINID options at the same time are not compatible";
    TrimWithoutStrategy => "ERR syntax error, XTRIM must be called with a trimming strategy";
    LimitWithoutStrategy => "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy";
    LimitWithoutApproximation => "ERR syntax error, LIMIT cannot be used without the special ~ option";
    LastIdBelow(what: &'static str) => "ERR The ID specified in XSETID is smaller than ", what;
    NegativeEntriesAdded => "ERR entries_added must be positive";
    EntriesAddedBelowLength => "ERR The entries_added specified in XSETID is smaller than the target stream length";
    IdCountNotPositive => "ERR Number of IDs must be a positive integer";
    IdCountMismatch => "ERR The `numids` parameter must match the number of arguments";
    UnbalancedStreams(command: &'static str, choices: &'static str) =>
        "ERR Unbalanced '", command, "' list of streams: for each stream key an ID", choices, " must be specified.";
    GroupOptionInXread(name: &'static str) => "ERR The ", name, " option is only supported by XREADGROUP. You called XREAD instead.";
    NewEntriesIdWithoutGroup =>
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.";
    MissingGroupOption => "ERR Missing GROUP option for XREADGROUP";
    MeaninglessGroupId(id: &'static str) => "ERR The ", id, " ID is meaningless in the context of XREADGROUP: you want to read \
        the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The ", id,
        " ID would just return an empty result set.";
    GroupExists => "BUSYGROUP Consumer Group name already exists";
    GroupNeedsStream => "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the \
        MKSTREAM option to create an empty stream automatically.";
    InvalidEntriesRead => "ERR value for ENTRIESREAD must be positive or -1";
    NoGroup(group: Vec<u8>, key: Vec<u8>) => "NOGROUP No such consumer group '", group, "' for key name '", key, "'";
    NoStreamOrGroup(key: Vec<u8>, group: Vec<u8>) => "NOGROUP No such key '", key, "' or consumer group '", group, "'";
    NoStreamOrGroupToRead(key: Vec<u8>, group: Vec<u8>) =>
        "NOGROUP No such key '", key, "' or consumer group '", group, "' in XREADGROUP with GROUP option";
    InvalidClaimArgument(name: &'static str, command: &'static str) => "ERR Invalid ", name, " argument for ", command;
    UnknownClaimOption(option: Vec<u8>) => "ERR Unrecognized XCLAIM option '", option, "'";
    AutoclaimCount => "ERR COUNT must be > 0";
    IdleTimeNotInteger => "ERR min-idle-time is not an integer or out of range";
    NegativeIdleTime => "ERR min-idle-time must be a positive integer";
    UnknownNackMode => "ERR mode must be SILENT, FAIL, or FATAL";
    UnknownNackOption(option: Vec<u8>) => "ERR Unrecognized XNACK option '", option, "'";
    NackCountNotPositive => "ERR numids must be a positive integer";
    NackCountMismatch => "ERR number of IDs doesn't match numids";
    NackWithoutIds => "ERR syntax error, expected IDS keyword";
    NegativeRetryCount => "ERR Invalid RETRYCOUNT value, must be >= 0";
    IdempotencyWithId => "ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs";
    TwoIdempotencyOptions => "ERR syntax error, IDMP/IDMPAUTO specified multiple times";
    EmptyIdempotencyName(option: &'static str, name: &'static str) =>
        "ERR syntax error, ", option, " requires a non-empty ", name, " ID";
    EmptyRecordName(name: &'static str) => "ERR ", name, " ID must be non-empty";
    NoSuchStreamEntry => "ERR No such message in stream";
    MessageRecordedOtherwise => "ERR IID already exists for this producer with a different stream ID";
    NoStreamSetting => "ERR At least one parameter must be specified";
    RepeatedStreamSetting(name: &'static str) => "ERR ", name, " specified multiple times";
    StreamSettingOutOfRange(name: &'static str, max: i64, unit: &'static str) =>
        "ERR ", name, " must be between 1 and ", max, " ", unit;

    // Hashes and sets
    FieldNotInteger => "ERR hash value is not an integer";
    FieldNotFloat => "ERR hash value is not a float";
    ValueNotFinite => "ERR value is NaN or Infinity";
    FieldsMissing => "ERR Mandatory argument FIELDS is missing or not at the right position";
    FieldCountMismatch => "ERR The `numfields` parameter must match the number of arguments";
    FieldCountNotPositive => "ERR Number of fields must be a positive integer";
    ExpireFieldCountNotPositive => "ERR Parameter `numFields` should be greater than 0";
    InvalidFieldCount => "ERR invalid number of fields";
    NegativeFieldExpireTime => "ERR invalid expire time, must be >= 0";
    SeveralFieldConditions => "ERR Only one of FXX or FNX arguments can be specified";
    SeveralFieldLifetimes(keyword: &'static str) =>
        "ERR Only one of EX, PX, EXAT, PXAT or ", keyword, " arguments can be specified";
    SeveralExpireConditions => "ERR Multiple condition flags specified";
    NoFieldList => "ERR missing FIELDS argument";
    ShortFieldList => "ERR FIELDS requires at least numfields and one field argument";
    TooFewFields => "ERR wrong number of arguments";
    SeveralFieldLists => "ERR FIELDS keyword specified multiple times";
    ExpireTimeMissing => "ERR missing expire time";
    UnknownArgument(argument: Vec<u8>) => "ERR unknown argument: ", argument;
    NoValuesOutsideHscan => "ERR NOVALUES option can only be used in HSCAN";
    ValueOutOfRange => "ERR value is out of range";
    TooManyPicks => "ERR value is out of range, the reply would exceed proto-max-bulk-len";
    KeyCountNotPositive => "ERR numkeys should be greater than 0";
    MoreKeysThanArguments => "ERR Number of keys can't be greater than number of args";
    NegativeLimit => "ERR LIMIT can't be negative";
    SortScoreNotNumber => "ERR One or more scores can't be converted into double";
    HotKeysStarted => "ERR hotkey tracking session already in progress";
    HotKeysNotStopped => "ERR hotkey tracking session in progress, stop tracking first";
    HotKeysMetrics(fault: &'static str) => "ERR METRICS ", fault;
    HotKeysRange(option: &'static str, most: i64) => "ERR ", option, " must be between 1 and ", most;
    HotKeysSampleRatio => "ERR SAMPLE ratio must be positive";
    HotKeysSlotsWithoutCluster => "ERR SLOTS parameter cannot be used in non-cluster mode";
    HotKeysSlotsRepeated => "ERR SLOTS parameter already specified";
    HotKeysTooFewSlots => "ERR not enough slot numbers provided";
    HotKeysForeignSlot(slot: usize) => "ERR slot ", slot, " not handled by this node";
    HotKeysDuplicateSlot => "ERR duplicate slot number";
    SortAcrossSlots(option: &'static str) => "ERR ", option,
        " option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.";

    // Sorted sets and geo
    AddXxWithNx => "ERR XX and NX options at the same time are not compatible";
    AddGtLtNx => "ERR GT, LT, and/or NX options at the same time are not compatible";
    AddIncrementsOne => "ERR INCR option supports a single increment-element pair";
    ScoreIsNan => "ERR resulting score is not a number (NaN)";
    BoundNotFloat => "ERR min or max is not a float";
    BoundNotName => "ERR min or max not valid string range item";
    LimitWithRanks => "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX";
    ScoresWithNames => "ERR syntax error, WITHSCORES not supported in combination with BYLEX";
    NoInputKeys(command: &'static str) => "ERR at least 1 input key is needed for '", command, "' command";
    WeightNotFloat => "ERR weight value is not a float";
    InvalidPoint(pair: String) => "ERR invalid longitude,latitude pair ", pair;
    UnknownUnit => "ERR unsupported unit provided. please use M, KM, FT, MI";
    NoSuchPlace => "ERR could not decode requested zset member";
    LengthNotNumber(name: &'static str) => "ERR need numeric ", name;
    NegativeRadius => "ERR radius cannot be negative";
    NegativeBox => "ERR height or width cannot be negative";
    PlaceCountNotPositive => "ERR COUNT must be > 0";
    AnyWithoutCount => "ERR the ANY argument requires COUNT argument";
    StoreWithDetails(what: &'static str) =>
        "ERR ", what, " is not compatible with WITHDIST, WITHHASH and WITHCOORD options";
    InvalidVertexCount => "ERR invalid number of vertices";
    TooFewVertices => "ERR GEOSEARCH BYPOLYGON must have at least 3 vertices";
    SearchNeedsCenter(command: Vec<u8>) => "ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for ", command;
    SearchNeedsShape(command: Vec<u8>) => "ERR exactly one of BYRADIUS and BYBOX can be specified for ", command;

    // Bitmaps and HyperLogLog
    BitOffset => "ERR bit offset is not an integer or out of range";
    BitValue => "ERR bit is not an integer or out of range";
    BitArgument => "ERR The bit argument must be 1 or 0.";
    NotTakesOneSource => "ERR BITOP NOT must be called with a single source key.";
    OperationTakesTwoSources(name: Vec<u8>) => "ERR BITOP ", name, " must be called with at least two source keys.";
    FieldType => "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.";
    OverflowType => "ERR Invalid OVERFLOW type specified";
    FieldsReadOnly => "ERR BITFIELD_RO only supports the GET subcommand";
    NotHyperLogLog => "WRONGTYPE Key is not a valid HyperLogLog string value.";
    DamagedHyperLogLog => "INVALIDOBJ Corrupted HLL object detected";
    NoSuchHyperLogLog => "ERR The specified key does not exist";
    NotSparse => "ERR HLL encoding is not sparse";
    UnknownPfDebug(name: Vec<u8>) => "ERR Unknown PFDEBUG subcommand '", name, "'";
    SelfTestFailed(added: u64, count: u64) => "TESTFAILED ", added, " elements were counted as ", count;

    // Scripting
    Script(text: Vec<u8>) => text;
    ScriptNotLoaded(cause: String) => "ERR ", cause;
    NoScriptToShow => "NOSCRIPT No matching script.";
    NoScript => "NOSCRIPT No matching script. Please use EVAL.";
    NegativeKeyCount => "ERR Number of keys can't be negative";
    BadKeyCount => "ERR Bad number of keys provided";
    ScriptNotForCluster => "ERR Can not run script on cluster, 'no-cluster' flag is set.";
    WritingScriptAsReadOnly => "ERR Can not execute a script with write flag using *_ro command.";
    UnknownCommandInScript => "ERR Unknown Redis command called from script";
    WrongArityInScript => "ERR Wrong number of args calling Redis command from script";
    NotInScript => "ERR This Redis command is not allowed from script";
    WriteInReadOnlyScript => "ERR Write commands are not allowed from read-only scripts.";
    Busy(kill_command: &'static str) =>
        "BUSY Redis is busy running a script. You can only call ", kill_command, " or SHUTDOWN NOSAVE.";
    NotBusy => "NOTBUSY No scripts in execution right now.";
    ScriptKilled => "ERR Script killed by user with SCRIPT KILL...";
    UnkillableReplay => "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
        cannot be killed.";
    UnkillableWrite => "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
        either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.";
    ScriptFlushOption => "ERR SCRIPT FLUSH only support SYNC|ASYNC option";
    ScriptDebugOption => "ERR Use SCRIPT DEBUG YES/SYNC/NO";
    ScriptForDebugger => "ERR the script was not run: SCRIPT DEBUG asked for a Lua debugger, and this server has none. Run it without --ldb, or after SCRIPT DEBUG NO";
    NoScriptDebugger => "ERR this server has no Lua debugger; use redis.log() and MONITOR to follow a script";
    NoSuchFunction => "ERR Function not found";
    LibraryExists(name: String) => "ERR Library '", name, "' already exists";
    RestoredLibraryExists(name: String) => "ERR Library ", name, " already exists";
    NoSuchLibrary => "ERR Library not found";
    FunctionFlushOption => "ERR FUNCTION FLUSH only supports SYNC|ASYNC option";
    UnknownLoadOption(option: Vec<u8>) => "ERR Unknown option given: ", option;
    UnknownListOption(option: Vec<u8>) => "ERR Unknown argument ", option;
    LibraryNameMissing => "ERR library name argument was not given";

    // Settings and access control
    UnknownSetting(name: Vec<u8>) => "ERR Unknown option or number of arguments for CONFIG SET - '", name, "'";
    SettingRefused(name: Vec<u8>, cause: String) =>
        "ERR CONFIG SET failed (possibly related to argument '", name, "') - ", cause;
    Guarded(command: &'static str, setting: &'static str) => "ERR ", command, " command not allowed. If the ", setting,
        " option is set to \"local\", you can run it from a local connection, otherwise you need to set this option \
        in the configuration file, and then restart the server.";
    NoPermission(cause: Vec<u8>) => "NOPERM ", cause;
    NoPermissionInScript(cause: Vec<u8>) => "ERR ACL failure in script: ", cause;
    PermissionRevoked(action: &'static str) => "NOPERM ACLs rules changed between the moment the transaction was \
        accumulated and the EXEC call. This command is no longer allowed for the following reason: no permission", action;
    SortDenied(option: &'static str) => "ERR ", option, " option of SORT denied due to insufficient ACL permissions.";
    InvalidUsername => "ERR Usernames can't contain spaces or null characters";
    EmptyUsername => "ERR Usernames can't be empty";
    BadAclRule(rule: Vec<u8>, cause: String) => "ERR Error in ACL SETUSER modifier '", rule, "': ", cause;
    UnclosedSelector(rule: Vec<u8>) => "ERR Unmatched parenthesis in acl selector starting at '", rule, "'.";
    DefaultUserStays => "ERR The 'default' user cannot be removed";
    NoSuchUser(name: Vec<u8>) => "ERR User '", name, "' not found";
    NoSuchCommand(name: Vec<u8>) => "ERR Command '", name, "' not found";
    UnknownCategory(name: Vec<u8>) => "ERR Unknown category '", name, "'";
    PasswordBits(most: i64) =>
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to ", most;
    NoRandomness(cause: String) => "ERR The system's random source failed: ", cause;
    NoAclFile => "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the \
        ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order \
        to store users in the Redis configuration.";
    AclNotLoaded(cause: String) =>
        "ERR ", cause, ". WARNING: ACL errors detected, no change to the previously active ACL rules was performed";
    AclNotSaved => "ERR There was an error trying to save the ACLs. Please check the server logs for more information";
    NoConfigFile => "ERR The server is running without a config file";
    RewriteFailed(cause: String) => "ERR Rewriting config file: ", cause;

    // Persistence
    Loading => "LOADING Redis is loading the dataset in memory";
    SnapshotFailing => "MISCONF ", SNAPSHOT_FAILING, "Commands that may modify the data set are disabled, because this \
        instance is configured to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error \
        option). Please check the Redis logs for details about the RDB error.";
    AofFailing(cause: String) => "MISCONF Errors writing to the AOF file: ", cause;
    ScriptWhileSnapshotFailing => "MISCONF ", SNAPSHOT_FAILING, SCRIPTS_BLOCKED;
    ScriptWhileAofFailing(cause: String) => "MISCONF Redis is configured to persist data to AOF, but it's currently \
        unable to persist to disk. ", SCRIPTS_BLOCKED, " AOF error: ", cause;
    NotSaved(cause: String) => "ERR ", cause;
    NoSaveToCancel => "ERR Background saving is currently not in progress or scheduled";
    SaveInProgress => "ERR Background save already in progress";
    SaveBehindRewrite => "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in \
        order to schedule a BGSAVE whenever possible.";
    RewriteInProgress => "ERR Background append only file rewriting already in progress";
    RewriteNotStarted => "ERR Can't execute an AOF background rewriting. Please check the server logs for more information.";
    ReloadOption => "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.";
    DumpNotLoaded => "ERR Error trying to load the RDB dump, check server logs.";
    AofNotLoaded => "ERR Error trying to load the AOF files, check server logs.";
    KeyExists => "BUSYKEY Target key name already exists.";
    InvalidLifetime => "ERR Invalid TTL value, must be >= 0";
    InvalidIdleTime => "ERR Invalid IDLETIME value, must be >= 0";
    InvalidFrequency => "ERR Invalid FREQ value, must be >= 0 and <= 255";
    PayloadChecksum => "ERR DUMP payload version or checksum are wrong";
    BadPayload => "ERR Bad data format";
    RestorePolicy => "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.";
    MigrateKeyWithKeys => "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string";
    TargetRefused(text: Vec<u8>) => "ERR Target instance replied with error: ", text;
    TargetUnreachable => "IOERR error or timeout connecting to the client";
    TargetIo(doing: &'static str) => "IOERR error or timeout ", doing, " to target instance";

    // Monitoring and memory
    UnknownClientType(name: Vec<u8>) => "ERR Unknown client type '", name, "'";
    InvalidClientId => "ERR Invalid client ID";
    NoSuchClient => "ERR No such client";
    NoUserToKill(name: Vec<u8>) => "ERR No such user '", name, "'";
    NotAboveZero(name: &'static str) => "ERR ", name, " should be greater than 0";
    DatabaseNotBetween(option: &'static str, last: usize) => "ERR ", option, " number should be between 0 and ", last;
    UnknownFilterLetters(what: &'static str, option: &'static str, letters: Vec<u8>) =>
        "ERR Unknown ", what, " found in the ", option, " filter: ", letters;
    SeveralRedirects => "ERR A client can only redirect to a single other client";
    NoSuchRedirect => "ERR The client ID you want redirect to does not exist";
    PrefixWithoutBroadcast => "ERR PREFIX option requires BCAST mode to be enabled";
    BroadcastSwitch => "ERR You can't switch BCAST mode on/off", RESTART_TRACKING;
    OptSwitch => "ERR You can't switch OPTIN/OPTOUT mode", RESTART_TRACKING;
    OptWithBroadcast => "ERR OPTIN and OPTOUT are not compatible with BCAST";
    OptInAndOut => "ERR You can't specify both OPTIN mode and OPTOUT mode";
    PrefixOverlap(prefix: Vec<u8>, whose: &'static str, other: Vec<u8>) => "ERR Prefix '", prefix, "' overlaps with ", whose,
        " prefix '", other, "'. Prefixes for a single client must not overlap.";
    CachingWithoutTracking =>
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled";
    CachingInWrongMode(answer: &'static str, mode: &'static str) =>
        "ERR CLIENT CACHING ", answer, " is only valid when tracking is enabled in ", mode, " mode.";
    UnknownCommandLog => "ERR type should be one of the following: slow, large-request, large-reply";
    SlowlogCount => "ERR count should be greater than or equal to -1";
    NoSpikes(event: Vec<u8>) => "ERR No samples available for event '", event, "'";
    MonitorDenied => "ERR MONITOR isn't allowed for DENY BLOCKING client";
    KeysFromListener => "ERR Replica can't interact with the keyspace";
    PauseMode => "ERR CLIENT PAUSE mode must be WRITE or ALL";
    OutOfMemory => "OOM command not allowed when used memory > 'maxmemory'.";
    NoAllocator => "ERR the program that embeds this server owns the allocator";
    PurgeFailed(cause: String) => "ERR Error purging dirty pages: ", cause;

    // Replication
    Redirect(primary: String) => "REDIRECT ", primary;
    ReadOnlyReplica => "READONLY You can't write against a read only replica.";
    PrimaryDown => "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
    PrimaryDownInScript => "ERR Can not execute the command on a stale replica";
    DataLost => "DATALOST This primary restarted without its data, and a replica that has it is taking over.";
    TooFewReplicas => "NOREPLICAS Not enough good replicas to write.";
    RoleChanged => "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
    NotInStream => "ERR Command is not valid when client is a replica.";
    ReplicaOfInCluster => "ERR REPLICAOF not allowed in cluster mode.";
    ReplicaOfInFailover => "ERR REPLICAOF not allowed while failing over.";
    InvalidPrimaryHost => "ERR Invalid master host";
    InvalidPrimaryPort => "ERR Invalid master port";
    TakeOverByPrimary => "ERR PSYNC FAILOVER can't be sent to a master.";
    TakeOverWrongId => "ERR PSYNC FAILOVER replid must match my replid.";
    SyncInFailover => "NOMASTERLINK Can't SYNC while failing over";
    SyncWithoutLink => "NOMASTERLINK Can't SYNC while not connected with my master";
    FilterNeedsEof => "ERR Filtered replica requires EOF capability";
    UnknownReplconf(option: Vec<u8>) => "ERR Unrecognized REPLCONF option: ", option;
    UnknownFilter(name: Vec<u8>) => "ERR Unsupported rdb-filter-only option: ", name;
    ReplicaHostTooLong(bytes: usize) =>
        "ERR REPLCONF ip-address provided by replica instance is too long: ", bytes, " bytes";
    InvalidReplicaHost => "ERR REPLCONF ip-address provided by replica instance is not a host name";
    InvalidReplicaVersion => "ERR Unrecognized version format";
    WaitOnReplica => "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a \
        replica is configured to be writable (which is not the default) writes to replicas are just local and are \
        not propagated.";
    WaitAofOnReplica => "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
        replicas are just local and are not propagated.";
    WaitAofWithoutAof => "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";
    FailoverInCluster => "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.";
    NoFailover => "ERR No failover in progress.";
    FailoverTimeout => "ERR FAILOVER timeout must be greater than 0";
    FailoverInProgress => "ERR FAILOVER already in progress.";
    FailoverOnReplica => "ERR FAILOVER is not valid when server is a replica.";
    FailoverWithoutReplicas => "ERR FAILOVER requires connected replicas.";
    FailoverForceIncomplete => "ERR FAILOVER with force option requires both a timeout and target HOST and IP.";
    FailoverTargetUnknown => "ERR FAILOVER target HOST and PORT is not a replica.";
    FailoverTargetDiverged => "ERR FAILOVER target has dropped some of this primary's commands. REPLICAOF with its present primary syncs it again.";
    FailoverTargetOffline => "ERR FAILOVER target replica is not online.";

    // Quorum mode
    ReadFromFollower => "READONLY You can't read from a follower of a quorum. Use the leader, or send READONLY to accept stale data.";
    TooManyClients => "ERR max number of clients reached";
    NotLeader => "READONLY This member does not lead the quorum.";
    NoLeader => "NOQUORUM This member knows no leader.";
    InQuorum(name: &'static str) => "ERR ", name, " not allowed in quorum mode.";
    SyncWithoutQuorumData => "NOMASTERLINK Can't SYNC before I have the quorum's data";
    MemberAddress => "ERR A member's address is host:port";
    Members(cause: String) => "ERR ", cause;
    ClockShift => "ERR the clock cannot be moved that far";

    // Sentinel
    Sentinel(code: &'static str, text: String) => code, " ", text;
    SentinelNumber(what: &'static str) => "ERR Invalid ", what;
    SentinelNotSaved => "ERR Failed to save config file. Check server logs.";
    SentinelConfigUse => "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...] / \
        SET <param> <value> [<param> <value> ...] are supported.";
    SentinelConfigName(fault: &'static str, name: Vec<u8>) => "ERR ", fault, " argument '", name, "' to SENTINEL CONFIG SET";
    SentinelConfigMissing(name: Vec<u8>) => "ERR Missing argument '", name, "' value";
    SentinelConfigValue(value: Vec<u8>, name: Vec<u8>) => "ERR Invalid value '", value, "' to SENTINEL CONFIG SET '", name, "'";
    UnknownSimulation => "ERR Unknown failure simulation specified";
    SentinelProtected => "DENIED This sentinel has no password, so other hosts may only look up servers. Connect from loopback, or set requirepass or, on a network that you trust, protected-mode no.";
    OnlyHellos => "ERR Only HELLO messages are accepted by Sentinel instances.";

    // Cluster
    Moved(slot: usize, endpoint: String) => "MOVED ", slot, " ", endpoint;
    Ask(slot: usize, endpoint: String) => "ASK ", slot, " ", endpoint;
    TryAgain => "TRYAGAIN Multiple keys request during rehashing of slot";
    CrossSlot => "CROSSSLOT Keys in request don't hash to the same slot";
    SyncAfterRestart => "NOMASTERLINK Can't SYNC while a replica may have data that I lost in my restart";
    ClusterDown => "CLUSTERDOWN The cluster is down";
    ClusterDownForWrites => "CLUSTERDOWN The cluster is down and only accepts read commands";
    ShardsIncomplete => "TRYAGAIN The shards do not serve every slot once, so the answer would be partial";
    ShardHasOpenSlot(slot: String) => "TRYAGAIN Slot ", slot, " is being moved key by key, so the answer could be partial";
    ShardSilent(node: String, cause: String) => "CLUSTERDOWN No answer from the shard of node ", node, ": ", cause;
    GatherCannotWait => "ERR This command asks every shard, which it cannot do in a transaction or a script";
    NotAShardsPart => "ERR SHARDCALL runs only the parts of queries that cover a cluster";
    NoUserOnShard(name: Vec<u8>) => "ERR This shard has no user '", name, "'";
    SlotNotServed => "CLUSTERDOWN Hash slot not served";
    ScriptWhileDown => "ERR Script attempted to execute a command while the cluster is down";
    ScriptWritesWhileDown => "ERR Script attempted to execute a write command while the cluster is down and readonly";
    ScriptCommandCrossesSlots(command: &'static str) =>
        "ERR Command '", command, "' in script attempted to access keys that don't hash to the same slot";
    ScriptWhileMoving(command: &'static str) => "ERR Unable to execute command '", command,
        "' in script because undeclared keys were accessed during rehashing of the slot";
    ScriptSlotNotServed => "ERR Script attempted to access a slot not served";
    ScriptKeyNotLocal => "ERR Script attempted to access a non local key in a cluster node";
    ScriptCrossesSlots => "ERR Script attempted to access keys that do not hash to the same slot";
    ClusterDisabled => "ERR This instance has cluster support disabled";
    ClusterRefusal(cause: String) => "ERR ", cause;
    InvalidPort(which: &'static str, port: Vec<u8>) => "ERR Invalid ", which, " port specified: ", port;
    InvalidNodeAddress(ip: Vec<u8>, port: Vec<u8>) => "ERR Invalid node address specified: ", ip, ":", port;
    InvalidEpoch(epoch: i64) => "ERR Invalid config epoch specified: ", epoch;
    NodeNotPrimary => "ERR The specified node is not a master";
    NodesNotSaved(cause: String) => "ERR error saving the cluster node config: ", cause;
    ResetWithKeys => "ERR CLUSTER RESET can't be called with master nodes containing keys";
    FlushSlotsWithKeys => "ERR DB must be empty to perform CLUSTER FLUSHSLOTS.";
    InvalidSlot => "ERR Invalid slot";
    InvalidSlotOrCount => "ERR Invalid slot or number of keys";
    SlotOutOfRange => "ERR Invalid or out of range slot";
    BackwardSlotRange(start: &'static str, first: usize, last: usize) =>
        "ERR ", start, " slot number ", first, " is greater than end slot number ", last;
    InvalidSetSlot => "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP";
    RangesMissing => "ERR missing ranges argument";
    InvalidRangeCount => "ERR invalid number of ranges";
    SlotServedHere(slot: usize) => "ERR the slot ", slot, " is served by this node";
    SyncSlotsFromClient => "ERR CLUSTER SYNCSLOTS subcommands are only allowed for internal clients";
    InvalidClusterCursor => "ERR Invalid cursor";
    RepeatedScanSlot => "ERR SLOT option can only be specified once";
    CursorOfOtherSlot => "ERR Cursor slot mismatch with SLOT argument";
    WrongInternalPassword => "WRONGPASS invalid internal password";
    InternalLoginOnOpenBus =>
        "WRONGPASS internal connections are refused while the cluster bus is open: set masterauth or tls-cluster";
    UnknownMigrationArgument => "ERR unknown argument";
    UnknownSyncSlotsOption(name: Vec<u8>) => "ERR Unknown option ", name;
    InvalidNodeIdLength(length: usize) => "ERR Invalid node id length ", length;
    NodeNotInCluster(name: Vec<u8>) => "ERR Node ", name, " not found in cluster";
    StrayKeys(slot: usize) =>
        "ERR This node has stray keys of slot ", slot, ". Move them with --cluster fix, or delete them with TRIMSLOTS";
    InvalidTaskId => "ERR Invalid task id";
    SyncSlotsOutOfTurn => "ERR This connection cannot take that step of a slot migration now";
    InvalidNodeName(name: Vec<u8>) => "ERR Invalid node name: ", name;
    BackwardMigrationRange(first: usize, last: usize) =>
        "ERR Start slot number ", first, " is greater than end slot number ", last, ".";
    MigrationRangesOverlap(range: String, previous: String) =>
        "ERR Slot range ", range, " overlaps with previous range ", previous, ".";
    NoMigrations => "ERR No migrations ongoing";
    UnknownSlotMetric => "ERR Unrecognized sort metric for ORDERBY.";
    SlotLimit => "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).";
    RepeatedSlotFilter => "ERR Multiple filters of the same type are disallowed.";
}
