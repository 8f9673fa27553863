//! The commands of replication. The work behind them is in [`crate::replication`].

mod roles;
mod sync;
mod wait;
