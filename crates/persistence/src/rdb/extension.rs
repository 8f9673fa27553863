//! Values of extension types, in the form that Redis gives a module's value.
//!
//! ```text
//! | module id | tag | field | tag | field | ... | tag 0 |
//! ```
//!
//! The id, the tags and the integers are written as lengths. A module's auxiliary data, which belongs
//! to no key, has one more integer field first: whether it stands before the keys or after them.

use std::task::Poll;

use ruddle_datatypes::extension::{self, AnyValue, ExtensionType, LoadError, ModuleId};

use super::encode::Cursor;
use super::format::opcode;
use super::write::Output;
use crate::{AnyInput, Cause};

mod tag {
    pub(super) const END: u64 = 0;
    /// Only early versions of Redis write it.
    pub(super) const SIGNED: u64 = 1;
    /// Redis writes signed integers under this tag too.
    pub(super) const INTEGER: u64 = 2;
    pub(super) const FLOAT: u64 = 3;
    pub(super) const DOUBLE: u64 = 4;
    pub(super) const STRING: u64 = 5;
}

/// A tag and the shortest field.
const MIN_FIELD_BYTES: u64 = 2;

/// As [`encode::piece`](super::encode::piece).
pub(super) fn piece(value: &AnyValue, at: &mut Cursor, out: &mut Output, full: usize) -> Poll<()> {
    if !at.has_begun {
        out.length(value.value_type().id().0);
    }
    let mut len = out.len();
    while let Some(next) = value.save(at.position, &mut FieldWriter { out, full }) {
        at.position = next;
        // A call that wrote nothing has still taken a piece's time.
        if out.len() >= full || (out.len() == len && full != usize::MAX) {
            return Poll::Pending;
        }
        len = out.len();
    }
    out.length(tag::END);
    Poll::Ready(())
}

/// The marks of auxiliary data. Redis goes by the mark, wherever the record stands.
const BEFORE_KEYS: u64 = 1;
const AFTER_KEYS: u64 = 2;

/// Writes a whole record of auxiliary data, before the keys.
pub(crate) fn write_auxiliary(value: &AnyValue, out: &mut Output) {
    out.byte(opcode::MODULE_AUX);
    out.length(value.value_type().id().0);
    let (mut fields, mut cursor) = (FieldWriter { out, full: usize::MAX }, Some(0));
    let mark = if value.value_type().is_marked_after_keys() { AFTER_KEYS } else { BEFORE_KEYS };
    extension::Output::unsigned(&mut fields, mark);
    while let Some(at) = cursor {
        cursor = value.save(at, &mut fields);
    }
    out.length(tag::END);
}

struct FieldWriter<'a> {
    out: &'a mut Output,
    full: usize,
}

impl extension::Output for FieldWriter<'_> {
    fn unsigned(&mut self, number: u64) {
        self.out.length(tag::INTEGER);
        self.out.length(number);
    }

    fn float(&mut self, number: f32) {
        self.out.length(tag::FLOAT);
        self.out.raw(&number.to_le_bytes());
    }

    fn double(&mut self, number: f64) {
        self.out.length(tag::DOUBLE);
        self.out.raw(&number.to_le_bytes());
    }

    fn string(&mut self, bytes: &[u8]) {
        self.out.length(tag::STRING);
        self.out.string(bytes);
    }

    fn begin_string(&mut self, len: usize) {
        self.out.length(tag::STRING);
        self.out.count(len);
    }

    fn string_part(&mut self, bytes: &[u8]) {
        self.out.raw(bytes);
    }

    fn is_full(&self) -> bool {
        self.out.len() >= self.full
    }
}

/// Reads a key's value, from its id to its end, if it is of one of `types`.
pub(super) fn read(
    input: &mut AnyInput<'_>,
    types: &[ExtensionType],
    shared: Option<&mut Vec<AnyValue>>,
) -> Result<AnyValue, Cause> {
    read_one_of(input, types.iter().filter(|known| !known.is_auxiliary()), shared)
}

/// As [`read`], for auxiliary data.
pub(super) fn read_auxiliary(
    input: &mut AnyInput<'_>,
    types: &[ExtensionType],
) -> Result<AnyValue, Cause> {
    read_one_of(input, types.iter().filter(|known| known.is_auxiliary()), None)
}

