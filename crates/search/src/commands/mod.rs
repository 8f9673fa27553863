//! The commands that define, inspect and drop indexes.
