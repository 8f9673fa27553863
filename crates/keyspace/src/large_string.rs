//! A large string that is changed in place while a snapshot reads it as it was.
//!
//! The live string stays one run of bytes, which is what every command and reply wants. A
//! [`Frozen`] string points to the same bytes, and a write first leaves it those that it is about to
//! replace. Reading a frozen string copies from the live one and puts the old bytes back.
//!
//! Old bytes are kept by the page. A page starts as a log of single bytes, so that `SETBIT`s all
//! over a bitmap cost a few bytes each where `fork` would copy the page. A page that is written
//! much is copied whole, once.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::collections::BTreeMap;
use std::ops::{Deref, Range};
use std::sync::atomic::{Ordering, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};

use ruddle_datatypes::memory::size_class;

const PAGE_BYTES: usize = if cfg!(test) { 64 } else { 4096 };

/// A log of this many changes takes half a page.
const MAX_LOGGED: usize = PAGE_BYTES / 8;

/// The one writer of a [`Storage`].
pub(crate) struct LargeString(Arc<Storage>);

/// While a frozen string exists, the vector itself changes only under the lock, and a byte changes
/// only after its old value is in every [`OldPages`].
struct Storage {
    bytes: UnsafeCell<Buffer>,
    snapshots: Mutex<Vec<Weak<Mutex<OldPages>>>>,
}

enum Buffer {
    Own(Vec<u8>),
    /// The allocation that a request's argument was read into, which the AOF and replicas may share.
    Argument(Arc<Vec<u8>>),
}

impl Buffer {
    #[inline]
    fn get(&self) -> &Vec<u8> {
        match self {
            Self::Own(bytes) => bytes,
            Self::Argument(bytes) => bytes,
        }
    }

    #[inline]
    fn get_mut(&mut self) -> Option<&mut Vec<u8>> {
        match self {
            Self::Own(bytes) => Some(bytes),
            Self::Argument(bytes) => Arc::get_mut(bytes),
        }
    }

    fn make_mut(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Own(bytes) => bytes,
            Self::Argument(bytes) => Arc::make_mut(bytes),
        }
    }
}

// SAFETY: the writer reads through `&LargeString` and writes through `&mut LargeString`. A frozen
// string reads under the lock, and only bytes that the writer may not change without taking it.
unsafe impl Sync for Storage {}

/// What has changed of a string since a snapshot of it.
struct OldPages {
    len: usize,
    by_number: BTreeMap<usize, OldPage>,
}

enum OldPage {
    /// Offsets in the page, each with the first byte that it held, in the order of the offsets.
    Bytes(Vec<(u16, u8)>),
    Whole(Box<[u8]>),
}

/// A [`LargeString`] as it was.
pub(crate) struct Frozen {
    storage: Arc<Storage>,
    old: Arc<Mutex<OldPages>>,
    len: usize,
    heap_bytes: usize,
    whole: OnceLock<Vec<u8>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The pages that `range` touches: each one's number, and the offsets in it.
fn pages_of(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(PAGE_BYTES) };
    (range.start / PAGE_BYTES..end).map(move |number| {
        let start = number * PAGE_BYTES;
        (number, range.start.saturating_sub(start)..PAGE_BYTES.min(range.end - start))
    })
}

