//! Asking the executor for a snapshot, and dropping the log that it replaces.

use std::io;
use std::path::PathBuf;

use ruddle_quorum::Index;
use tokio::sync::mpsc;

use super::Node;
use crate::machine::Draft;

/// See [`Consensus::adopt_snapshot`](ruddle_quorum::Consensus::adopt_snapshot).
pub(crate) struct Adoption {
    pub(crate) path: PathBuf,
    pub(crate) index: Option<Index>,
    pub(crate) time_limit_us: i64,
}

/// Decides whether a snapshot is wanted. One as large as the log at most doubles what is written.
pub(super) fn review(node: &Node) {
    let (log_bytes, snapshot_bytes) = node.store.sizes();
    let is_due = log_bytes > node.setup.log_bytes.max(snapshot_bytes) && !node.is_disk_failing();
    let snapshot_index = node.store.snapshot().map(|it| it.index());
    node.setup.board.update(|view| {
        let would_gain = view.progress.committed > snapshot_index;
        view.progress.wants_snapshot = is_due && would_gain && view.adoptions == 0;
    });
}

pub(super) async fn run(node: &Node, adoptions: &mut mpsc::UnboundedReceiver<Adoption>) {
    while let Some(Adoption { path, index, time_limit_us }) = adoptions.recv().await {
        let draft = Draft::new(node.store.folder(), path);
        if let Some(index) = index
            && let Err(error) = compact(node, &draft, index, time_limit_us).await
        {
            tracing::warn!("A snapshot cannot replace the quorum's log: {error}");
        }
        node.setup.board.update(|view| view.adoptions = view.adoptions.saturating_sub(1));
    }
}

async fn compact(node: &Node, draft: &Draft, index: Index, time_limit_us: i64) -> io::Result<()> {
    node.machine.adopt(draft, index, time_limit_us).await?;
    let adopted = node.store.snapshot().and_then(|it| it.meta.last_log_id);
    while node.metrics().snapshot < adopted {
        node.raft.trigger().snapshot().await.map_err(io::Error::other)?;
        let _ =
            node.raft.wait(Some(node.timing().tick)).metrics(|it| it.snapshot >= adopted, "").await;
    }
    // Some of the log stays, so that a member that is a little behind needs no snapshot.
    match node.store.last_to_purge(node.setup.log_bytes / 4) {
        Some(last) => node.raft.trigger().purge_log(last).await.map_err(io::Error::other),
        None => Ok(()),
    }
}
