//! The definitions of all indexes in a dump, as Redis 8.8 stores them: `ft_index0`, version 26.
//!
//! ```text
//! all:    count | index...
//! index:  name | flags | count | field... | rule | stop words? | synonyms? | idle limit | count | alias...
//! field:  name | identifier? | type | options | place among the sortable, or -1 | options of the type
//! rule:   key type | count | prefix... | filter? | language field? | score field? | payload field?
//!         | score | language | indexes all
//! ```
//!
//! Strings end in a zero byte, but for stop words and a tag's separator. What the flags do not
//! announce has a 0 or a 1 before it. A loaded definition is spelled as arguments and parsed again, so a
//! dump can hold nothing that `FT.CREATE` would refuse.

use ruddle_datatypes::extension::{ExtensionType, ExtensionValue, Input, LoadError, Output};
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::Args;
use ruddle_persistence::rdb::Limits;
use ruddle_persistence::rdb::payload::Payload;
use ruddle_vectors::{HnswOptions, Space};

use super::field::{ELEMENTS, METRICS};
use super::parse_field::DEFAULT_EPSILON;
use super::{
    Algorithm, Field, FieldKind, Identifier, Records, Schema, SchemaError, Source, TagOptions,
    TextOptions, VectorOptions,
};
use crate::text::{Language, StopWords};

/// The flags of an index.
mod index {
    pub(super) const POSITIONS: u64 = 1 << 0;
    pub(super) const FIELDS: u64 = 1 << 1;
    pub(super) const STOP_WORDS: u64 = 1 << 3;
    pub(super) const FREQUENCIES: u64 = 1 << 4;
    pub(super) const HIGHLIGHTS: u64 = 1 << 6;
    pub(super) const WIDE: u64 = 1 << 7;
    pub(super) const SYNONYMS: u64 = 1 << 8;
    pub(super) const TEMPORARY: u64 = 1 << 9;
    pub(super) const SKIPS_INITIAL_SCAN: u64 = 1 << 12;
    pub(super) const HAS_RENAMED_FIELD: u64 = 1 << 14;
    pub(super) const HAS_VECTORS: u64 = 1 << 15;
    pub(super) const HAS_SUFFIX_TRIE: u64 = 1 << 16;
    pub(super) const HAS_FIELD_WITHOUT_EMPTY: u64 = 1 << 19;
}

/// The types and the options of a field.
mod field {
    pub(super) const TEXT: u64 = 1 << 0;
    pub(super) const NUMERIC: u64 = 1 << 1;
    pub(super) const GEO: u64 = 1 << 2;
    pub(super) const TAG: u64 = 1 << 3;
    pub(super) const VECTOR: u64 = 1 << 4;
    pub(super) const GEOSHAPE: u64 = 1 << 5;

    pub(super) const SORTABLE: u64 = 1 << 0;
    pub(super) const NO_STEM: u64 = 1 << 1;
    pub(super) const NO_INDEX: u64 = 1 << 2;
    pub(super) const PHONETIC: u64 = 1 << 3;
    pub(super) const UNNORMALIZED: u64 = 1 << 5;
    pub(super) const SUFFIX_TRIE: u64 = 1 << 6;
    pub(super) const EMPTY: u64 = 1 << 8;
    pub(super) const MISSING: u64 = 1 << 9;
}

/// The flags that every tag field has, and the one for `CASESENSITIVE`.
const TAG_DEFAULTS: u64 = 0b110;
const TAG_CASE_SENSITIVE: u64 = 1;

/// The bit of a text field that is not indexed.
const NO_BIT: u64 = 0xffff;

/// The idle limit of an index that is not temporary.
const NO_IDLE_LIMIT: i64 = -1000;

const FLAT: u64 = 0;
const HNSW: u64 = 1;
/// What Redis wraps a graph in.
const TIERED: u64 = 2;

/// The oldest version that is tried. If its fields are others, their tags give that away.
const OLDEST_VERSION: u16 = 25;

