//! JSON documents that are edited in place, JSONPath, and the JSON commands.
//!
//! A [`Document`] is parsed once, into a compact form that paths read where it lies:
//!
//! ```
//! use ruddle_json::{Document, Path};
//!
//! let shop = Document::parse(br#"{"items": [{"name": "pen", "price": 2}, {"name": "ink", "price": 9.5}]}"#)?;
//! let mut dear = Vec::new();
//! Path::parse(b"$.items[?(@.price > 5)].name")?.select(shop.root(), |name| dear.push(name.to_string()))?;
//! assert_eq!(dear, [r#""ink""#]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | Module | Its job |
//! |---|---|
//! | `store` | The form in memory, and its edits |
//! | `text` | JSON text, to that form and from it |
//! | `path` | Reading a path, and finding its matches |
//! | `rdb` | Saving in pieces, and loading |
//! | `commands` | Redis's replies and errors |

mod commands;
mod document;
mod path;
mod rdb;
mod store;
mod text;

pub use self::document::Document;
pub use self::path::{Path, PathError, TooCostly};
pub use self::store::MAX_DEPTH;
pub use self::store::view::{ArrayRef, ObjectRef, ValueRef, View};
pub use self::text::ParseError;

ruddle_dispatch::family! {
    groups: { commands: "json" },
    categories: { commands: "json" },
    types: [Document],
    module: ("ReJSON", 80800),
    state: commands::Workspace,
    events: {
        SET: "json.set", MSET: "json.mset", MERGE: "json.merge", DEL: "json.del", CLEAR: "json.clear",
        NUMINCRBY: "json.numincrby", NUMMULTBY: "json.nummultby", NUMPOWBY: "json.numpowby",
        TOGGLE: "json.toggle", STRAPPEND: "json.strappend", ARRAPPEND: "json.arrappend",
        ARRINSERT: "json.arrinsert", ARRPOP: "json.arrpop", ARRTRIM: "json.arrtrim",
    },
    errors: {
        NotDocument => "Existing key has wrong Redis type";
        NoKey => "ERR could not perform this operation on a key that doesn't exist";
        NotAtRoot => "ERR new objects must be created at the root";

        Unreadable(cause: String) => cause;
        BadOperand(cause: String) => "ERR ", cause;
        NotUtf8 => "Couldn't parse as UTF-8 string";
        NotInteger => "Couldn't parse as integer";
        NotNumber => "bad input number";
        UnknownSubcommand => "ERR unknown subcommand - try `JSON.DEBUG HELP`";
        UnknownPrecision => "ERR invalid FPHA type";
        UnknownFormat => "ERR wrong format";
        Bson => "ERR FORMAT BSON is not supported. Send the value as JSON";
        UnknownReplyFormat => "ERR wrong reply format";
        FormatInResp2 => "ERR FORMAT argument is not supported on RESP2";
        FormatWithLegacyPath => "Legacy paths are supported only with FORMAT STRINGS";

        NoPath => "ERR Path does not exist";
        NoPathTo(kind: &'static str) => "ERR Path does not exist or not ", kind;
        NoNumber => "ERR Path does not exist or does not contains a number";
        WrongType(kind: &'static str) => "WRONGTYPE wrong type of path value - expected ", kind;
        NotStatic => "Err wrong static path";
        NoSuchElement => "ERR array index out of range";
        OutOfBounds => "ERR index out of bounds";
        Overflow => "ERR numeric overflow";
        NotFinite => "ERR result is not a number";

        TooDeep => "ERR recursion limit exceeded";
        PathTooCostly => "ERR the path takes too many steps for a document of this size";
        TooManyCopies => "ERR the value, once for each match, would exceed proto-max-bulk-len";
        ReplyTooLong => "ERR the reply would exceed proto-max-bulk-len";
    },
}
