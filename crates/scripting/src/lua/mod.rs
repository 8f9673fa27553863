//! The thin layer over Lua's C API. All of the crate's `unsafe` is below this module.
//!
//! Lua reports an error by `longjmp`, which must not cross a Rust frame that owns anything. Rather
//! than pay for a protected call around each operation, this layer removes the reasons to jump:
//!
//! - The allocator refuses memory only while Lua's own code is on top of the native stack. Rust
//!   code is always served, and asks [`Lua::check_memory`] wherever it could go on for long.
//! - Tables are only accessed raw, and no value with a finaliser can exist, so no script code runs
//!   except inside [`Lua::protected_call`].
//! - A function written in Rust fails by returning [`Raised`]. The jump starts after its frame is gone.

mod arguments;
mod calls;
mod ffi;
mod heap;
mod spares;
mod stack;
mod state;
mod strings;

pub(crate) use arguments::truncate;
pub(crate) use calls::{Failure, Location, Raised, Returns};
pub(crate) use stack::{GLOBALS, Index, Lua, REGISTRY, Reference, Type, upvalue};
pub(crate) use state::State;
pub(crate) use strings::until_zero;
