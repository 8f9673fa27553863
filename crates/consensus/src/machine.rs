//! openraft's state machine, which here only notes how far the log is committed.
//!
//! The data is the executor's. It reads committed entries at its own pace and makes the snapshots,
//! so the state that openraft knows of is a snapshot's file and the log after it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use futures_util::{Stream, TryStreamExt};
use openraft::EntryPayload;
use openraft::storage::{EntryResponder, RaftSnapshotBuilder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use ruddle_persistence::disk::{Access, Disk};
use ruddle_quorum::{Index, Written};

use crate::board::Board;
use crate::store::format::SnapshotFile;
use crate::store::{Extent, Folder, Store, measure};
use crate::types::{LogId, SnapshotMeta, StoredMembership, Types};
use crate::{lock, unblock};

pub(crate) type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(crate) struct SnapshotData {
    pub(crate) file: SnapshotFile,
    /// Where it is, unless it is the store's.
    pub(crate) draft: Option<Draft>,
}

/// A path that is removed when this is dropped, if it has not been renamed.
pub(crate) struct Draft {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

impl Draft {
    pub(crate) fn new(folder: &Folder, path: PathBuf) -> Self {
        Self { disk: Arc::clone(&folder.disk), path }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Syncs the file, and describes it as a snapshot.
    pub(crate) async fn describe(
        &self,
        meta: SnapshotMeta,
        time_limit_us: i64,
    ) -> io::Result<SnapshotFile> {
        let (disk, path) = (Arc::clone(&self.disk), self.path.clone());
        unblock(move || {
            let file = disk.open(&path, Access::Update)?;
            file.sync()?;
            let (size, checksum) = measure(&file)?;
            Ok(SnapshotFile { meta, time_limit_us, size, checksum })
        })
        .await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // Whatever stays is removed at the next start.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let (disk, path) = (Arc::clone(&self.disk), self.path.clone());
            runtime.spawn_blocking(move || disk.remove(&path));
        }
    }
}

struct Applied {
    last: Option<LogId>,
    /// The members as of the snapshot, and after each change since.
    memberships: Vec<StoredMembership>,
}

impl Applied {
    fn of(meta: SnapshotMeta) -> Self {
        Self { last: meta.last_log_id, memberships: vec![meta.last_membership] }
    }
}

#[derive(Clone)]
pub(crate) struct Machine {
    store: Store,
    board: Arc<Board>,
    applied: Arc<Mutex<Applied>>,
    /// Held while a snapshot replaces the last, since two of one entry would have the same name.
    selecting: Arc<tokio::sync::Mutex<()>>,
}

impl Machine {
    pub(crate) fn new(store: Store, board: Arc<Board>) -> Self {
        let applied = Applied::of(store.snapshot().map(|it| it.meta).unwrap_or_default());
        Self { store, board, applied: Arc::new(Mutex::new(applied)), selecting: Arc::default() }
    }

    /// Makes the executor's file the snapshot, unless there is a later one.
    pub(crate) async fn adopt(
        &self,
        draft: &Draft,
        index: Index,
        time_limit_us: i64,
    ) -> io::Result<()> {
        let entries =
            self.store.reading(index..index + 1, Extent::Whole).finish_elsewhere().await?;
        let (Some(entry), Some(last_membership)) = (entries.first(), self.membership_at(index))
        else {
            return Ok(());
        };
        let meta = SnapshotMeta { last_log_id: Some(entry.log_id), last_membership };
        let file = draft.describe(meta, time_limit_us).await?;
        let _selecting = self.selecting.lock().await;
        self.store.select_snapshot(draft.path(), file).await
    }

    /// The members as of an applied entry. Earlier ones are forgotten.
    fn membership_at(&self, index: Index) -> Option<StoredMembership> {
        let mut applied = lock(&self.applied);
        applied.last.filter(|last| index <= last.index)?;
        let is_set = |it: &StoredMembership| it.log_id().is_none_or(|id| id.index <= index);
        let place = applied.memberships.iter().rposition(is_set)?;
        applied.memberships.drain(..place);
        applied.memberships.first().cloned()
    }

    fn current(&self) -> Option<Snapshot> {
        let file = self.store.snapshot()?;
        Some(Snapshot { meta: file.meta.clone(), snapshot: SnapshotData { file, draft: None } })
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let applied = lock(&self.applied);
        Ok((applied.last, applied.memberships.last().cloned().unwrap_or_default()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut committed, mut written, mut cut) = (None, None, None);
        while let Some((entry, responder)) = entries.try_next().await? {
            let (mut applied, index) = (lock(&self.applied), entry.log_id.index);
            (applied.last, committed) = (Some(entry.log_id), Some(index));
            match entry.payload {
                EntryPayload::Normal(writes) if writes.0.turn > 0 => {
                    written =
                        Some(Written { session: writes.0.session, turn: writes.0.turn, index });
                    cut = if writes.0.is_cut { written } else { cut };
                }
                EntryPayload::Membership(members) => {
                    applied.memberships.push(StoredMembership::new(Some(entry.log_id), members));
                }
                EntryPayload::Normal(_) | EntryPayload::Blank => {}
            }
            responder.into_iter().for_each(|it| it.send(()));
        }
        self.board.update(|view| {
            let progress = &mut view.progress;
            progress.committed = committed.or(progress.committed);
            (progress.written, progress.cut) = (written.or(progress.written), cut.or(progress.cut));
        });
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let index = data.file.index();
        if let Some(draft) = &data.draft {
            let _selecting = self.selecting.lock().await;
            self.store.select_snapshot(draft.path(), data.file).await?;
        }
        *lock(&self.applied) = Applied::of(meta.clone());
        self.board.update(|view| (view.installed, view.progress.committed) = (index, Some(index)));
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.current())
    }
}

/// openraft is asked for a snapshot only after one has been adopted, and so is told of that one.
impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.current().ok_or_else(|| io::Error::other("there is no snapshot"))
    }
}
