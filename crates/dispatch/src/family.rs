//! Families: the crates that bring data commands to a server.

use ruddle_datatypes::extension::ExtensionType;

use crate::{Args, BlockingOutcome, Command, Context, FamilyState, Outcome};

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
    /// The value types that it adds.
    pub types: &'static [ExtensionType],
    /// The module of Redis that it stands for, which clients look for in `MODULE LIST`.
    pub module: Option<ModuleName>,
    /// Makes what it keeps beside the keys.
    pub new_state: Option<fn() -> Box<dyn FamilyState>>,
}

/// A module's entry in `MODULE LIST`.
#[derive(Clone, Copy)]
pub struct ModuleName {
    /// Its name.
    pub name: &'static str,
    /// Its version, as 80800 for 8.8.0.
    pub version: u32,
}

/// Makes the crate a [`Family`], named `FAMILY`, of every [`command!`](crate::command!) in it. It
/// stands in the crate's root.
///
/// | Part | Gives |
/// |---|---|
/// | `groups: { bloom: "bf" }` | The group in `COMMAND DOCS` for the commands of each top-level module |
/// | `categories: { bloom: "bloom" }` | An ACL category of the family's own for those commands |
/// | `types: [bloom::Filter]` | Its value types, which the server can then load |
/// | `module: ("bf", 80800)` | Its name and version in `MODULE LIST` |
/// | `state: Indexes` | Its [`FamilyState`], which starts as its default |
/// | `events: { ADDED: "bf.add" }` | Its keyspace events, of class `d`, as constants in the crate's root |
/// | `errors: { Full => "ERR the filter is full"; }` | Its errors, as `FamilyError`, which `?` makes an [`Error`](crate::Error) |
///
/// All but `groups` are optional. An error may have fields: `TooMany(limit: usize) => "ERR over ", limit;`.
#[macro_export]
macro_rules! family {
    (
        groups: { $($module:ident: $group:literal),+ $(,)? }
        $(, categories: { $($member:ident: $category:literal),+ $(,)? })?
        $(, types: [$($type:ty),+ $(,)?])?
        $(, module: ($module_name:literal, $version:literal))?
        $(, state: $state:ty)?
        $(, events: { $($event:ident: $event_name:literal),+ $(,)? })?
        $(, errors: { $($errors:tt)+ })? $(,)?
    ) => {
        $crate::collect_commands! {
            handler: $crate::Handler,
            groups: { $($module: $group),+ }
            $(, categories: { $($member: $category),+ })?
        }

        $($(const $event: $crate::Event = $crate::Event::Module(&$event_name);)+)?

        $(
            $crate::errors! { pub(crate) enum FamilyError; $($errors)+ }

            impl From<FamilyError> for $crate::Error {
                fn from(error: FamilyError) -> Self {
                    Self::OfModule(error.text())
                }
            }
        )?

        /// What this crate adds to a server.
        pub const FAMILY: $crate::Family = $crate::Family {
            commands: || declarations().collect(),
            types: &[$($($crate::ExtensionType::of::<$type>()),+)?],
            module: $crate::optional!($($crate::ModuleName { name: $module_name, version: $version })?),
            new_state: $crate::optional!($(|| Box::new(<$state>::default()))?),
        };
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! optional {
    () => {
        None
    };
    ($value:expr) => {
        Some($value)
    };
}

/// Lets a crate declare commands whose handlers are of a type of its own, and lists them as
/// `declarations()`. It stands in the crate's root. Each crate has its own list, so a server has
/// only the commands of the families that it is given.
#[macro_export]
macro_rules! collect_commands {
    (
        handler: $handler:ty,
        groups: { $($($module:ident)::+: $group:literal),+ $(,)? }
        $(, categories: { $($member:ident: $category:literal),+ $(,)? })? $(,)?
    ) => {
        type DeclaredHandler = $handler;

        const GROUPS: &[(&[&str], &str)] = &[$((&[$(stringify!($module)),+], $group)),+];

        const CATEGORIES: &[(&[&str], &str)] = &[$($((&[stringify!($member)], $category)),+)?];

        struct Declared($crate::Declaration<DeclaredHandler>);

        $crate::inventory::collect!(Declared);

        fn declarations() -> impl Iterator<Item = &'static $crate::Declaration<DeclaredHandler>> {
            $crate::inventory::iter::<Declared>().map(|declared| &declared.0)
        }
    };
}