fn read_one_of<'t>(
    input: &mut AnyInput<'_>,
    mut types: impl Iterator<Item = &'t ExtensionType>,
    shared: Option<&mut Vec<AnyValue>>,
) -> Result<AnyValue, Cause> {
    let id = ModuleId(input.length()?);
    let known = types.find(|known| known.id().has_name_of(id));
    let known = known.ok_or_else(|| Cause::Module(id.name()))?;
    let (name, version, latest) = (known.name(), id.version(), known.latest_version());
    if version > latest {
        return Err(Cause::Refused(format!(
            "version {version} of the module type {name}, which this server reads up to {latest}"
        )));
    }
    let mut fields = FieldReader { input, shared, fault: None };
    if known.is_auxiliary() {
        // A failure stays in `fields`.
        let _position = extension::Input::unsigned(&mut fields);
    }
    let value = known.load(&mut fields, version);
    let value = value.and_then(|value| fields.field(tag::END, |_| Ok(value)));
    match fields.fault {
        Some(cause) => Err(cause),
        None => value.map_err(|error| Cause::Refused(format!("a damaged {name} value: {error}"))),
    }
}

/// Passes over what is left of a value that its type has refused, or that has no type here.
pub(super) fn skip_rest(input: &mut AnyInput<'_>) -> Result<(), Cause> {
    let mut scratch = Vec::new();
    loop {
        match input.length()? {
            tag::END => return Ok(()),
            tag::SIGNED | tag::INTEGER => _ = input.length()?,
            tag::FLOAT => _ = input.array::<4>()?,
            tag::DOUBLE => _ = input.array::<8>()?,
            tag::STRING => _ = input.string(&mut scratch)?,
            _ => return Err(Cause::Malformed("a module's value has a field of no known kind")),
        }
    }
}

struct FieldReader<'a, 'i> {
    input: &'a mut AnyInput<'i>,
    shared: Option<&'a mut Vec<AnyValue>>,
    /// The first failure. It stands even if the type goes on as if there had been none.
    fault: Option<Cause>,
}

impl FieldReader<'_, '_> {
    fn field<T>(
        &mut self,
        tag: u64,
        read: impl FnOnce(&mut AnyInput<'_>) -> Result<T, Cause>,
    ) -> Result<T, LoadError> {
        const UNREADABLE: LoadError = LoadError::new("a field cannot be read");
        if self.fault.is_some() {
            return Err(UNREADABLE);
        }
        let field = match self.input.length() {
            Ok(found) if found == tag => read(self.input),
            Ok(_) => Err(Cause::Malformed("a module's value has other fields than its type reads")),
            Err(cause) => Err(cause),
        };
        field.map_err(|cause| {
            self.fault = Some(cause);
            UNREADABLE
        })
    }
}

impl extension::Input for FieldReader<'_, '_> {
    fn unsigned(&mut self) -> Result<u64, LoadError> {
        self.field(tag::INTEGER, |input| input.length())
    }

    fn float(&mut self) -> Result<f32, LoadError> {
        self.field(tag::FLOAT, |input| input.array().map(f32::from_le_bytes))
    }

    fn double(&mut self) -> Result<f64, LoadError> {
        self.field(tag::DOUBLE, |input| input.array().map(f64::from_le_bytes))
    }

    fn string(&mut self) -> Result<Vec<u8>, LoadError> {
        self.field(tag::STRING, |input| Ok(input.string_value(&mut Vec::new())?.into_owned()))
    }

    fn safe_capacity(&self, count: u64) -> usize {
        self.input.safe_capacity(count, MIN_FIELD_BYTES)
    }

    fn shared(&mut self) -> Option<&mut Vec<AnyValue>> {
        self.shared.as_deref_mut()
    }
}

#[cfg(test)]
mod tests {
    use ruddle_datatypes::extension::{ExtensionValue, Input};
    use ruddle_keyspace::{Entry, FrozenValue};

    use super::*;
    use crate::aof::rebuild;
    use crate::rdb::payload::{self, Payload};
    use crate::rdb::{Compression, Dialect, Limits};

