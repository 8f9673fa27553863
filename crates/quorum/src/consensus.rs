//! What the executor and the replicated log tell each other. No call waits for another member.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc;

use bytes::Bytes;

use crate::Address;

/// A place in the log.
pub type Index = u64;

/// Counts the turns of one [`Session`], from 1.
pub type Turn = u64;

/// One stretch of serving by one leader, within one term. It is named by the index of a committed
/// blank entry, after which the log has no writes but the session's own until the session ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Session(pub Index);

/// The writes of one turn of the event loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The session in which they ran, and outside of which they never enter the log.
    pub session: Session,
    /// The turn, or the last of several that were joined.
    pub turn: Turn,
    /// No client has been shown a later time, in microseconds. The next leader starts from there.
    pub time_limit_us: i64,
    /// A snapshot was cut after this turn, so it must end its entry.
    pub is_cut: bool,
    /// The commands, as replicas get them.
    pub commands: Bytes,
}

/// Where the committed log has a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    /// Its session.
    pub session: Session,
    /// The turn.
    pub turn: Turn,
    /// Its entry.
    pub index: Index,
}

/// How far the log has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Changes when the log starts again from its files, or without them. The other fields then start again too.
    pub incarnation: u64,
    /// The last entry that is committed and can be read here.
    pub committed: Option<Index>,
    /// The session in which this member may serve.
    pub session: Option<Session>,
    /// The last committed turn, of any leader.
    pub written: Option<Written>,
    /// The last of those that [is a cut](Proposal::is_cut).
    pub cut: Option<Written>,
    /// A majority has confirmed the leadership since this turn of the session ended.
    pub confirmed: Turn,
    /// The log has grown enough to be replaced by a snapshot.
    pub wants_snapshot: bool,
    /// Changes with the leader in [`Status`].
    pub leader_changes: u64,
}

/// A committed entry. One of the log's own has no commands.
#[derive(Clone, Debug, Default)]
pub struct Committed {
    /// Its place.
    pub index: Index,
    /// See [`Proposal::time_limit_us`].
    pub time_limit_us: i64,
    /// The commands.
    pub commands: Bytes,
}

/// An RDB file that stands for the log up to an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// Where it is.
    pub path: PathBuf,
    /// That entry.
    pub index: Index,
    /// See [`Proposal::time_limit_us`].
    pub time_limit_us: i64,
}

/// Who leads after a session.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Successor {
    /// Whoever can, this member included.
    Unchosen,
    /// The other member that has most of the log.
    Best,
    /// This other member.
    At(Address),
}

/// A change of the members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The server there joins, and votes once it has caught up.
    Add(Address),
    /// The member there leaves.
    Remove(Address),
}

/// What one member knows of another, or of itself.
#[derive(Clone, Debug, Default)]
pub struct MemberStatus {
    /// Drawn at random with its files, and never used again.
    pub id: u64,
    /// Where it is.
    pub address: Address,
    /// It is not still catching up.
    pub is_voter: bool,
    /// Whether it has answered lately. Only the leader knows.
    pub is_up: Option<bool>,
    /// The entries that it lacks. Only the leader knows.
    pub lag: Option<u64>,
}

/// What INFO and Sentinel's commands show.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// This member.
    pub id: u64,
    /// Raft's term.
    pub term: u64,
    /// The leader, if it has lately been heard from, or is this member and has lately heard a majority.
    pub leader: Option<Address>,
    /// Nobody until this member has joined.
    pub members: Vec<MemberStatus>,
    /// The end of the log here.
    pub last_index: Index,
    /// The size of the log since the snapshot.
    pub log_bytes: u64,
    /// The log cannot be written, or takes too long.
    pub is_disk_failing: bool,
}

/// The replicated log. It wakes the executor when its [`Progress`] changes.
pub trait Consensus {
    /// Claims and checks the files. If they belong to no quorum yet, returns where the data that
    /// could found one must be saved before [`start`](Self::start).
    fn open(&mut self) -> io::Result<Option<PathBuf>>;
    /// Starts to talk to the other members. `has_data` tells whether that saved data is not empty.
    fn start(&mut self, has_data: bool) -> io::Result<()>;
    /// How far the log has come.
    fn progress(&self) -> Progress;
    /// The members and their leader.
    fn status(&self) -> Status;
    /// Logs a turn. What is committed of a session is always its first turns, in order.
    fn propose(&self, proposal: Proposal);
    /// Has a majority confirm the leadership, in messages that are sent after this call.
    fn confirm(&self, session: Session, turn: Turn);
    /// Ends a session.
    fn resign(&self, session: Session, successor: Successor);
    /// Some committed entries that follow `index`, or `None` if the snapshot has replaced them.
    fn read_after(&self, index: Index) -> Option<Vec<Committed>>;
    /// The snapshot from which the log goes on.
    fn snapshot(&self) -> Option<Snapshot>;
    /// An unused path for a snapshot.
    fn draft_path(&self) -> PathBuf;
    /// Takes a synced snapshot, and drops the log before it. With no index, only removes the file.
    fn adopt_snapshot(&self, path: PathBuf, index: Option<Index>, time_limit_us: i64);
    /// Begins a change. The answer is why it was refused, if it was.
    fn change(&self, change: Change) -> mpsc::Receiver<Result<(), String>>;
}