const MALFORMED: LoadError = LoadError::new("an index's definition is malformed");

#[derive(Clone)]
pub(crate) struct Definition {
    pub(crate) schema: Schema,
    pub(crate) aliases: Vec<Vec<u8>>,
}

#[derive(Clone)]
pub(crate) struct SavedIndexes(pub(crate) Vec<Definition>);

impl ExtensionValue for SavedIndexes {
    const NAME: &'static str = Definition::NAME;
    const VERSION: u16 = Definition::VERSION;
    const IS_AUXILIARY: bool = true;

    fn heap_bytes(&self) -> usize {
        self.0.len() * size_of::<Definition>()
    }

    fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
        out.unsigned(self.0.len() as u64);
        self.0.iter().for_each(|definition| _ = definition.save(0, out));
        None
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        load_list(input, |input| Definition::load(input, version)).map(Self)
    }
}

impl ExtensionValue for Definition {
    const NAME: &'static str = "ft_index0";
    const VERSION: u16 = 26;

    fn heap_bytes(&self) -> usize {
        self.schema.fields.len() * size_of::<Field>()
    }

    fn save(&self, _: u64, out: &mut dyn Output) -> Option<u64> {
        save_schema(&self.schema, out);
        save_list(self.aliases.iter().map(Vec::as_slice), out);
        None
    }

    fn load(input: &mut dyn Input, version: u16) -> Result<Self, LoadError> {
        if version < OLDEST_VERSION {
            return Err(LoadError::new(
                "an index is of too old a version. Save it with Redis 8.8 first",
            ));
        }
        Ok(Self { schema: load_schema(input)?, aliases: load_list(input, load_text)? })
    }
}

impl Definition {
    /// Reads the bare fields of one index, as Redis sends them ahead of a slot's keys.
    pub(crate) fn from_fields(version: &[u8], fields: &[u8]) -> Result<Self, String> {
        let version = parse_integer(version).and_then(|version| u16::try_from(version).ok());
        let version = version.filter(|&it| it <= Self::VERSION).ok_or("its version is unknown")?;
        let kind = ExtensionType::of::<Self>();
        let id = kind.id().0 - u64::from(Self::VERSION - version);
        // What a payload of DUMP has around them: a type, an id, an end, a version and no checksum.
        let payload = [b"\x07\x81", &id.to_be_bytes()[..], fields, b"\0\x0b\0", &[0; 8]].concat();
        let limits = Limits { extension_types: [kind].into(), ..Limits::default() };
        let payload = Payload::open(&payload).expect("it has a footer");
        let entry = payload.entry(b"", None, limits).map_err(|cause| cause.to_string())?;
        Ok(entry.view().extension::<Self>().expect("no other type is known").clone())
    }
}

fn bits<const N: usize>(flags: [(u64, bool); N]) -> u64 {
    flags.into_iter().filter_map(|(bit, is_set)| is_set.then_some(bit)).sum()
}

fn save_text(text: &[u8], out: &mut dyn Output) {
    out.string(&[text, b"\0"].concat());
}

fn save_optional(text: Option<&[u8]>, out: &mut dyn Output) {
    out.unsigned(text.is_some().into());
    text.inspect(|text| save_text(text, out));
}

fn save_list<'a>(texts: impl ExactSizeIterator<Item = &'a [u8]>, out: &mut dyn Output) {
    out.unsigned(texts.len() as u64);
    texts.for_each(|text| save_text(text, out));
}

