//! What a command is, and all that a data command can reach. Internal to Ruddle; nothing here is stable.
//!
//! A command is declared once, beside its handler, with [`command!`]. A crate of data commands is a
//! [`Family`], which [`family!`] makes and the server lists. A handler reads its [`Args`] and gets a
//! [`Context`]: the keyspace, the reply, what it propagates and the settings. It cannot name a
//! client, a replica or a file, and it asks to wait by returning a [`Block`].

mod args;
mod block;
mod command;
mod context;
pub mod effects;
mod error;
mod family;
mod gather;
mod help;
pub mod keys;
pub mod limits;
pub mod prelude;
mod reply;
mod state;
mod table;
mod text;

#[doc(hidden)]
pub use {inventory, ruddle_datatypes::extension::ExtensionType, ruddle_keyspace::Event};

pub use self::args::{Args, Keyword, integer};
pub use self::block::{Block, BlockingOutcome, Null, Progress, Timeout, Wake};
pub use self::command::{Categories, Command, Flags, group_of, name_for_module};
pub use self::context::{Access, Caller, Context, VisibleKeys};
pub use self::error::{Error, Outcome, until_nul};
pub use self::family::{Declaration, Family, Handler, ModuleName};
pub use self::gather::{Gather, Merge, Scope};
pub use self::help::{container, help, list_subcommands, write_help};
pub use self::reply::WriterExt;
pub use self::state::{Data, Definitions, FamilyState, States};
pub use self::table::{CommandId, Listed, MODULE_COMMANDS, Table};
pub use self::text::Text;

#[cfg(test)]
collect_commands! { handler: Handler, groups: { table: "generic" } }
