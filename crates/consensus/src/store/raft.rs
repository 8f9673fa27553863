//! The store as openraft's log.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use openraft::RaftLogReader;
use openraft::storage::{IOFlushed, LogState, RaftLogStorage};

use super::format::Record;
use super::{Extent, Store};
use crate::types::{Entry, LogId, Types, Vote};

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(&first) => first,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        self.reading(start..end, Extent::Whole).finish_elsewhere().await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.reading(start..end, Extent::Bounded).finish_elsewhere().await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.vote())
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let contents = self.contents();
        Ok(LogState { last_purged_log_id: contents.purged, last_log_id: contents.last })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.change_durably(|contents| {
            contents.record(&Record::Vote(*vote));
            contents.state.vote = Some(*vote);
        })
        .await
    }

    /// It goes with the next frame. No promise rests on it: a restarted member only has its data sooner.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.contents().state.committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.contents().state.committed)
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.change(|contents| {
            entries.into_iter().try_for_each(|entry| contents.append(entry))?;
            contents.waiters.push(flushed);
            Ok(())
        })
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.change(|contents| contents.truncate_after(last));
        Ok(())
    }

    /// After a restart, all that the snapshot has replaced counts as purged.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.change(|contents| contents.purge(last));
        Ok(())
    }
}
