//! The fields of `FT.CREATE` and `FT.ALTER`.

use ruddle_dispatch::Args;
use ruddle_vectors::{HnswOptions, Space};

use super::arguments::{self, BadArgument};
use super::field::{ELEMENTS, METRICS};
use super::parse::{SchemaError, of};
use super::{
    Algorithm, Field, FieldKind, FieldMask, Identifier, Schema, Source, TagOptions, TextOptions,
    VectorOptions,
};

const MOST_FIELDS: usize = 1024;
const MOST_TEXT_FIELDS: usize = FieldMask::BITS as usize;
const MOST_DIMENSIONS: usize = 65_536;
/// The highest `M`.
const MOST_LINKS: usize = 4096;

const DEFAULT_GRAPH: HnswOptions = HnswOptions { m: 16, ef_construction: 200 };
const DEFAULT_EF_RUNTIME: usize = 10;
pub(super) const DEFAULT_EPSILON: f64 = 0.01;

impl Schema {
    /// Reads fields that could be [added](Self::add_fields) to it.
    pub(crate) fn parse_fields(&self, mut args: Args<'_>) -> Result<Vec<Field>, SchemaError> {
        let mut fields: Vec<Field> = Vec::new();
        while let Some(identifier) = args.optional() {
            let has_alias = args.flag("AS");
            let name = if has_alias { args.optional() } else { Some(identifier) };
            let name = name.ok_or(SchemaError::NeedsArgument("AS"))?;
            let earlier = self.fields.iter().chain(&fields);
            let id = self.fields.len() + fields.len();
            if id == MOST_FIELDS {
                return Err(SchemaError::TooManyFields(MOST_FIELDS));
            } else if earlier.clone().any(|field| field.name == name) {
                return Err(SchemaError::DuplicateField(name.to_vec()));
            }
            let mut field = parse_field(id, name, identifier, self.source, &mut args)?;
            if let FieldKind::Text(options) = &mut field.kind
                && field.is_indexed
            {
                // Redis checks no other path, and its files may have any.
                let is_path = identifier.starts_with(b"$") && field.identifier.path().is_some();
                if self.source == Source::Json && has_alias && self.records.positions && !is_path {
                    let [path, name, index] = [identifier, name, &self.name].map(<[u8]>::to_vec);
                    return Err(SchemaError::BadPath(path, name, index));
                }
                let bit = earlier.filter(|field| field.mask() != 0).count();
                if bit == MOST_TEXT_FIELDS {
                    return Err(SchemaError::TooManyTextFields(MOST_TEXT_FIELDS));
                }
                options.bit = bit as u8;
            }
            fields.push(field);
        }
        if fields.is_empty() { Err(SchemaError::NoFields) } else { Ok(fields) }
    }
}

/// Whether [`parse_field`] may take `word` for an option, where it is meant to start the next field.
pub(super) fn is_field_option(word: &[u8]) -> bool {
    const OPTIONS: [&str; 11] = [
        "CASESENSITIVE",
        "INDEXEMPTY",
        "INDEXMISSING",
        "NOINDEX",
        "NOSTEM",
        "PHONETIC",
        "SEPARATOR",
        "SORTABLE",
        "UNF",
        "WEIGHT",
        "WITHSUFFIXTRIE",
    ];
    OPTIONS.iter().any(|option| word.eq_ignore_ascii_case(option.as_bytes()))
}

fn parse_field(
    id: usize,
    name: &[u8],
    identifier: &[u8],
    source: Source,
    args: &mut Args<'_>,
) -> Result<Field, SchemaError> {
    let kind = match &*args.option().ok_or_else(|| SchemaError::NoFieldType(name.to_vec()))? {
        b"TEXT" => FieldKind::Text(TextOptions { bit: 0, weight: 1.0, stems: true }),
        b"TAG" => {
            let separator = (source == Source::Hash).then_some(b',');
            FieldKind::Tag(TagOptions { separator, is_case_sensitive: false })
        }
        b"NUMERIC" => FieldKind::Numeric,
        b"GEO" => FieldKind::Geo,
        b"VECTOR" => FieldKind::Vector(parse_vector(args)?),
        b"GEOSHAPE" => return Err(SchemaError::Unsupported("GEOSHAPE fields".into())),
        _ => return Err(SchemaError::UnknownFieldType(name.to_vec())),
    };
    let mut field = Field::new(id, name, Identifier::new(identifier, source), kind);
    while parse_option_of_type(&mut field, args)? {}
    while !args.is_empty() && !matches!(kind, FieldKind::Vector(_)) {
        if args.flag("SORTABLE") {
            // Only a value that could be put in lower case is ever normalized.
            let is_kept_as_it_is = match field.kind {
                _ if source == Source::Json => true,
                FieldKind::Tag(options) => options.is_case_sensitive,
                FieldKind::Numeric => true,
                _ => false,
            };
            (field.is_sortable, field.is_unnormalized) =
                (true, args.flag("UNF") || is_kept_as_it_is);
        } else if args.flag("NOINDEX") {
            field.is_indexed = false;
        } else {
            break;
        }
    }
    if field.indexes_missing && !field.is_indexed {
        return Err(SchemaError::MissingButNotIndexed(name.to_vec()));
    }
    Ok(field)
}

