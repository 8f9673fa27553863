use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::Stream;
use openraft::StorageError;
use openraft::storage::{
    EntryResponder, RaftLogStorage, RaftLogStorageExt, RaftSnapshotBuilder, RaftStateMachine,
};
use openraft::testing::log::{StoreBuilder, Suite};
use ruddle_persistence::disk::{Faults, SimulatedDisk};

use super::format::{SEGMENT_PREFIX, name_of, segment_path};
use super::{Extent, Folder, Store};
use crate::board::Board;
use crate::machine::{Draft, Machine, Snapshot, SnapshotData};
use crate::types::samples::{entry, log_id, meta};
use crate::types::{Entry, LogId, MemberId, SnapshotMeta, StoredMembership, Types, Vote};

const FOLDER: &str = "quorum";

/// Closes its store when dropped.
struct Opened(Store, SimulatedDisk);

impl Opened {
    fn on(disk: &SimulatedDisk, segment_bytes: u64) -> Self {
        let folder = Folder::claim(Arc::new(disk.clone()), Path::new(FOLDER)).unwrap();
        Self(Store::open(Arc::new(folder), segment_bytes).unwrap(), disk.clone())
    }

    fn held(&self) -> Held {
        let snapshot = self.0.snapshot().and_then(|it| it.meta.last_log_id);
        let first = snapshot.map_or(0, |it| it.index + 1);
        let entries = self.0.reading(first..u64::MAX, Extent::Whole).finish().unwrap();
        Held { id: self.0.id(), vote: self.0.vote(), snapshot, entries }
    }

    async fn take_snapshot(&self, meta: SnapshotMeta) -> io::Result<()> {
        let draft = self.draft();
        self.0.select_snapshot(draft.path(), draft.describe(meta, 0).await?).await
    }

    fn draft(&self) -> Draft {
        let draft = Draft::new(self.0.folder(), self.0.folder().draft_path());
        self.1.put(draft.path(), b"data");
        draft
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        self.0.close();
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Held {
    id: MemberId,
    vote: Option<Vote>,
    snapshot: Option<LogId>,
    entries: Vec<Entry>,
}

/// The machine, with what the executor and the links do for it: make a snapshot, and copy one.
#[derive(Clone)]
struct WithExecutor(Machine, Arc<Opened>);

impl RaftStateMachine<Types> for WithExecutor {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        self.0.applied_state().await
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        self.0.apply(entries).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        self.0.install_snapshot(meta, SnapshotData { draft: Some(self.1.draft()), ..data }).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.0.get_current_snapshot().await
    }
}

impl RaftSnapshotBuilder<Types> for WithExecutor {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (last_log_id, last_membership) = self.0.applied_state().await?;
        self.1.take_snapshot(SnapshotMeta { last_log_id, last_membership }).await?;
        self.0.build_snapshot().await
    }
}

struct Builder;

impl StoreBuilder<Types, Store, WithExecutor> for Builder {
    async fn build(&self) -> Result<((), Store, WithExecutor), StorageError<Types>> {
        let opened = Opened::on(&SimulatedDisk::new(1), 256);
        let machine = Machine::new(opened.0.clone(), Arc::new(Board::new(Arc::new(|| {}))));
        Ok(((), opened.0.clone(), WithExecutor(machine, Arc::new(opened))))
    }
}

#[tokio::test]
async fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).await.unwrap();
}

