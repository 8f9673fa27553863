//! Why a sentinel refuses a command or a line of its file.

/// A refusal. Where Redis has one for the same case, the text is Redis's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's text says what it is")]
pub enum Error {
    #[error("No such master with that name")]
    NoSuchGroup,
    #[error("Duplicate master name.")]
    DuplicateGroup,
    #[error("A master name must be text without spaces, commas or control characters.")]
    BadName,
    #[error("Invalid IP address or hostname specified")]
    BadHost,
    #[error("Invalid port number.")]
    BadPort,
    #[error("Quorum must be 1 or greater.")]
    BadQuorum,
    #[error("Failover already in progress")]
    FailoverInProgress,
    #[error("No suitable replica to promote")]
    NoGoodReplica,
    #[error("{usable} usable Sentinels. {}", shortfall(*lacks_quorum, *lacks_majority))]
    NoQuorum { usable: usize, lacks_quorum: bool, lacks_majority: bool },
    #[error("Unknown option or number of arguments for SENTINEL {command} '{option}'")]
    UnknownOption { command: &'static str, option: String },
    #[error("Invalid argument '{value}' for SENTINEL {command} '{option}'")]
    BadValue { command: &'static str, option: String, value: String },
    #[error(
        "Reconfiguration of scripts path is denied for security reasons. Check the \
         deny-scripts-reconfig configuration directive in your Sentinel configuration"
    )]
    ScriptsDenied,
    #[error("{0} script seems non existing or non executable")]
    NotExecutable(&'static str),
}

impl Error {
    /// The word that opens the error on the wire.
    pub fn code(&self) -> &'static str {
        match self {
            Self::FailoverInProgress => "INPROG",
            Self::NoGoodReplica => "NOGOODSLAVE",
            Self::NoQuorum { .. } => "NOQUORUM",
            _ => "ERR",
        }
    }
}

fn shortfall(lacks_quorum: bool, lacks_majority: bool) -> String {
    let goals = [
        (lacks_quorum, "specified quorum for this master"),
        (lacks_majority, "majority and authorize a failover"),
    ];
    let missed = goals.iter().filter(|(is_missed, _)| *is_missed);
    let sentences =
        missed.map(|(_, goal)| format!("Not enough available Sentinels to reach the {goal}"));
    sentences.collect::<Vec<_>>().join(". ")
}

/// A faulty `sentinel` line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct LineError {
    /// Its place among the lines that were given.
    pub index: usize,
    /// What is wrong with it.
    pub cause: String,
}
