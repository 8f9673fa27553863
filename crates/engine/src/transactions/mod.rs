//! Transactions: the queue between MULTI and EXEC, and the keys that they depend on.

pub(crate) mod commands;
pub(crate) mod queue;
pub(crate) mod watches;
