//! Suggestions in a dump, as Redis's `trietype0`.
//!
//! ```text
//! count, then for each: text + NUL | score | payload + NUL (from version 1) | 0 (from version 2)
//! ```

use ruddle_datatypes::extension::{ExtensionValue, Input, LoadError, Output};

use super::Suggestions;

/// What is stored of an entry after its text and score.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fields {
    Bare,
    Payload,
    PayloadAndCount,
}

impl Suggestions {
    /// Writes from leaf `cursor` on, and returns the leaf to go on from unless that was all.
    pub(crate) fn save_as(
        &self,
        fields: Fields,
        cursor: usize,
        out: &mut dyn Output,
    ) -> Option<usize> {
        if cursor == 0 {
            out.unsigned(self.len as u64);
        }
        for (number, leaf) in self.leaves.iter().enumerate().skip(cursor) {
            if number > cursor && out.is_full() {
                return Some(number);
            }
            for entry in leaf.entries.iter() {
                Self::save_string(entry.text(), out);
                out.double(entry.score.into());
                if fields >= Fields::Payload {
                    Self::save_string(entry.payload().unwrap_or_default(), out);
                }
                if fields >= Fields::PayloadAndCount {
                    out.unsigned(0);
                }
            }
        }
        None
    }

    pub(crate) fn load_as(fields: Fields, input: &mut dyn Input) -> Result<Self, LoadError> {
        let mut loaded = Self::default();
        for _ in 0..input.unsigned()? {
            let (text, score) = (Self::load_string(input)?, input.double()? as f32);
            let payload =
                (fields >= Fields::Payload).then(|| Self::load_string(input)).transpose()?;
            if fields >= Fields::PayloadAndCount {
                input.unsigned()?;
            }
            if !Self::admits(&text) {
                return Err(LoadError::new("a suggestion is empty or too long"));
            }
            // Redis can add infinities of both signs, and save the result.
            loaded.insert(&text, if score.is_nan() { 0.0 } else { score }, payload.as_deref());
        }
        Ok(loaded)
    }

    pub(crate) fn save_string(text: &[u8], out: &mut dyn Output) {
        out.string(&[text, b"\0"].concat());
    }

    pub(crate) fn load_string(input: &mut dyn Input) -> Result<Vec<u8>, LoadError> {
        let mut text = input.string()?;
        text.pop().map(|_| text).ok_or(LoadError::new("a string lacks its terminator"))
    }
}

impl ExtensionValue for Suggestions {
    const NAME: &'static str = "trietype0";
    const VERSION: u16 = 2;

    fn heap_bytes(&self) -> usize {
        self.heap_bytes()
    }

    fn save(&self, cursor: u64, out: &mut dyn Output) -> Option<u64> {
        self.save_as(Fields::PayloadAndCount, cursor as usize, out).map(|leaf| leaf as u64)
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        let fields = match version {
            0 => Fields::Bare,
            1 => Fields::Payload,
            _ => Fields::PayloadAndCount,
        };
        Self::load_as(fields, input)
    }
}
