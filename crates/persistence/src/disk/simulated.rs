//! A file system in memory that keeps only the promises that POSIX makes.
//!
//! A power cut keeps what was synced. Of the rest it keeps a seeded choice: each name that its
//! folder's sync has not covered is old or new, independently of the others, and a file's unsynced
//! end is cut anywhere and may be followed by zeros. A failed sync forgets which bytes were dirty,
//! as Linux does, so that merely syncing again loses them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::{self, ThreadId};

use super::{Access, Disk, File, HeldLock, Lock, folder_of};
use crate::lock;

/// What goes wrong on a [`SimulatedDisk`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The named files and the one being written together cannot grow past this.
    pub capacity_bytes: Option<usize>,
    /// Writes take only some of their bytes.
    pub short_writes: bool,
    /// Syncs fail.
    pub failing_syncs: bool,
    /// Writes wait until this is cleared.
    pub stalled: bool,
    /// Syncs of files wait until this is cleared.
    pub stalled_syncs: bool,
    /// After this many more changes and syncs, the machine is down and all of them fail.
    pub operations_left: Option<u64>,
}

/// A [`Disk`] for tests. Clones are handles to the same disk.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    faults_changed: Condvar,
}

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, usize>,
    durable_names: BTreeMap<PathBuf, usize>,
    locks: BTreeSet<PathBuf>,
    faults: Faults,
    random: fastrand::Rng,
    file_syncs: u64,
    /// The bytes that may be written before writes wait.
    write_allowance: Option<usize>,
    waiting_operations: usize,
    lookups: HashMap<ThreadId, u64>,
}

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The cached bytes from here on are what the next sync stores.
    dirty_from: usize,
}

impl Inode {
    fn store_up_to(&mut self, end: usize) {
        self.durable.resize(self.dirty_from, 0);
        self.durable.extend_from_slice(&self.cached[self.dirty_from..end]);
    }
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.faults.operations_left {
            *left = left.checked_sub(1).ok_or_else(|| io::Error::other("the power is off"))?;
        }
        Ok(())
    }

    fn inode_of(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    /// An empty disk with no faults.
    pub fn new(seed: u64) -> Self {
        let state = State { random: fastrand::Rng::with_seed(seed), ..State::default() };
        Self(Arc::new(Shared { state: Mutex::new(state), faults_changed: Condvar::new() }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }

    fn state_for_lookup(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        *state.lookups.entry(thread::current().id()).or_default() += 1;
        state
    }

    /// How often the calling thread has opened, renamed, removed or listed files.
    pub fn lookups_by_this_thread(&self) -> u64 {
        self.state().lookups.get(&thread::current().id()).copied().unwrap_or_default()
    }

    /// Replaces the faults.
    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
        self.0.faults_changed.notify_all();
    }

    /// Makes a slow disk: writes wait once `bytes` more have been written. `None` lifts the limit.
    pub fn allow_writes(&self, bytes: Option<usize>) {
        self.state().write_allowance = bytes;
        self.0.faults_changed.notify_all();
    }

    /// Makes the syncs of files wait, or lets them go on.
    pub fn stall_syncs(&self, stalls: bool) {
        self.state().faults.stalled_syncs = stalls;
        self.0.faults_changed.notify_all();
    }

    /// Whether a thread is waiting in a write or a sync.
    pub fn is_holding_a_thread(&self) -> bool {
        self.state().waiting_operations > 0
    }

    fn state_after(&self, is_held: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.state();
        state.waiting_operations += 1;
        let resumed = self.0.faults_changed.wait_while(state, is_held);
        let mut state = resumed.unwrap_or_else(std::sync::PoisonError::into_inner);
        state.waiting_operations -= 1;
        state
    }

    /// Whether [`Faults::operations_left`] has run out.
    pub fn is_down(&self) -> bool {
        self.state().faults.operations_left == Some(0)
    }

    /// How many times a file was synced.
    pub fn file_syncs(&self) -> u64 {
        self.state().file_syncs
    }

    /// The paths of all files, in order.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.state().names.keys().cloned().collect()
    }

    /// What a reader would find in a file now.
    pub fn contents(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        let state = self.state();
        Some(state.inodes[state.inode_of(path.as_ref()).ok()?].cached.clone())
    }

    /// Puts a file in place, durably, whatever the faults.
    pub fn put(&self, path: impl AsRef<Path>, contents: &[u8]) {
        let mut state = self.state();
        let (cached, durable) = (contents.to_vec(), contents.to_vec());
        state.inodes.push(Inode { cached, durable, dirty_from: contents.len() });
        let inode = state.inodes.len() - 1;
        state.names.insert(path.as_ref().to_owned(), inode);
        state.durable_names.insert(path.as_ref().to_owned(), inode);
    }

    /// A new disk with what this one would hold if the power went now.
    #[must_use]
    pub fn after_power_cut(&self) -> Self {
        let state = &mut *self.state();
        let survivor = Self::new(state.random.u64(..));
        let paths: BTreeSet<_> = state.names.keys().chain(state.durable_names.keys()).collect();
        for path in paths {
            let names = if state.random.bool() { &state.names } else { &state.durable_names };
            let Some(&inode) = names.get(path) else { continue };
            let Inode { cached, durable, dirty_from } = &state.inodes[inode];
            let mut kept =
                Inode { cached: cached.clone(), durable: durable.clone(), dirty_from: *dirty_from };
            if cached.len() > *dirty_from && state.random.bool() {
                kept.store_up_to(state.random.usize(*dirty_from..=cached.len()));
                if state.random.bool() {
                    kept.durable.resize(cached.len(), 0);
                }
            }
            survivor.put(path, &kept.durable);
        }
        survivor
    }
}