    /// One field of each kind, then a string that is saved in parts.
    #[derive(Clone, Debug, PartialEq)]
    struct Fields(i64, f32, f64, Vec<u8>, Vec<u8>);

    impl ExtensionValue for Fields {
        const NAME: &'static str = "ReJSON-RL";
        const VERSION: u16 = 3;

        fn heap_bytes(&self) -> usize {
            self.3.len() + self.4.len()
        }

        fn save(&self, cursor: u64, out: &mut dyn extension::Output) -> Option<u64> {
            if cursor == 0 {
                out.signed(self.0);
                out.float(self.1);
                out.double(self.2);
                out.string(&self.3);
                out.begin_string(self.4.len());
            }
            out.string_part(self.4.chunks(100).nth(cursor as usize)?);
            Some(cursor + 1)
        }

        fn load(input: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
            let (integer, float) = (input.signed()?, input.float().unwrap_or_default());
            Ok(Self(integer, float, input.double()?, input.string()?, input.string()?))
        }
    }

    /// The type, the id, the tagged fields and their end, then room for a version and a checksum.
    const PAYLOAD: &[u8] = b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\
        \x02\x81\xff\xff\xff\xff\xff\xff\xff\xfe\x03\0\0\x80\x3f\x04\0\0\0\0\0\0\0\x40\
        \x05\xc0\x07\x05\x02ab\0\x0b\0--------";

    fn restore(bytes: &[u8]) -> Result<Fields, String> {
        let extension_types = [ExtensionType::of::<Fields>()].into();
        let limits = Limits { extension_types, ..Limits::default() };
        let entry = Payload::open_unverified(bytes).unwrap().entry(b"k", None, limits);
        Ok(entry.map_err(|cause| cause.to_string())?.view().extension::<Fields>().unwrap().clone())
    }

    fn dump(entry: &Entry) -> Vec<u8> {
        payload::of_value(entry.view(), Dialect::Redis, Compression::Off).unwrap()
    }

    #[test]
    fn fields_are_tagged_as_redis_tags_them() {
        let value = Fields(-2, 1.0, 2.0, b"7".into(), b"ab".into());
        assert_eq!(restore(PAYLOAD), Ok(value.clone()));
        let dumped = dump(&Entry::new(b"k", AnyValue::new(value), None));
        assert_eq!(dumped[..dumped.len() - 8], PAYLOAD[..PAYLOAD.len() - 8]);
    }

    #[test]
    fn other_types_later_versions_and_damage_are_refused() {
        let with =
            |at: usize, byte| restore(&[&PAYLOAD[..at], &[byte], &PAYLOAD[at + 1..]].concat());
        assert!(with(2, 0x49).unwrap_err().contains("module type SeJSON-RL"));
        assert!(with(9, 4).unwrap_err().contains("version 4 of the module type ReJSON-RL"));
        assert!(with(9, 2).is_ok());
        // The type ignores that its float is missing.
        assert!(with(20, 4).unwrap_err().contains("other fields"));
        let (body, footer) = PAYLOAD.split_at(PAYLOAD.len() - 10);
        assert!(with(body.len() - 1, 2).unwrap_err().contains("other fields"));
        for len in 0..body.len() {
            assert!(restore(&[&body[..len], footer].concat()).is_err());
        }
    }

    #[test]
    fn a_large_value_is_rewritten_as_restore_in_small_pieces() {
        let value = Fields(0, 0.0, 0.0, Vec::new(), (0..=255).cycle().take(50_000).collect());
        let entry = Entry::new(b"k", AnyValue::new(value.clone()), None);
        let (view, mut at, mut out) = (entry.view(), Cursor::default(), Output::default());
        let mut progress = Poll::Pending;
        while progress.is_pending() {
            let (before, whole) = (out.len(), FrozenValue::Whole(view.value()));
            progress = rebuild::piece(view, whole, &mut at, &mut out, before + 1000);
            assert!(out.len() - before < 1300);
        }
        let mut expected = Output::default();
        rebuild::command(&mut expected, &[b"RESTORE", b"k", b"0", &dump(&entry)]);
        assert!(out.uncompressed() == expected.uncompressed());
        assert!(restore(&dump(&entry)) == Ok(value));
    }
}
