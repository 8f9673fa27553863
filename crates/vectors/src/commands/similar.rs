//! VSIM.

use ruddle_dispatch::prelude::*;
use ruddle_resp::{Protocol, Writer};

use super::{EF_RANGE, parse_size, parse_vector};
use crate::{
    FamilyError, Filter, FilterError, MAX_FILTER_BYTES, Search, SetElement, SetOptions, VectorSet,
};

command! {
    name: "vsim", arity: -4, flags: [READONLY, MODULE], acl: [], keys: [at(1, RO | ACCESS)],
    syntax: "key ELE element|FP32 blob|VALUES count component... [WITHSCORES] [WITHATTRIBS] [COUNT count] \
        [EPSILON distance] [EF candidates] [FILTER expression] [FILTER-EF effort] [TRUTH] [NOTHREAD]",
    summary: "Finds the elements of a vector set that are most similar to a vector or to an element.",
    run: vsim,
}

enum Target<'a> {
    Element(SetElement<'a>),
    Vector(Vec<f32>),
}

#[derive(Default)]
struct Options<'a> {
    search: Search<'static>,
    filter: Option<Filter<'a>>,
    /// How far below 1 a score may be.
    epsilon: Option<f64>,
    with_scores: bool,
    with_attributes: bool,
}

fn vsim(cx: &mut Context, mut args: Args) -> Outcome {
    let Some(set) = cx.db.read_extension::<VectorSet>(args.key()?)? else {
        cx.reply.array(0);
        return Ok(());
    };
    let target = if args.flag("ELE") {
        Target::Element(set.get(args.bytes()?).ok_or(FamilyError::NoSuchElement)?)
    } else {
        let vector = parse_vector(&mut args)?;
        check_dimensions(vector.len(), set.options())?;
        Target::Vector(vector)
    };
    let options = Options::parse(args)?;
    let search = Search { filter: options.filter.as_ref(), ..options.search };
    let mut found = match target {
        Target::Element(element) => element.similar(search)?,
        Target::Vector(vector) => set.similar(&vector, search)?,
    };
    if let Some(epsilon) = options.epsilon {
        found.retain(|&(_, score)| 1.0 - score <= epsilon);
    }
    options.reply(cx.reply, &found);
    Ok(())
}

fn check_dimensions(given: usize, set: SetOptions) -> Result<(), FamilyError> {
    match set.reduce_to {
        reduced if given == set.dimensions || Some(given) == reduced => Ok(()),
        Some(_) => Err(FamilyError::WrongInputDimensions(given, set.dimensions)),
        None => Err(FamilyError::WrongDimensions(given, set.dimensions)),
    }
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, Error> {
        let (mut options, mut is_exact) = (Self::default(), false);
        while let Some(option) = args.option() {
            match (&*option, args.is_empty()) {
                (b"WITHSCORES", _) => options.with_scores = true,
                (b"WITHATTRIBS", _) => options.with_attributes = true,
                (b"TRUTH", _) => is_exact = true,
                (b"NOTHREAD", _) => {}
                (b"COUNT", false) => {
                    options.search.count = parse_size(&mut args, 1..=i64::MAX, "COUNT")?
                }
                (b"EF", false) => options.search.ef = Some(parse_size(&mut args, EF_RANGE, "EF")?),
                (b"FILTER-EF", false) => {
                    options.search.filter_effort =
                        Some(parse_size(&mut args, 1..=i64::MAX, "FILTER-EF")?);
                }
                (b"EPSILON", false) => {
                    let epsilon = args.double().ok().filter(|&epsilon| epsilon > 0.0);
                    options.epsilon = Some(epsilon.ok_or(FamilyError::Invalid("EPSILON"))?);
                }
                (b"FILTER", false) => options.filter = Some(parse_filter(args.bytes()?)?),
                _ => return Err(FamilyError::SimilaritySyntax.into()),
            }
        }
        if is_exact {
            options.search.ef = None;
        }
        Ok(options)
    }

    fn reply(&self, reply: &mut Writer, found: &[(SetElement<'_>, f64)]) {
        let details = usize::from(self.with_scores) + usize::from(self.with_attributes);
        let is_map = details > 0 && reply.protocol() != Protocol::Resp2;
        if is_map {
            reply.map(found.len());
        } else {
            reply.array(found.len() * (1 + details));
        }
        for &(element, score) in found {
            reply.bulk(element.name());
            if is_map && details > 1 {
                reply.array(details);
            }
            if self.with_scores {
                reply.double(score);
            }
            if self.with_attributes {
                reply.bulk_or_null(element.attributes());
            }
        }
    }
}

fn parse_filter(text: &[u8]) -> Result<Filter<'_>, FamilyError> {
    Filter::parse(text).map_err(|error| match error {
        FilterError::Syntax(at) => FamilyError::FilterSyntax(text[at..].to_vec()),
        FilterError::TooLong => FamilyError::FilterTooLong(MAX_FILTER_BYTES),
    })
}