fn index_flags(schema: &Schema) -> u64 {
    let any = |has: fn(&Field) -> bool| schema.fields.iter().any(has);
    let is_text = |field: &Field| matches!(field.kind, FieldKind::Text(_));
    let has_strings = |field: &&Field| is_text(field) || matches!(field.kind, FieldKind::Tag(_));
    let mut with_strings = schema.fields.iter().filter(has_strings);
    bits([
        (index::POSITIONS, schema.records.positions),
        (index::FIELDS, schema.records.fields),
        (index::FREQUENCIES, schema.records.frequencies),
        (index::HIGHLIGHTS, schema.records.highlights),
        (index::STOP_WORDS, schema.stop_words.custom().is_some()),
        (index::WIDE, schema.is_wide && schema.records.fields),
        (index::SYNONYMS, !schema.synonyms.is_empty()),
        (index::TEMPORARY, schema.idle_limit_ms.is_some()),
        (index::SKIPS_INITIAL_SCAN, schema.skips_initial_scan),
        (index::HAS_RENAMED_FIELD, any(|field| field.name != field.identifier.text())),
        (index::HAS_VECTORS, any(|field| matches!(field.kind, FieldKind::Vector(_)))),
        (index::HAS_SUFFIX_TRIE, schema.fields.iter().any(|it| is_text(it) && it.has_suffix_trie)),
        (index::HAS_FIELD_WITHOUT_EMPTY, with_strings.any(|field| !field.indexes_empty)),
    ])
}

fn save_schema(schema: &Schema, out: &mut dyn Output) {
    save_text(&schema.name, out);
    out.unsigned(index_flags(schema));
    out.unsigned(schema.fields.len() as u64);
    let mut sortable = 0..;
    for field in &schema.fields {
        save_field(field, field.is_sortable.then(|| sortable.next()).flatten(), out);
    }
    save_text(schema.source.name().as_bytes(), out);
    save_list(schema.prefixes.iter().map(Vec::as_slice), out);
    save_optional(schema.filter.as_deref(), out);
    for field in [&schema.language_field, &schema.score_field, &schema.payload_field] {
        save_optional(field.as_ref().map(Identifier::text), out);
    }
    out.double(schema.score);
    out.unsigned(schema.language.code());
    out.unsigned(schema.indexes_all.into());
    if let Some(words) = schema.stop_words.custom() {
        out.unsigned(words.len() as u64);
        words.iter().for_each(|word| out.string(word));
    }
    if !schema.synonyms.is_empty() {
        out.unsigned(schema.synonyms.iter().len() as u64);
        for (word, terms) in schema.synonyms.iter() {
            save_text(word, out);
            save_list(terms.iter().map(|term| &term[1..]), out);
        }
    }
    out.signed(schema.idle_limit_ms.map_or(NO_IDLE_LIMIT, u64::cast_signed));
}

fn save_field(field: &Field, sortable_place: Option<i64>, out: &mut dyn Output) {
    save_text(&field.name, out);
    save_optional(Some(field.identifier.text()).filter(|text| *text != field.name), out);
    out.unsigned(match field.kind {
        FieldKind::Text(_) => field::TEXT,
        FieldKind::Tag(_) => field::TAG,
        FieldKind::Numeric => field::NUMERIC,
        FieldKind::Geo => field::GEO,
        FieldKind::Vector(_) => field::VECTOR,
    });
    out.unsigned(bits([
        (field::SORTABLE, field.is_sortable),
        (field::NO_STEM, matches!(field.kind, FieldKind::Text(TextOptions { stems: false, .. }))),
        (field::NO_INDEX, !field.is_indexed),
        (field::UNNORMALIZED, field.is_unnormalized),
        (field::SUFFIX_TRIE, field.has_suffix_trie),
        (field::EMPTY, field.indexes_empty),
        (field::MISSING, field.indexes_missing),
    ]));
    out.signed(sortable_place.unwrap_or(-1));
    match field.kind {
        FieldKind::Text(options) => {
            out.unsigned(if field.is_indexed { options.bit.into() } else { NO_BIT });
            out.double(options.weight);
        }
        FieldKind::Tag(options) => {
            out.unsigned(TAG_DEFAULTS | bits([(TAG_CASE_SENSITIVE, options.is_case_sensitive)]));
            out.string(&[options.separator.unwrap_or(0)]);
        }
        FieldKind::Vector(options) => {
            save_vector(
                options,
                field.identifier.path().is_some_and(|path| !path.is_single()),
                out,
            );
        }
        FieldKind::Numeric | FieldKind::Geo => {}
    }
}

