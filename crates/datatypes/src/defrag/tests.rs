use super::*;
use crate::hash::Expiry;
use crate::list::End;
use crate::stream::NewId;
use crate::{Hash, List, Set, SortedSet, Stream};

/// Moves everything that it is offered, and counts the bytes.
#[derive(Default)]
pub(crate) struct MoveAll {
    pub(crate) moved_bytes: usize,
}

impl MoveAll {
    /// One whole pass. Returns the bytes that it moved.
    pub(crate) fn pass(structure: &mut impl Defragment) -> usize {
        let (mut mover, mut cursor) = (Self::default(), 0);
        loop {
            cursor = structure.defragment(cursor, &mut mover);
            if cursor == 0 {
                return mover.moved_bytes;
            }
        }
    }
}

// SAFETY: it allocates, copies and frees with the layout that it is given.
unsafe impl Mover for MoveAll {
    unsafe fn relocate(&mut self, start: NonNull<u8>, layout: Layout) -> NonNull<u8> {
        self.moved_bytes += crate::memory::size_class(layout.size());
        // SAFETY: the caller vouches for the old allocation, and the new one is as large.
        unsafe {
            let moved = NonNull::new(std::alloc::alloc(layout)).unwrap();
            moved.copy_from_nonoverlapping(start, layout.size());
            // Whatever still points here reads nonsense.
            start.write_bytes(0xa5, layout.size());
            std::alloc::dealloc(start.as_ptr(), layout);
            moved
        }
    }
}

/// What a pass leaves where it is must not grow with the number of members.
#[test]
fn a_pass_reaches_the_memory_of_every_collection_in_every_form() {
    for count in [1, 100, 3000] {
        let (mut list, mut hash, mut timed) = (List::new(), Hash::new(), Hash::new());
        let (mut words, mut numbers) = (Set::new(), Set::new());
        let (mut sorted, mut stream) = (SortedSet::new(), Stream::new());
        for number in 0..count {
            let word = format!("member {number:020}").into_bytes();
            list.push(End::Back, &[&word], Default::default());
            hash.insert(&word, &word, Default::default());
            timed.insert_with(&word, &word, Expiry::At(number + 1), Default::default());
            words.insert(&*word, Default::default());
            numbers.insert(number.to_string().as_bytes(), Default::default());
            sorted.insert(&word, number as f64, Default::default());
        }
        for number in 0..count.min(100) as u64 {
            stream.append(NewId::InMillisecond(number), &[b"f", b"v"], Default::default()).unwrap();
        }
        let timers = if timed.to_listpack().is_some() { 0 } else { 32 * count as usize };
        for (name, held, moved) in [
            ("list", list.heap_bytes(), MoveAll::pass(&mut list)),
            ("hash", hash.heap_bytes(), MoveAll::pass(&mut hash)),
            ("timed hash", timed.heap_bytes() - timers, MoveAll::pass(&mut timed)),
            ("set", words.heap_bytes(), MoveAll::pass(&mut words)),
            ("set of numbers", numbers.heap_bytes(), MoveAll::pass(&mut numbers)),
            ("sorted set", sorted.heap_bytes(), MoveAll::pass(&mut sorted)),
            ("stream", stream.heap_bytes(), MoveAll::pass(&mut stream)),
        ] {
            // A dict of this many has one array of buckets, which is too large to be offered.
            let buckets =
                if count == 3000 && name != "list" && name != "stream" { 1 << 15 } else { 0 };
            assert!(moved + buckets >= held, "{name} of {count}: moved {moved} of {held}");
        }
    }
}

#[test]
fn a_pass_reaches_an_extension_value_and_its_box() {
    use crate::extension::{AnyValue, Defragmenter, ExtensionValue, Input, LoadError, Output};

    #[derive(Clone)]
    struct Rows(Vec<Vec<u8>>);

    impl ExtensionValue for Rows {
        const NAME: &'static str = "test-rows";

        fn heap_bytes(&self) -> usize {
            self.0.len() * 64
        }

        fn save(&self, _: u64, _: &mut dyn Output) -> Option<u64> {
            None
        }

        fn load(_: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
            Ok(Self(Vec::new()))
        }

        fn defragment(&mut self, cursor: u64, allocator: &mut Defragmenter<'_>) -> u64 {
            allocator.offer_vec(&mut self.0[cursor as usize]);
            (cursor + 1) % self.0.len() as u64
        }
    }

    let rows = vec![vec![7; 64]; 3];
    let mut value = AnyValue::new(Rows(rows.clone()));
    assert_eq!(MoveAll::pass(&mut value), value.heap_bytes());
    assert_eq!(value.get::<Rows>().unwrap().0, rows);
}
