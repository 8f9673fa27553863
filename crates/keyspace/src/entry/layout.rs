//! The bytes of an entry.
//!
//! ```text
//! | header: 8 | deadline: 0 or 8 | payload: 0, 8 or 16 | long key length: 0 or 8 | key | inline value |
//!
//! header: | state: u32 | key length: u16 | inline value length: u16 |
//! state:  | usage: 24 | mark: 1 | has deadline: 1 | payload words: 2 | form: 4 |
//! ```
//!
//! The payload is an `Option<T>` for the [`Stored`] type that the form names (`None` while a write
//! guard has the value out), an `i64`, or nothing for a string that is inline. A 16-byte key with a
//! 16-byte value and a deadline fills a 48-byte size class exactly.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use ruddle_datatypes::defrag::{Defragment, Mover};
use ruddle_datatypes::dict::Item;
use ruddle_datatypes::memory::size_class;

use crate::UnixMs;
use crate::value::{Form, Stored, for_stored_form};

const WORD: usize = 8;
const FORM_BITS: u32 = 4;
const FORM_MASK: u32 = (1 << FORM_BITS) - 1;
const PAYLOAD_SHIFT: u32 = FORM_BITS;
const HAS_DEADLINE: u32 = 1 << (PAYLOAD_SHIFT + 2);
const MARK: u32 = HAS_DEADLINE << 1;
const USAGE_SHIFT: u32 = 8;
const _: () = assert!(MARK < 1 << USAGE_SHIFT, "the flags end below the usage");
/// The bits that say nothing of the layout, and so carry over to a rebuilt entry.
const HISTORY: u32 = MARK | u32::MAX << USAGE_SHIFT;
const LONG_KEY: u16 = u16::MAX;

#[repr(C)]
struct Header {
    state: Cell<u32>,
    key_len: u16,
    inline_len: u16,
}

/// A key with its value and deadline, in one allocation.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation, and every `Stored` type is `Send`.
unsafe impl Send for Entry {}

/// A borrowed [`Entry`].
#[derive(Clone, Copy)]
pub struct EntryRef<'a>(NonNull<Header>, PhantomData<&'a Entry>);

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, WORD).expect("a key that fits in memory")
}

