//! Documents in a dump.
//!
//! Both versions of the type are one string. Version 3, which every Redis and Valkey reads and which
//! is written here, is JSON text. Version 4, from Redis 8.8, is [CBOR](cbor).

mod cbor;
mod save;

use ruddle_datatypes::extension::{
    AnyValue, Defragmenter, Digest, ExtensionValue, Input, LoadError, Output,
};
use ruddle_datatypes::memory::prefetch;

use crate::Document;
use crate::store::names::NameTable;
use crate::store::value::Value;
use crate::text::{self, Precision};

impl ExtensionValue for Document {
    const NAME: &'static str = "ReJSON-RL";
    const VERSION: u16 = 3;
    const LATEST_VERSION: u16 = 4;

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.value.heap_bytes()
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        save::save(self.root(), cursor, out)
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        if version < Self::VERSION {
            return Err(LoadError::new("it is in a form from before RedisJSON 2.0"));
        }
        let bytes = input.string()?;
        let names = input.shared().map(LoadedNames::among);
        Self::encode(names, &mut Vec::new(), |encoder| {
            if version == Self::LATEST_VERSION {
                return cbor::decode(&bytes, encoder);
            }
            let text =
                str::from_utf8(&bytes).map_err(|_| LoadError::new("its text is not UTF-8"))?;
            let parsed = text::parse(text, encoder, Precision::AsWritten);
            Ok(parsed.map_err(|_| LoadError::new("its text is not JSON"))?.0)
        })
    }

    #[inline]
    fn prefetch(&self, _: &[u8]) {
        match &self.value {
            Value::Packed(bytes) => bytes.iter().step_by(64).take(4).for_each(|at| prefetch(at)),
            Value::Large(large) => prefetch(&raw const **large),
        }
    }

    fn defragment(&mut self, _: u64, allocator: &mut Defragmenter<'_>) -> u64 {
        if let Value::Packed(bytes) = &mut self.value {
            allocator.offer_slice(bytes);
        }
        0
    }

    /// The text as a whole, since where its pieces end depends on the document's past.
    fn digest(&self, digest: &mut dyn Digest) {
        digest.add(self.to_string().as_bytes());
        digest.end_sequence();
    }
}

/// The names that the documents of one dump share. The server's own table takes them over after the load.
#[derive(Clone, Default)]
pub(crate) struct LoadedNames(pub(crate) NameTable);

impl LoadedNames {
    fn among(shared: &mut Vec<AnyValue>) -> &mut NameTable {
        if !shared.iter().any(|value| value.get::<Self>().is_some()) {
            shared.push(AnyValue::new(Self::default()));
        }
        &mut shared.iter_mut().find_map(AnyValue::get_mut::<Self>).expect("it has been added").0
    }
}

/// It is never saved.
impl ExtensionValue for LoadedNames {
    const NAME: &'static str = "jsonnames";

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    fn save(&self, _: u64, _: &mut dyn Output) -> Option<u64> {
        None
    }

    fn load(_: &mut dyn Input, _: u16) -> Result<Self, LoadError> {
        Ok(Self::default())
    }
}