/// Makes one change of the kinds that openraft makes, in the model and then in the store.
async fn random_step(
    opened: &Opened,
    model: &mut Held,
    random: &mut fastrand::Rng,
) -> io::Result<()> {
    let (mut store, term) = (opened.0.clone(), model.vote.map_or(1, |it| it.leader_id.term));
    let last = model.entries.last().map(|it| it.log_id).or(model.snapshot);
    let next = last.map_or(0, |it| it.index + 1);
    match random.u8(..10) {
        0 => store.save_vote(model.vote.insert(Vote::new_committed(term + 1, 1))).await,
        1 if !model.entries.is_empty() => {
            model.entries.truncate(random.usize(..model.entries.len()));
            store
                .truncate_after(model.entries.last().map(|it| it.log_id).or(model.snapshot))
                .await?;
            store.change_durably(|_| ()).await
        }
        2 => {
            // Past the end, it is a snapshot from the leader.
            let count = random.usize(1..model.entries.len() + 3).min(model.entries.len() + 1);
            let last = model.entries.get(count - 1).map_or(log_id(term, next + 5), |it| it.log_id);
            model.entries.retain(|it| it.log_id.index > last.index);
            model.snapshot = Some(last);
            opened.take_snapshot(meta(last)).await?;
            store.purge(last).await
        }
        _ => {
            let len = if random.u8(..20) == 0 { 70_000 } else { random.usize(..200) };
            let added = entry(log_id(term, next), vec![random.u8(..); len]);
            model.entries.push(added.clone());
            store.blocking_append([added]).await.map_err(io::Error::other)
        }
    }
}

/// The simulation takes every write for an append, and so would cut off zeros that were synced.
fn after_power_cut(disk: &SimulatedDisk) -> SimulatedDisk {
    let survivor = disk.after_power_cut();
    for path in survivor.paths().iter().filter(|it| name_of(it).starts_with(SEGMENT_PREFIX)) {
        let mut bytes = survivor.contents(path).unwrap();
        bytes.resize(disk.contents(path).map_or(0, |it| it.len()).max(bytes.len()), 0);
        survivor.put(path, &bytes);
    }
    survivor
}