impl Entry {
    /// `P` must be the payload type of `form`.
    #[inline]
    fn build<P>(
        form: Form,
        payload: P,
        key: &[u8],
        inline: &[u8],
        deadline: Option<UnixMs>,
    ) -> Self {
        const {
            assert!(
                size_of::<P>() <= 2 * WORD
                    && size_of::<P>().is_multiple_of(WORD)
                    && align_of::<P>() <= WORD
            )
        };
        let header = Header {
            state: Cell::new(
                form as u32
                    | ((size_of::<P>() / WORD) as u32) << PAYLOAD_SHIFT
                    | if deadline.is_some() { HAS_DEADLINE } else { 0 },
            ),
            key_len: u16::try_from(key.len()).unwrap_or(LONG_KEY),
            inline_len: u16::try_from(inline.len()).expect("an inline value is short"),
        };
        let long_key = header.key_len == LONG_KEY;
        let payload_at = WORD + WORD * usize::from(deadline.is_some());
        let key_at = payload_at + size_of::<P>() + WORD * usize::from(long_key);
        let layout = layout(key_at + key.len() + inline.len());
        // SAFETY: the layout is not empty, and each write lies in it at an offset aligned for it.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(header);
            if let Some(deadline) = deadline {
                start.add(WORD).cast().write(deadline);
            }
            start.add(payload_at).cast().write(payload);
            if long_key {
                start.add(key_at - WORD).cast().write(key.len());
            }
            start.add(key_at).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            start
                .add(key_at + key.len())
                .as_ptr()
                .copy_from_nonoverlapping(inline.as_ptr(), inline.len());
            Self(start.cast())
        }
    }

    #[inline]
    pub(super) fn inline(key: &[u8], value: &[u8], deadline: Option<UnixMs>) -> Self {
        Self::build(Form::Inline, (), key, value, deadline)
    }

    /// An entry for a string that is a number.
    #[inline]
    #[must_use]
    pub fn integer(key: &[u8], value: i64, deadline: Option<UnixMs>) -> Self {
        Self::build(Form::Integer, value, key, &[], deadline)
    }

    /// An entry for a collection or a raw string.
    #[inline]
    #[must_use]
    pub fn new<T: Stored>(key: &[u8], value: T, deadline: Option<UnixMs>) -> Self {
        Self::holding(key, Some(value), deadline)
    }

    #[inline]
    pub(crate) fn holding<T: Stored>(
        key: &[u8],
        value: Option<T>,
        deadline: Option<UnixMs>,
    ) -> Self {
        const {
            let read_back = Form::from_bits(T::FORM as u32 & FORM_MASK);
            assert!(read_back as u32 == T::FORM as u32, "a form fits the header, and is decoded");
        }
        Self::build(T::FORM, value, key, &[], deadline)
    }

    /// Borrows the entry, to read it.
    #[inline]
    #[must_use]
    pub fn view(&self) -> EntryRef<'_> {
        EntryRef(self.0, PhantomData)
    }

    #[inline]
    pub(crate) fn stored_mut<T: Stored>(&mut self) -> Option<&mut Option<T>> {
        // SAFETY: the form says that the payload has this type, and `self` is borrowed uniquely.
        (self.view().form() == T::FORM).then(|| unsafe { self.view().payload().as_mut() })
    }

    #[inline]
    pub(super) fn integer_mut(&mut self) -> Option<&mut i64> {
        // SAFETY: the form says that the payload has this type, and `self` is borrowed uniquely.
        (self.view().form() == Form::Integer).then(|| unsafe { self.view().payload().as_mut() })
    }

    #[inline]
    pub(super) fn inline_mut(&mut self) -> Option<&mut [u8]> {
        // SAFETY: `build` wrote these bytes, and `self` is borrowed uniquely.
        (self.view().form() == Form::Inline).then(|| unsafe { self.view().tail().1.as_mut() })
    }

    #[inline]
    pub(super) fn deadline_mut(&mut self) -> Option<&mut UnixMs> {
        // SAFETY: the flag says that the second word is a deadline, and `self` is borrowed uniquely.
        (self.view().state() & HAS_DEADLINE != 0).then(|| unsafe { self.0.add(1).cast().as_mut() })
    }
}

impl<'a> EntryRef<'a> {
    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: an entry starts with its header, and is borrowed for `'a`.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn state(self) -> u32 {
        self.header().state.get()
    }

    #[inline]
    fn payload<P>(self) -> NonNull<P> {
        // SAFETY: the header is one word, and so is a deadline.
        unsafe { self.0.add(1 + usize::from(self.state() & HAS_DEADLINE != 0)).cast() }
    }

    /// The key and the inline value.
    #[inline]
    fn tail(self) -> (NonNull<[u8]>, NonNull<[u8]>) {
        let header = self.header();
        // SAFETY: this retraces the offsets of `Entry::build`.
        unsafe {
            let after_payload =
                self.payload::<u64>().add((self.state() >> PAYLOAD_SHIFT & 0b11) as usize);
            let (key, key_len) = match header.key_len {
                LONG_KEY => (after_payload.add(1).cast::<u8>(), after_payload.cast().read()),
                short => (after_payload.cast(), usize::from(short)),
            };
            let inline =
                NonNull::slice_from_raw_parts(key.add(key_len), usize::from(header.inline_len));
            (NonNull::slice_from_raw_parts(key, key_len), inline)
        }
    }

    #[inline]
    fn size(self) -> usize {
        let (_, inline) = self.tail();
        inline.addr().get() + inline.len() - self.0.addr().get()
    }

    #[inline]
    pub(crate) fn form(self) -> Form {
        Form::from_bits(self.state() & FORM_MASK)
    }

