//! The errors of lower crates, as error replies.

use ruddle_dispatch::Error;

/// An error of a crate that knows nothing of replies.
pub(crate) trait IntoReply {
    fn into_reply(self) -> Error;
}

/// For `map_err`.
pub(crate) fn refused(error: impl IntoReply) -> Error {
    error.into_reply()
}

impl IntoReply for ruddle_cluster::Refusal {
    fn into_reply(self) -> Error {
        Error::ClusterRefusal(self.to_string())
    }
}

impl IntoReply for ruddle_sentinel::Error {
    fn into_reply(self) -> Error {
        Error::Sentinel(self.code(), self.to_string())
    }
}

impl IntoReply for ruddle_scripting::Error {
    fn into_reply(self) -> Error {
        match self {
            Self::LibraryExists(name) => Error::LibraryExists(name),
            other => Error::ScriptNotLoaded(other.to_string()),
        }
    }
}