fn save_vector(
    VectorOptions { space, algorithm }: VectorOptions,
    is_multi: bool,
    out: &mut dyn Output,
) {
    out.unsigned(space.blob_size() as u64);
    let header: &[u64] = if algorithm == Algorithm::Flat { &[FLAT] } else { &[TIERED, HNSW, 0] };
    header.iter().for_each(|&number| out.unsigned(number));
    out.unsigned(ELEMENTS.iter().take_while(|(_, it)| *it != space.element).count() as u64);
    out.unsigned(space.dimensions as u64);
    out.unsigned(METRICS.iter().take_while(|(_, it)| *it != space.metric).count() as u64);
    out.unsigned(is_multi.into());
    if let Algorithm::Hnsw { graph, ef_runtime, epsilon } = algorithm {
        [graph.m, graph.ef_construction, ef_runtime].iter().for_each(|&it| out.unsigned(it as u64));
        out.double(if epsilon == DEFAULT_EPSILON { 0.0 } else { epsilon });
    }
}

fn load_text(input: &mut dyn Input) -> Result<Vec<u8>, LoadError> {
    let mut text = input.string()?;
    text.pop().ok_or(MALFORMED)?;
    Ok(text)
}

fn load_optional(input: &mut dyn Input) -> Result<Option<Vec<u8>>, LoadError> {
    (input.unsigned()? != 0).then(|| load_text(input)).transpose()
}

fn load_list<T>(
    input: &mut dyn Input,
    load: impl Fn(&mut dyn Input) -> Result<T, LoadError>,
) -> Result<Vec<T>, LoadError> {
    (0..input.unsigned()?).map(|_| load(input)).collect()
}

fn load_count(input: &mut dyn Input) -> Result<usize, LoadError> {
    usize::try_from(input.unsigned()?).map_err(|_| MALFORMED)
}

fn load_schema(input: &mut dyn Input) -> Result<Schema, LoadError> {
    let mut read = Schema::new(&load_text(input)?);
    let flags = input.unsigned()?;
    let has = |flag| flags & flag != 0;
    read.records = Records {
        positions: has(index::POSITIONS),
        highlights: has(index::HIGHLIGHTS),
        fields: has(index::FIELDS),
        frequencies: has(index::FREQUENCIES),
    };
    read.is_wide = has(index::WIDE);
    read.fields = load_list(input, load_field)?;
    load_rule(&mut read, input)?;
    if has(index::STOP_WORDS) {
        read.stop_words = StopWords::of(load_list(input, |input| input.string())?);
    }
    for _ in 0..if has(index::SYNONYMS) { input.unsigned()? } else { 0 } {
        let word = load_text(input)?;
        load_list(input, load_text)?.iter().for_each(|group| read.synonyms.add(group, &word));
    }
    read.idle_limit_ms = u64::try_from(input.signed()?).ok().filter(|_| has(index::TEMPORARY));

    let schema = parse_again(&read)
        .map_err(|_| LoadError::new("an index has a definition that FT.CREATE would refuse"))?;
    Ok(Schema {
        synonyms: read.synonyms,
        skips_initial_scan: has(index::SKIPS_INITIAL_SCAN),
        ..schema
    })
}

/// Parses each field by itself, so that its name is never taken for an option of the one before.
fn parse_again(read: &Schema) -> Result<Schema, SchemaError> {
    fn slices(arguments: &[Vec<u8>]) -> Vec<&[u8]> {
        arguments.iter().map(Vec::as_slice).collect()
    }
    let mut fields = read.fields.iter().map(Field::spell);
    let create = [read.spell_options(), fields.next().unwrap_or_default()].concat();
    let mut schema = Schema::parse(&read.name, Args::new("ft.create", &slices(&create), 0))?;
    for field in fields {
        schema.add_fields(schema.parse_fields(Args::new("ft.alter", &slices(&field), 0))?);
    }
    Ok(schema)
}

