/// Why a script or a library was not loaded. The texts are Redis's, without the `ERR` code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The `#!` line is missing or wrong, in the way that the text says.
    #[error("{0}")]
    Shebang(String),
    /// A script does not compile.
    #[error("Error compiling script (new function): {0}")]
    ScriptSyntax(String),
    /// A library does not compile.
    #[error("Error compiling function: {0}")]
    LibrarySyntax(String),
    /// The top level of a library failed or was stopped.
    #[error("Error registering functions: {0}")]
    Registration(String),
    /// A library registers nothing.
    #[error("No functions registered")]
    NoFunctions,
    /// The name of a library is not a word.
    #[error(
        "Library names can only contain letters, numbers, or underscores(_) and must be at least \
         one character long"
    )]
    InvalidName,
    /// A library of this name is loaded.
    #[error("Library '{0}' already exists")]
    LibraryExists(String),
    /// Another library has a function of this name.
    #[error("Function {0} already exists")]
    FunctionExists(String),
}

/// The error that a script threw or returned.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", lossy(text))]
#[non_exhaustive]
pub struct RunError {
    /// The error reply that Redis would send, starting with its code.
    pub text: Vec<u8>,
    /// Whether the script only passed on an error that the host gave to one of its commands.
    pub is_from_host: bool,
}

pub(crate) fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
