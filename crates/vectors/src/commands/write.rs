//! VADD, VREM and VSETATTR. As in Redis, they cause no keyspace notification.

use ruddle_dispatch::prelude::*;

use super::{EF_RANGE, parse_size, parse_vector};
use crate::hnsw::M_RANGE;
use crate::{FamilyError, Quantization, SetError, SetOptions, VectorSet};

const DEFAULT_EF: usize = 200;

command! {
    name: "vadd", arity: -5, flags: [WRITE, DENYOOM, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key [REDUCE dimensions] FP32 blob|VALUES count component... element [CAS] [NOQUANT|Q8|BIN] \
        [EF candidates] [SETATTR attributes] [M links]",
    summary: "Adds an element to a vector set, or gives it another vector.",
    run: vadd,
}

/// What a VADD asks for.
struct Addition<'a> {
    options: SetOptions,
    vector: Vec<f32>,
    name: &'a [u8],
    attributes: Option<&'a [u8]>,
    ef: usize,
}

fn vadd(cx: &mut Context, mut args: Args) -> Outcome {
    let key = args.key()?;
    let (addition, is_replaying) = (Addition::parse(args)?, cx.is_replaying());
    let is_new = if let Some(mut set) = cx.db.write_extension::<VectorSet>(key)? {
        check_options(addition.options, set.options())?;
        let is_new = addition.apply(&mut set, is_replaying)?;
        set.commit(Event::Modified);
        is_new
    } else {
        let mut set = VectorSet::new(addition.options)?;
        addition.apply(&mut set, is_replaying)?;
        cx.db.store_extension(key, set, Event::Modified);
        true
    };
    cx.reply.boolean(is_new);
    Ok(())
}

impl<'a> Addition<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let reduce_to = args
            .flag("REDUCE")
            .then(|| parse_size(&mut args, 1..=i64::MAX, "vector specification"));
        let (reduce_to, vector) = (reduce_to.transpose()?, parse_vector(&mut args)?);
        if reduce_to > Some(vector.len()) {
            return Err(FamilyError::InvalidVector.into());
        }
        let name = args.optional().ok_or(Error::WrongArity("VADD"))?;
        let mut options = SetOptions { reduce_to, ..SetOptions::new(vector.len()) };
        let (mut attributes, mut ef) = (None, DEFAULT_EF);
        while let Some(option) = args.option() {
            match (&*option, args.is_empty()) {
                // It lets Redis search on another thread, and changes no result.
                (b"CAS", _) => {}
                (b"NOQUANT", _) => options.quantization = Quantization::None,
                (b"Q8", _) => options.quantization = Quantization::Q8,
                (b"BIN", _) => options.quantization = Quantization::Binary,
                (b"EF", false) => ef = parse_size(&mut args, EF_RANGE, "EF")?,
                (b"M", false) => {
                    options.m = parse_size(
                        &mut args,
                        *M_RANGE.start() as i64..=*M_RANGE.end() as i64,
                        "M",
                    )?;
                }
                (b"SETATTR", false) => attributes = args.optional(),
                _ => return Err(FamilyError::InvalidOptionAfterElement.into()),
            }
        }
        Ok(Self { options, vector, name, attributes, ef })
    }

    fn apply(&self, set: &mut VectorSet, is_replaying: bool) -> Result<bool, SetError> {
        let is_new = match set.insert(self.name, &self.vector, self.ef) {
            // A Redis primary accepts such a vector, and its replica must have the element too.
            Err(SetError::NotFinite) if is_replaying => {
                set.insert(self.name, &vec![0.0; self.vector.len()], self.ef)
            }
            outcome => outcome,
        }?;
        if let Some(attributes) = self.attributes {
            set.set_attributes(self.name, attributes);
        }
        Ok(is_new)
    }
}

fn check_options(asked: SetOptions, held: SetOptions) -> Result<(), FamilyError> {
    let wrong_dimensions = FamilyError::WrongDimensions(asked.dimensions, held.stored_dimensions());
    Err(match held.reduce_to {
        _ if asked == held => return Ok(()),
        _ if asked.quantization != held.quantization => FamilyError::Mismatch("quantization"),
        _ if asked.m != held.m => FamilyError::Mismatch("M value"),
        None if asked.dimensions == held.dimensions => FamilyError::LateProjection,
        Some(_) if asked.reduce_to == held.reduce_to => {
            FamilyError::WrongInputDimensions(asked.dimensions, held.dimensions)
        }
        _ => wrong_dimensions,
    })
}

command! {
    name: "vrem", arity: 3, flags: [WRITE, MODULE], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key element",
    summary: "Removes an element from a vector set, and the key with the last one.",
    run: vrem,
}

fn vrem(cx: &mut Context, mut args: Args) -> Outcome {
    let (key, name) = (args.key()?, args.bytes()?);
    let set = cx.db.peek(key).and_then(|entry| entry.extension::<VectorSet>().ok());
    if !set.is_some_and(|set| set.len() == 1 && set.get(name).is_some()) {
        return change(cx, key, |set| set.remove(name));
    }
    // Emptying the set would announce `del`.
    let is_removed = cx.db.open(key).remove(Event::Modified);
    cx.reply.boolean(is_removed);
    Ok(())
}

command! {
    name: "vsetattr", arity: 4, flags: [WRITE, MODULE, FAST], acl: [], keys: [at(1, RW | ACCESS | UPDATE)],
    syntax: "key element attributes",
    summary: "Sets the JSON attributes of an element of a vector set. An empty string removes them.",
    run: |cx, mut args| {
        let (key, name, attributes) = (args.key()?, args.bytes()?, args.bytes()?);
        change(cx, key, |set| set.set_attributes(name, attributes))
    },
}

/// Replies with whether there is a set and `edit` has changed it.
fn change(cx: &mut Context, key: &[u8], edit: impl FnOnce(&mut VectorSet) -> bool) -> Outcome {
    let mut is_changed = false;
    if let Some(mut set) = cx.db.write_extension::<VectorSet>(key)? {
        is_changed = edit(&mut set);
        if is_changed {
            set.commit(Event::Modified);
        }
    }
    cx.reply.boolean(is_changed);
    Ok(())
}