impl LargeString {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        Self::of(Buffer::Own(bytes))
    }

    pub(crate) fn of_argument(bytes: Arc<Vec<u8>>) -> Self {
        Self::of(Buffer::Argument(bytes))
    }

    fn of(bytes: Buffer) -> Self {
        Self(Arc::new(Storage { bytes: UnsafeCell::new(bytes), snapshots: Mutex::default() }))
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        size_class(2 * size_of::<usize>() + size_of::<Storage>()) + size_class(self.capacity())
    }

    pub(crate) fn snapshot(&self) -> Frozen {
        let old = Arc::new(Mutex::new(OldPages { len: self.len(), by_number: BTreeMap::new() }));
        let mut snapshots = lock(&self.0.snapshots);
        snapshots.retain(|other| other.strong_count() > 0);
        snapshots.push(Arc::downgrade(&old));
        let (storage, heap_bytes) = (Arc::clone(&self.0), self.heap_bytes());
        Frozen { storage, old, len: self.len(), heap_bytes, whole: OnceLock::new() }
    }

    /// The bytes, to change in any way, unless a frozen string or a feed shares them.
    #[inline]
    pub(crate) fn unshared(&mut self) -> Option<&mut Vec<u8>> {
        if Arc::strong_count(&self.0) != 1 {
            return None;
        }
        fence(Ordering::Acquire);
        // SAFETY: no frozen string is left, the fence puts this after their reads, and another
        // can only come from `self`. `Arc::get_mut` would cost a locked instruction.
        unsafe { &mut *self.0.bytes.get() }.get_mut()
    }

    /// The bytes in `range`, to change them. First `extend` may add bytes, and do nothing else.
    pub(crate) fn range_mut(
        &mut self,
        range: Range<usize>,
        extend: impl FnOnce(&mut Vec<u8>),
    ) -> &mut [u8] {
        let snapshots = lock(&self.0.snapshots);
        // SAFETY: this is the one writer, and the lock keeps frozen strings out.
        let bytes = unsafe { &mut *self.0.bytes.get() }.make_mut();
        for old in snapshots.iter().filter_map(Weak::upgrade) {
            lock(&old).keep(bytes, range.clone());
        }
        extend(bytes);
        assert!(range.start <= range.end && range.end <= bytes.len(), "the string reaches so far");
        // SAFETY: the range is within the vector, which stays as it is while `self` is borrowed.
        // Frozen strings no longer read these bytes: they have them, or end before them.
        unsafe { std::slice::from_raw_parts_mut(bytes.as_mut_ptr().add(range.start), range.len()) }
    }
}

impl Deref for LargeString {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        // SAFETY: every write borrows `self` mutably.
        unsafe { &*self.0.bytes.get() }.get()
    }
}

impl OldPages {
    /// Keeps the bytes in `range`, unless older ones are kept already.
    fn keep(&mut self, bytes: &[u8], range: Range<usize>) {
        for (number, offsets) in pages_of(range.start..range.end.min(self.len)) {
            let page = &bytes[number * PAGE_BYTES..self.len.min((number + 1) * PAGE_BYTES)];
            let old = self.by_number.entry(number).or_insert(OldPage::Bytes(Vec::new()));
            let OldPage::Bytes(log) = old else { continue };
            if log.len() + offsets.len() > MAX_LOGGED {
                let mut whole = Box::<[u8]>::from(page);
                log.iter().for_each(|&(offset, byte)| whole[usize::from(offset)] = byte);
                *old = OldPage::Whole(whole);
                continue;
            }
            for offset in offsets {
                if let Err(index) = log.binary_search_by_key(&offset, |&(at, _)| at.into()) {
                    log.insert(index, (offset as u16, page[offset]));
                }
            }
        }
    }
}

impl Frozen {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// That of the live string when this was taken.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// Adds the bytes in `range` to `out`.
    pub(crate) fn copy_to(&self, range: Range<usize>, out: &mut Vec<u8>) {
        assert!(range.end <= self.len, "the string reaches so far");
        out.reserve(range.len());
        let _writer_waits = lock(&self.storage.snapshots);
        let old = lock(&self.old);
        // SAFETY: the vector itself changes only under the lock.
        let live = unsafe { &*self.storage.bytes.get() }.get().as_ptr();
        for (number, offsets) in pages_of(range) {
            let log = match old.by_number.get(&number) {
                Some(OldPage::Whole(page)) => {
                    out.extend_from_slice(&page[offsets]);
                    continue;
                }
                Some(OldPage::Bytes(log)) => &log[..],
                None => &[],
            };
            let copy_live = |Range { start, end }: Range<usize>, out: &mut Vec<u8>| {
                // SAFETY: the live string never gets shorter while it is shared, and these bytes
                // are not among the kept ones, which are all that the writer may be changing.
                out.extend_from_slice(unsafe {
                    std::slice::from_raw_parts(live.add(number * PAGE_BYTES + start), end - start)
                });
            };
            let mut next = offsets.start;
            for &(offset, byte) in log.iter().filter(|(at, _)| offsets.contains(&(*at).into())) {
                copy_live(next..offset.into(), out);
                out.push(byte);
                next = usize::from(offset) + 1;
            }
            copy_live(next..offsets.end, out);
        }
    }