#[tokio::test]
async fn a_power_cut_loses_nothing_that_was_confirmed() {
    for seed in 0..15 {
        let (mut random, mut disk) = (fastrand::Rng::with_seed(seed), SimulatedDisk::new(seed));
        let mut possible: Option<[Held; 2]> = None;
        for _ in 0..5 {
            let opened = Opened::on(&disk, 512);
            let mut model = opened.held();
            assert!(possible.as_ref().is_none_or(|it| it.contains(&model)), "seed {seed}");
            let (operations_left, short_writes) = (Some(random.u64(1..150)), random.bool());
            disk.set_faults(Faults { operations_left, short_writes, ..Faults::default() });
            possible = loop {
                let before = model.clone();
                let is_down = async {
                    while !disk.is_down() {
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                };
                tokio::select! {
                    biased;
                    Ok(()) = random_step(&opened, &mut model, &mut random) => {}
                    () = is_down => break Some([before, model]),
                }
            };
            disk = after_power_cut(&disk);
            // The writer need not be waited for: nothing reaches the new disk.
            std::thread::spawn(|| drop(opened));
        }
    }
}

#[tokio::test]
async fn a_failed_write_or_sync_is_made_again() {
    let full = Faults { capacity_bytes: Some(0), ..Faults::default() };
    for faults in [full, Faults { failing_syncs: true, ..Faults::default() }] {
        let disk = SimulatedDisk::new(1);
        let opened = Opened::on(&disk, 4096);
        opened.0.clone().blocking_append([entry(log_id(1, 0), "a")]).await.unwrap();
        disk.set_faults(faults);
        let mend = async {
            while !opened.0.is_failing(Duration::MAX) {
                tokio::task::yield_now().await;
            }
            disk.set_faults(Faults::default());
        };
        let mut store = opened.0.clone();
        tokio::join!(store.blocking_append([entry(log_id(1, 1), vec![1; 9000])]), mend).0.unwrap();
        assert_eq!(Opened::on(&disk.after_power_cut(), 4096).held(), opened.held());
    }
}

/// A closed store with a snapshot and two segments, and what it holds.
async fn written() -> (SimulatedDisk, Held) {
    let disk = SimulatedDisk::new(1);
    let opened = Opened::on(&disk, 256);
    opened.take_snapshot(meta(log_id(1, 1))).await.unwrap();
    let mut store = opened.0.clone();
    store.purge(log_id(1, 1)).await.unwrap();
    store.save_vote(&Vote::new_committed(2, 1)).await.unwrap();
    for index in 2..5 {
        store.blocking_append([entry(log_id(2, index), "value")]).await.unwrap();
    }
    (disk, opened.held())
}

#[tokio::test]
async fn a_member_that_has_lost_any_part_of_its_files_is_a_new_one() {
    let (disk, held) = written().await;
    let paths: Vec<_> =
        disk.paths().into_iter().filter(|it| !it.to_str().unwrap().contains("draft")).collect();
    assert!(paths.len() >= 4, "{paths:?}");
    let mut new_members = 0;
    for path in &paths {
        let whole = disk.contents(path).unwrap();
        let flipped = (0..whole.len()).step_by(3).map(|place| {
            let mut bytes = whole.clone();
            bytes[place] ^= 0x10;
            Some(bytes)
        });
        // A log that is cut within its first frame looks like one that was never synced.
        let cut = (120..whole.len()).step_by(7).map(|len| Some(whole[..len].to_vec()));
        for changed in flipped.chain(cut).chain([None]) {
            let copy = SimulatedDisk::new(1);
            paths
                .iter()
                .filter(|it| *it != path)
                .for_each(|it| copy.put(it, &disk.contents(it).unwrap()));
            changed.as_ref().inspect(|bytes| copy.put(path, bytes));
            let opened = Opened::on(&copy, 256);
            let found = opened.held();
            let is_new = found.id != held.id && opened.0.had_damage() && opened.0.last().is_none();
            assert!(found == held || is_new && found.vote.is_none(), "{path:?} as {changed:?}");
            new_members += usize::from(is_new);
        }
    }
    assert!(new_members > 200, "{new_members}");
}

#[tokio::test]
async fn a_torn_end_is_cut_off() {
    let (disk, mut held) = written().await;
    let (start, end) = {
        let opened = Opened::on(&disk, 256);
        let contents = opened.0.contents();
        (contents.segments.last().unwrap().start, contents.end())
    };
    let path = segment_path(Path::new(FOLDER), start);
    let mut bytes = disk.contents(&path).unwrap();
    bytes.truncate((end - start) as usize);
    bytes.extend([0xff; 1000]);
    disk.put(&path, &bytes);
    let opened = Opened::on(&disk, 4096);
    assert_eq!(opened.held(), held);
    held.entries.push(entry(log_id(2, 5), "more"));
    opened.0.clone().blocking_append([entry(log_id(2, 5), "more")]).await.unwrap();
    drop(opened);
    assert_eq!(Opened::on(&disk, 256).held(), held);
}

#[tokio::test]
async fn old_entries_leave_memory_and_are_read_from_the_files() {
    let opened = Opened::on(&SimulatedDisk::new(1), 4 << 20);
    let entries: Vec<_> =
        (0..24).map(|index| entry(log_id(1, index), vec![index as u8; 600_000])).collect();
    for added in entries.chunks(6) {
        opened.0.clone().blocking_append(added.to_vec()).await.unwrap();
    }
    opened.0.change_durably(|_| ()).await.unwrap();
    assert!(opened.0.contents().recent_bytes <= super::RECENT_BYTES);
    assert!(opened.held().entries == entries);
    assert!(opened.0.reading(3..24, Extent::Bounded).finish().unwrap() == entries[3..5]);
}

#[test]
fn files_of_a_later_version_are_left_alone() {
    let (disk, path) = (SimulatedDisk::new(1), Path::new(FOLDER));
    disk.put(path.join("state"), b"RUDDLE QUORUM 02 and more");
    let folder = Arc::new(Folder::claim(Arc::new(disk.clone()), path).unwrap());
    assert_eq!(Store::open(folder, 256).err().unwrap().kind(), io::ErrorKind::Unsupported);
    assert_eq!(disk.paths(), [path.join("state")]);
}
