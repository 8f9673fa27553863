//! A schema as the arguments that would make it.
//!
//! Each name and value follows a keyword or a count, and so may be any text, but for a field's
//! identifier, which follows the options of the field before it.

use ruddle_resp::format_double;

use super::parse_field::is_field_option;
use super::{Algorithm, Field, FieldKind, Identifier, Schema, VectorOptions};

#[derive(Default)]
struct Arguments(Vec<Vec<u8>>);

impl Arguments {
    fn add(&mut self, argument: impl AsRef<[u8]>) -> &mut Self {
        self.0.push(argument.as_ref().to_vec());
        self
    }

    fn option(&mut self, name: &str, value: Option<impl AsRef<[u8]>>) {
        if let Some(value) = value {
            self.add(name).add(value);
        }
    }

    fn flag(&mut self, name: &str, is_set: bool) {
        if is_set {
            self.add(name);
        }
    }

    fn list<'a>(&mut self, name: &str, items: impl ExactSizeIterator<Item = &'a Vec<u8>>) {
        self.add(name).add(items.len().to_string()).0.extend(items.cloned());
    }
}

impl Schema {
    /// What follows the index's name in `FT.CREATE`, up to the first field.
    #[must_use]
    pub fn spell_options(&self) -> Vec<Vec<u8>> {
        let mut out = Arguments::default();
        out.add("ON").add(self.source.name()).list("PREFIX", self.prefixes.iter());
        out.option("FILTER", self.filter.as_ref());
        out.add("LANGUAGE").add(self.language.name()).add("SCORE").add(format_double(self.score));
        out.option("LANGUAGE_FIELD", self.language_field.as_ref().map(Identifier::text));
        out.option("SCORE_FIELD", self.score_field.as_ref().map(Identifier::text));
        out.option("PAYLOAD_FIELD", self.payload_field.as_ref().map(Identifier::text));
        out.option("TEMPORARY", self.idle_limit_ms.map(|ms| ms.div_ceil(1000).to_string()));
        out.option("INDEXALL", self.indexes_all.then_some("ENABLE"));
        for name in self.option_names() {
            out.flag(name, name != "MAXTEXTFIELDS" || self.records.fields);
        }
        if let Some(words) = self.stop_words.custom() {
            out.list("STOPWORDS", words.iter());
        }
        out.add("SCHEMA");
        out.0
    }

    /// The fields, in lists that one command each can add. A field that is named like an option starts a list.
    pub fn spell_fields(&self) -> impl Iterator<Item = Vec<Vec<u8>>> {
        let lists = self.fields.chunk_by(|_, next| !is_field_option(next.identifier.text()));
        lists.map(|fields| fields.iter().flat_map(Field::spell).collect())
    }

    /// The options without arguments that `FT.INFO` lists.
    pub(crate) fn option_names(&self) -> impl Iterator<Item = &'static str> {
        let options = [
            ("NOFREQS", !self.records.frequencies),
            ("NOFIELDS", !self.records.fields),
            ("NOOFFSETS", !self.records.positions),
            ("NOHL", !self.records.highlights),
            ("MAXTEXTFIELDS", self.is_wide),
        ];
        options.into_iter().filter_map(|(name, is_set)| is_set.then_some(name))
    }
}

impl Field {
    /// The arguments that define it.
    pub(super) fn spell(&self) -> Vec<Vec<u8>> {
        let mut out = Arguments::default();
        spell_field(self, &mut out);
        out.0
    }
}

fn spell_field(field: &Field, out: &mut Arguments) {
    out.add(field.identifier.text());
    if field.name != field.identifier.text() {
        out.add("AS").add(&field.name);
    }
    out.add(field.kind.name());
    match field.kind {
        FieldKind::Text(options) => {
            out.add("WEIGHT").add(format_double(options.weight)).flag("NOSTEM", !options.stems);
        }
        FieldKind::Tag(options) => {
            out.add("SEPARATOR").add([options.separator.unwrap_or(0)]);
            out.flag("CASESENSITIVE", options.is_case_sensitive);
        }
        FieldKind::Vector(options) => spell_vector(options, out),
        FieldKind::Numeric | FieldKind::Geo => {}
    }
    out.flag("WITHSUFFIXTRIE", field.has_suffix_trie);
    out.flag("INDEXEMPTY", field.indexes_empty);
    out.flag("INDEXMISSING", field.indexes_missing);
    out.flag("SORTABLE", field.is_sortable);
    out.flag("UNF", field.is_unnormalized);
    out.flag("NOINDEX", !field.is_indexed);
}

fn spell_vector(options: VectorOptions, out: &mut Arguments) {
    let mut parameters = Arguments::default();
    parameters.add("TYPE").add(options.element_name());
    parameters.add("DIM").add(options.space.dimensions.to_string());
    parameters.add("DISTANCE_METRIC").add(options.metric_name());
    if let Algorithm::Hnsw { graph, ef_runtime, epsilon } = options.algorithm {
        parameters.add("M").add(graph.m.to_string());
        parameters.add("EF_CONSTRUCTION").add(graph.ef_construction.to_string());
        parameters.add("EF_RUNTIME").add(ef_runtime.to_string());
        parameters.add("EPSILON").add(format_double(epsilon));
    }
    out.list(options.algorithm.name(), parameters.0.iter());
}