    /// All the bytes in one run, which the first call makes by copying them.
    #[cold]
    pub(crate) fn whole(&self) -> &[u8] {
        self.whole.get_or_init(|| {
            let mut bytes = Vec::new();
            self.copy_to(0..self.len, &mut bytes);
            bytes
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::{RawString, StringRef};

    fn in_pieces(string: &RawString, rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < string.len() {
            let end = string.len().min(bytes.len() + rng.usize(..200));
            StringRef::Raw(string).copy_to(bytes.len()..end, &mut bytes);
        }
        bytes
    }

    #[test]
    fn a_snapshot_stays_as_it_was_whatever_happens_to_the_string() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut string, mut model) = (RawString::default(), Vec::new());
        let mut snapshots = vec![(string.snapshot(), model.clone()); 3];
        let mut reply = (string.share(), model.clone());
        for _ in 0..20_000 {
            let longest = if rng.u8(..8) == 0 { 150 } else { 3 };
            let patch: Vec<_> = (0..rng.usize(..longest)).map(|_| rng.u8(..)).collect();
            match rng.u16(..400) {
                0 => {
                    model.truncate(rng.usize(..=model.len()));
                    string.bytes_mut().truncate(model.len());
                }
                1..4 => {
                    assert_eq!(reply.0, reply.1);
                    reply = (string.share(), model.clone());
                }
                4..24 => {
                    let taken = (string.snapshot(), model.clone());
                    let (mut old, mut was) =
                        std::mem::replace(&mut snapshots[rng.usize(..3)], taken);
                    assert_eq!((in_pieces(&old, &mut rng), &*old), (was.clone(), &*was));
                    old.append(&patch);
                    was.extend(&patch);
                    assert_eq!(*old, *was);
                }
                24..60 => {
                    string.append(&patch);
                    model.extend(&patch);
                }
                _ => {
                    let start = rng.usize(..model.len() + 20);
                    let range = start..start + patch.len();
                    string.range_mut(range.clone()).copy_from_slice(&patch);
                    model.resize(model.len().max(range.end), 0);
                    model[range].copy_from_slice(&patch);
                }
            }
            assert_eq!(*string, *model);
        }
    }

    #[test]
    fn a_write_after_a_snapshot_leaves_the_string_in_place() {
        let mut bytes = Vec::with_capacity(1 << 20);
        bytes.resize(1 << 19, 7);
        let mut string = RawString::from(bytes);
        let (address, heap_bytes, reply) = (string.as_ptr(), string.heap_bytes(), string.share());
        let snapshot = string.snapshot();
        drop(reply);
        string.range_mut(1000..1001)[0] = 8;
        string.append(b"tail");
        assert_eq!((string.as_ptr(), string.heap_bytes()), (address, heap_bytes));
        drop(string);
        assert!(snapshot.len() == 1 << 19 && snapshot.iter().all(|&byte| byte == 7));
    }

    #[test]
    fn a_snapshot_can_be_read_on_another_thread() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut string = RawString::from(vec![7; 50_000]);
        let (snapshot, mut other_rng) = (string.snapshot(), rng.fork());
        let reader = std::thread::spawn(move || in_pieces(&snapshot, &mut other_rng));
        for _ in 0..5000 {
            let start = rng.usize(..string.len() + 50);
            string.range_mut(start..start + 2).fill(8);
        }
        assert_eq!(reader.join().unwrap(), [7; 50_000]);
    }
}