impl Disk for SimulatedDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>> {
        let mut state = self.state_for_lookup();
        if access == Access::Create {
            state.operate()?;
            state.inodes.push(Inode::default());
            let inode = state.inodes.len() - 1;
            state.names.insert(path.to_owned(), inode);
        }
        Ok(Arc::new(SimulatedFile { disk: self.clone(), inode: state.inode_of(path)? }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state_for_lookup();
        state.operate()?;
        let inode = state.inode_of(from)?;
        state.names.remove(from);
        state.names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state_for_lookup();
        state.operate()?;
        state.names.remove(path).map(drop).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let state = self.state_for_lookup();
        Ok(state.names.keys().filter(|path| folder_of(path) == folder).cloned().collect())
    }

    fn create_folder(&self, _path: &Path) -> io::Result<()> {
        self.state().operate()
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let state = &mut *self.state();
        state.operate()?;
        if state.faults.failing_syncs {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        state.durable_names.retain(|path, _| folder_of(path) != folder);
        let inside = state.names.iter().filter(|(path, _)| folder_of(path) == folder);
        state.durable_names.extend(inside.map(|(path, inode)| (path.clone(), *inode)));
        Ok(())
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        if !self.state().locks.insert(path.to_owned()) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Lock(Box::new(SimulatedLock { disk: self.clone(), path: path.to_owned() })))
    }
}

struct SimulatedLock {
    disk: SimulatedDisk,
    path: PathBuf,
}

impl HeldLock for SimulatedLock {
    fn is_in_force(&self) -> bool {
        true
    }
}

impl Drop for SimulatedLock {
    fn drop(&mut self) {
        self.disk.state().locks.remove(&self.path);
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    inode: usize,
}

impl File for SimulatedFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.state();
        let mut rest = state.inodes[self.inode].cached.get(offset as usize..).unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let state =
            &mut *self.disk.state_after(|it| it.faults.stalled || it.write_allowance == Some(0));
        state.operate()?;
        let (start, mut count) = (offset as usize, bytes.len());
        if state.faults.short_writes && count > 1 {
            count = state.random.usize(1..=count);
        }
        if let Some(allowance) = &mut state.write_allowance {
            count = count.min(*allowance);
            *allowance -= count;
        }
        if let Some(capacity) = state.faults.capacity_bytes {
            let files: BTreeSet<_> = state.names.values().chain([&self.inode]).collect();
            let used: usize = files.iter().map(|&&i| state.inodes[i].cached.len()).sum();
            let limit = state.inodes[self.inode].cached.len() + capacity.saturating_sub(used);
            count = count.min(limit.saturating_sub(start));
            if count == 0 {
                return Err(io::Error::from_raw_os_error(libc::ENOSPC));
            }
        }
        let inode = &mut state.inodes[self.inode];
        inode.cached.resize(inode.cached.len().max(start + count), 0);
        inode.cached[start..start + count].copy_from_slice(&bytes[..count]);
        inode.dirty_from = inode.dirty_from.min(start);
        Ok(count)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.state().inodes[self.inode].cached.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        state.operate()?;
        let inode = &mut state.inodes[self.inode];
        inode.cached.resize(size as usize, 0);
        inode.dirty_from = inode.dirty_from.min(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.disk.state_after(|it| it.faults.stalled_syncs);
        state.operate()?;
        state.file_syncs += 1;
        let inode = &mut state.inodes[self.inode];
        let size = inode.cached.len();
        if state.faults.failing_syncs {
            inode.dirty_from = size;
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        inode.store_up_to(size);
        inode.dirty_from = size;
        Ok(())
    }
}
