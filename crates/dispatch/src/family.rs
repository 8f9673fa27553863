//! Families: the crates that bring data commands to a server.

use crate::{Args, BlockingOutcome, Command, Context, Outcome};

/// What runs a data command.
#[derive(Clone, Copy)]
pub enum Handler {
    /// One that always ends with a reply.
    Plain(fn(&mut Context<'_>, Args<'_>) -> Outcome),
    /// One that may ask to wait instead.
    Blocking(for<'a> fn(&mut Context<'_>, Args<'a>) -> BlockingOutcome<'a>),
}

impl Handler {
    /// The `run:` of a declaration.
    pub const fn run(run: fn(&mut Context<'_>, Args<'_>) -> Outcome) -> Self {
        Self::Plain(run)
    }

    /// The `run_or_block:` of a declaration.
    pub const fn run_or_block(
        run: for<'a> fn(&mut Context<'_>, Args<'a>) -> BlockingOutcome<'a>,
    ) -> Self {
        Self::Blocking(run)
    }
}

/// A command with what runs it.
pub struct Declaration<H = Handler> {
    /// What is known of it without running it.
    pub command: Command,
    /// What runs it.
    pub handler: H,
}

/// All that one crate adds to a server. See [`family!`](crate::family!).
#[derive(Clone, Copy)]
pub struct Family {
    /// Lists its commands.
    pub commands: fn() -> Vec<&'static Declaration>,
}

/// Makes the crate a [`Family`], named `FAMILY`, of every [`command!`](crate::command!) in it. It
/// stands in the crate's root.
///
/// `groups` gives the group in `COMMAND DOCS` for the commands of each top-level module.
#[macro_export]
macro_rules! family {
    (groups: { $($module:ident: $group:literal),+ $(,)? } $(,)?) => {
        $crate::collect_commands! { handler: $crate::Handler, groups: { $($module: $group),+ } }

        /// What this crate adds to a server.
        pub const FAMILY: $crate::Family = $crate::Family { commands: || declarations().collect() };
    };
}

/// Lets a crate declare commands whose handlers are of a type of its own, and lists them as
/// `declarations()`. It stands in the crate's root. Each crate has its own list, so a server has
/// only the commands of the families that it is given.
#[macro_export]
macro_rules! collect_commands {
    (handler: $handler:ty, groups: { $($($module:ident)::+: $group:literal),+ $(,)? } $(,)?) => {
        type DeclaredHandler = $handler;

        const GROUPS: &[(&[&str], &str)] = &[$((&[$(stringify!($module)),+], $group)),+];

        struct Declared($crate::Declaration<DeclaredHandler>);

        $crate::inventory::collect!(Declared);

        fn declarations() -> impl Iterator<Item = &'static $crate::Declaration<DeclaredHandler>> {
            $crate::inventory::iter::<Declared>().map(|declared| &declared.0)
        }
    };
}