fn load_rule(schema: &mut Schema, input: &mut dyn Input) -> Result<(), LoadError> {
    schema.source = match &*load_text(input)? {
        b"HASH" => Source::Hash,
        b"JSON" => Source::Json,
        _ => return Err(MALFORMED),
    };
    schema.prefixes = load_list(input, load_text)?;
    schema.filter = load_optional(input)?;
    for field in [&mut schema.language_field, &mut schema.score_field, &mut schema.payload_field] {
        *field = load_optional(input)?.map(|text| Identifier::new(&text, Source::Hash));
    }
    schema.score = input.double()?;
    schema.language = Language::from_code(input.unsigned()?)
        .ok_or(LoadError::new("an index has a LANGUAGE that is not supported. Drop it first"))?;
    schema.indexes_all = input.unsigned()? != 0;
    Ok(())
}

fn load_field(input: &mut dyn Input) -> Result<Field, LoadError> {
    let (name, identifier) = (load_text(input)?, load_optional(input)?);
    let (kind, options, _sortable_place) = (input.unsigned()?, input.unsigned()?, input.signed()?);
    let has = |option| options & option != 0;
    let kind = match kind {
        field::TEXT if has(field::PHONETIC) => {
            return Err(LoadError::new(
                "an index has a PHONETIC field, which is not supported. Drop it first",
            ));
        }
        field::TEXT => {
            let (_bit, weight) = (input.unsigned()?, input.double()?);
            FieldKind::Text(TextOptions { bit: 0, weight, stems: !has(field::NO_STEM) })
        }
        field::TAG => {
            let is_case_sensitive = input.unsigned()? & TAG_CASE_SENSITIVE != 0;
            FieldKind::Tag(TagOptions {
                separator: input.string()?.first().copied(),
                is_case_sensitive,
            })
        }
        field::NUMERIC => FieldKind::Numeric,
        field::GEO => FieldKind::Geo,
        field::VECTOR => FieldKind::Vector(load_vector(input)?),
        field::GEOSHAPE => {
            return Err(LoadError::new(
                "an index has a GEOSHAPE field, which is not supported. Drop it first",
            ));
        }
        _ => return Err(MALFORMED),
    };
    let identifier = Identifier::new(identifier.as_ref().unwrap_or(&name), Source::Hash);
    Ok(Field {
        is_sortable: has(field::SORTABLE),
        is_unnormalized: has(field::SORTABLE) && has(field::UNNORMALIZED),
        is_indexed: !has(field::NO_INDEX),
        indexes_empty: has(field::EMPTY),
        indexes_missing: has(field::MISSING),
        has_suffix_trie: has(field::SUFFIX_TRIE),
        ..Field::new(0, &name, identifier, kind)
    })
}

fn load_vector(input: &mut dyn Input) -> Result<VectorOptions, LoadError> {
    let (_blob_size, algorithm) = (input.unsigned()?, input.unsigned()?);
    match algorithm {
        FLAT => {}
        TIERED if input.unsigned()? == HNSW => drop(input.unsigned()?),
        _ => {
            return Err(LoadError::new(
                "an index has an SVS-VAMANA field, which is not supported. Drop it first",
            ));
        }
    }
    let space = Space {
        element: ELEMENTS.get(load_count(input)?).ok_or(MALFORMED)?.1,
        dimensions: load_count(input)?,
        metric: METRICS.get(load_count(input)?).ok_or(MALFORMED)?.1,
    };
    let _is_multi = input.unsigned()?;
    if algorithm == FLAT {
        return Ok(VectorOptions { space, algorithm: Algorithm::Flat });
    }
    let graph = HnswOptions { m: load_count(input)?, ef_construction: load_count(input)? };
    let algorithm =
        Algorithm::Hnsw { graph, ef_runtime: load_count(input)?, epsilon: input.double()? };
    Ok(VectorOptions { space, algorithm })
}
