//! The replicated log of quorum mode, on openraft. Internal to Ruddle; nothing here is stable.