/// Returns whether there was one.
fn parse_option_of_type(field: &mut Field, args: &mut Args<'_>) -> Result<bool, SchemaError> {
    match &mut field.kind {
        _ if args.flag("INDEXMISSING") => field.indexes_missing = true,
        FieldKind::Numeric | FieldKind::Geo | FieldKind::Vector(_) => return Ok(false),
        _ if args.flag("INDEXEMPTY") => field.indexes_empty = true,
        _ if args.flag("WITHSUFFIXTRIE") => field.has_suffix_trie = true,
        FieldKind::Text(options) if args.flag("NOSTEM") => options.stems = false,
        FieldKind::Text(options) if args.flag("WEIGHT") => {
            options.weight = arguments::double(args).map_err(of("weight"))?;
        }
        FieldKind::Text(_) if args.flag("PHONETIC") => {
            return Err(SchemaError::Unsupported("PHONETIC matching".into()));
        }
        FieldKind::Tag(options) if args.flag("CASESENSITIVE") => options.is_case_sensitive = true,
        FieldKind::Tag(options) if args.flag("SEPARATOR") => {
            match args.optional().ok_or(SchemaError::NeedsArgument("SEPARATOR"))? {
                &[separator] => options.separator = (separator != 0).then_some(separator),
                other => return Err(SchemaError::BadSeparator(other.to_vec())),
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn parse_vector(args: &mut Args<'_>) -> Result<VectorOptions, SchemaError> {
    if args.flag("SVS-VAMANA") {
        return Err(SchemaError::Unsupported("SVS-VAMANA indexes. Use HNSW".into()));
    }
    let hnsw = Algorithm::Hnsw {
        graph: DEFAULT_GRAPH,
        ef_runtime: DEFAULT_EF_RUNTIME,
        epsilon: DEFAULT_EPSILON,
    };
    let mut algorithm = arguments::choice(args, &[("FLAT", Algorithm::Flat), ("HNSW", hnsw)])
        .map_err(of("vector similarity algorithm"))?;
    let count = arguments::count(args, 0..=usize::MAX)
        .map_err(of("vector similarity number of parameters"))?;
    if count % 2 == 1 {
        return Err(SchemaError::OddVectorParameters(count));
    }
    let (name, mut element, mut dimensions, mut metric) = (algorithm.name(), None, None, None);
    for read in (0..count).step_by(2) {
        let parameter = args.option().ok_or(SchemaError::TooFewVectorParameters(count, read))?;
        let positive = |args| arguments::count(args, 1..=usize::MAX);
        let outcome = match (&*parameter, &mut algorithm) {
            (b"TYPE", _) => arguments::choice(args, &ELEMENTS).map(|it| element = Some(it)),
            (b"DIM", _) => {
                arguments::count(args, 1..=MOST_DIMENSIONS).map(|it| dimensions = Some(it))
            }
            (b"DISTANCE_METRIC", _) => {
                arguments::choice(args, &METRICS).map(|it| metric = Some(it))
            }
            // An index grows by small pieces, so these two hints have no use.
            (b"INITIAL_CAP", _) => arguments::count(args, 0..=usize::MAX).map(drop),
            (b"BLOCK_SIZE", Algorithm::Flat) => positive(args).map(drop),
            (b"M", Algorithm::Hnsw { graph, .. }) => {
                arguments::count(args, 1..=MOST_LINKS).map(|it| graph.m = it)
            }
            (b"EF_CONSTRUCTION", Algorithm::Hnsw { graph, .. }) => {
                positive(args).map(|it| graph.ef_construction = it)
            }
            (b"EF_RUNTIME", Algorithm::Hnsw { ef_runtime, .. }) => {
                positive(args).map(|it| *ef_runtime = it)
            }
            (b"EPSILON", Algorithm::Hnsw { epsilon, .. }) => {
                parse_epsilon(args).map(|it| *epsilon = it)
            }
            _ => return Err(SchemaError::UnknownVectorParameter(name, parameter.sent.to_vec())),
        };
        outcome.map_err(of(format!(
            "vector similarity {name} index `{}`",
            parameter.escape_ascii()
        )))?;
    }
    let missing = |parameter| SchemaError::NoVectorParameter(name, parameter);
    let space = Space {
        element: element.ok_or(missing("TYPE"))?,
        dimensions: dimensions.ok_or(missing("DIM"))?,
        metric: metric.ok_or(missing("DISTANCE_METRIC"))?,
    };
    Ok(VectorOptions { space, algorithm })
}

fn parse_epsilon(args: &mut Args<'_>) -> Result<f64, BadArgument> {
    match arguments::double(args)? {
        ..0.0 => Err(BadArgument::OutOfBounds),
        0.0 => Ok(DEFAULT_EPSILON),
        epsilon => Ok(epsilon),
    }
}