    /// The key.
    #[inline]
    #[must_use]
    pub fn key(self) -> &'a [u8] {
        // SAFETY: `build` wrote these bytes, and the entry is borrowed for `'a`.
        unsafe { self.tail().0.as_ref() }
    }

    /// The last moment at which the key exists.
    #[inline]
    #[must_use]
    pub fn deadline(self) -> Option<UnixMs> {
        // SAFETY: the flag says that the second word is a deadline.
        (self.state() & HAS_DEADLINE != 0).then(|| unsafe { self.0.add(1).cast().read() })
    }

    /// The value, if it is a `T`.
    #[inline]
    #[must_use]
    pub fn stored<T: Stored>(self) -> Option<&'a T> {
        // SAFETY: the form says that the payload has this type, and the entry is borrowed for `'a`.
        (self.form() == T::FORM).then(|| unsafe { self.payload::<Option<T>>().as_ref() })?.as_ref()
    }

    #[inline]
    pub(crate) fn integer(self) -> Option<i64> {
        // SAFETY: the form says that the payload has this type.
        (self.form() == Form::Integer).then(|| unsafe { self.payload().read() })
    }

    /// Empty unless the form is inline.
    #[inline]
    pub(crate) fn inline(self) -> &'a [u8] {
        // SAFETY: `build` wrote these bytes, and the entry is borrowed for `'a`.
        unsafe { self.tail().1.as_ref() }
    }

    /// The heap memory of the entry and its value.
    #[inline]
    #[must_use]
    pub fn heap_bytes(self) -> usize {
        size_class(self.size())
            + for_stored_form!(self.form(), T => self.stored::<T>().map_or(0, Stored::heap_bytes), else 0)
    }

    /// The 24 bits that [`Usage`](crate::Usage) keeps.
    #[inline]
    pub(crate) fn stamp(self) -> u32 {
        self.state() >> USAGE_SHIFT
    }

    #[inline]
    pub(crate) fn set_stamp(self, stamp: u32) {
        self.header().state.set(self.state() & !(u32::MAX << USAGE_SHIFT) | stamp << USAGE_SHIFT);
    }

    /// The bit that tells a snapshot whether this entry is unsaved.
    #[inline]
    pub(crate) fn mark(self) -> bool {
        self.state() & MARK != 0
    }

    #[inline]
    pub(crate) fn set_mark(self, mark: bool) {
        self.header().state.set(self.state() & !MARK | if mark { MARK } else { 0 });
    }

    /// Takes over the usage and the mark of the entry that this one replaces.
    #[inline]
    pub(crate) fn inherit(self, from: EntryRef<'_>) {
        self.header().state.set(self.state() & !HISTORY | from.state() & HISTORY);
    }
}

impl Defragment for Entry {
    fn defragment(&mut self, cursor: u64, mover: &mut dyn Mover) -> u64 {
        if cursor == 0 {
            // SAFETY: `size` retraces the size that `build` allocated, and nothing else points into it.
            self.0 = unsafe { mover.offer(self.0, layout(self.view().size())) };
        }
        for_stored_form!(
            self.view().form(),
            T => self.stored_mut::<T>().and_then(Option::as_mut).map_or(0, |it| it.defragment(cursor, mover)),
            else 0
        )
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        for_stored_form!(self.view().form(), T => drop(self.stored_mut::<T>().and_then(Option::take)), else ());
        // SAFETY: `size` retraces the size that `build` allocated.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout(self.view().size())) }
    }
}

// SAFETY: the address is that of an owned, aligned allocation, and a view changes only the header's cell.
unsafe impl Item for Entry {
    type Ref<'a> = EntryRef<'a>;

    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        ManuallyDrop::new(self).0.cast()
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw.cast())
    }

    #[inline]
    unsafe fn view_raw<'a>(raw: NonNull<u8>) -> EntryRef<'a> {
        EntryRef(raw.cast(), PhantomData)
    }

    #[inline]
    fn key_of<'a>(entry: Self::Ref<'a>) -> &'a [u8]
    where
        Self: 'a,
    {
        entry.key()
    }

    #[inline]
    fn heap_bytes_of(entry: EntryRef<'_>) -> usize {
        entry.heap_bytes()
    }

    /// The flag is the index of active expiry, so that a deadline costs no second table.
    #[inline]
    fn deadline_of(entry: EntryRef<'_>) -> Option<crate::UnixMs> {
        match (entry.deadline(), entry.inner_deadline()) {
            (Some(own), Some(inner)) => Some(own.min(inner)),
            (own, inner) => own.or(inner),
        }
    }
}
