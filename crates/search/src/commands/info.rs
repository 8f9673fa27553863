//! FT.INFO.

use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, Scope};
use ruddle_resp::{Protocol, Value};

use super::statistics::{Count, Statistics};
use super::{find, gather, word};
use crate::Search;
use crate::index::Failures;
use crate::schema::{Algorithm, Field, FieldKind, Identifier, Schema};
use crate::text::Language;

const BYTES_PER_MB: f64 = (1 << 20) as f64;

/// Positions are part of the postings, and are counted with those.
const NO_OFFSET_VECTORS: Value = Value::Double(0.0);

command! {
    name: "ft.info", arity: 2, flags: [READONLY, MODULE], acl: [],
    syntax: "index",
    summary: "Returns an index's definition, its size and its failures.",
    run_or_block: info,
}

fn info<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let name = args.bytes()?;
    let id = find(cx, name)?;
    let search = cx.states.get::<Search>();
    if cx.caller.scope() == Scope::Cluster {
        let (name, mut sum) = (name.to_vec(), Statistics::zero(search[id].schema().fields.len()));
        return Ok(gather(args, move |cx, parts| {
            parts.iter().try_for_each(|part| sum.add_part(part)).ok_or(Error::ShardsIncomplete)?;
            reply(cx, &name, &sum)
        }));
    }
    search.prepare(id, cx.db);
    let statistics = Statistics::of(search, id, cx.db);
    match cx.caller.scope() {
        Scope::Shard => statistics.write_part(cx.reply),
        _ => reply(cx, name, &statistics)?,
    }
    Ok(Progress::Done)
}

/// A map whose names are simple strings.
#[derive(Default)]
struct Map(Vec<(Value, Value)>);

impl Map {
    fn with(mut self, name: &str, value: impl Into<Option<Value>>) -> Self {
        self.0.extend(value.into().map(|value| (word(name), value)));
        self
    }

    fn end(self) -> Value {
        Value::Map(self.0)
    }
}

fn words(texts: impl IntoIterator<Item: AsRef<[u8]>>) -> Value {
    Value::Array(texts.into_iter().map(word).collect())
}

fn number(count: impl TryInto<i64>) -> Value {
    Value::Integer(count.try_into().unwrap_or(i64::MAX))
}

fn reply(cx: &mut Context, name: &[u8], statistics: &Statistics) -> Outcome {
    let id = find(cx, name)?;
    let (search, protocol) = (cx.states.get::<Search>(), cx.reply.protocol());
    let schema = search[id].schema();
    let attributes = schema.fields.iter().map(|field| attribute(field, protocol));
    let stop_words = schema.stop_words.custom();
    let of_fields = statistics.failures[1..].iter().zip(&statistics.vector_bytes);
    let of_fields = schema.fields.iter().zip(of_fields).map(|(field, (failed, &bytes))| {
        let memory = matches!(field.kind, FieldKind::Vector(_)).then(|| number(bytes));
        names_of(field).with("Index Errors", failures(failed).end()).with("memory", memory).end()
    });
    let errors = failures(&statistics.failures[0]).with("background indexing status", word("OK"));
    let cursors = Map::default()
        .with("global_idle", number(search.cursors.len()))
        .with("global_total", number(search.cursors.len()))
        .with("index_capacity", number(cx.config.search.index_cursor_limit))
        .with("index_total", number(search.cursors.count_of(id)));
    let head = Map::default()
        .with("index_name", word(&schema.name))
        .with("index_options", words(schema.option_names()))
        .with("index_definition", definition(schema))
        .with("attributes", Value::Array(attributes.collect()));
    let info = with_figures(head, statistics)
        .with("number_of_uses", number(search.uses(id)))
        .with("cleaning", number(0))
        .with("cursor_stats", cursors.end())
        .with(
            "stopwords_list",
            stop_words.map(|it| Value::Array(it.iter().cloned().map(Value::Bulk).collect())),
        )
        .with("Index Errors", errors.end())
        .with("field statistics", Value::Array(of_fields.collect()));
    cx.reply.value(&info.end());
    Ok(())
}

fn with_figures(map: Map, statistics: &Statistics) -> Map {
    let megabytes = |count| Value::Double(statistics[count] as f64 / BYTES_PER_MB);
    let ratio = |over, under| statistics[over] as f64 / statistics[under] as f64;
    let is_indexing = statistics[Count::KeysToScan] > 0;
    let unscanned = if is_indexing { ratio(Count::KeysToScan, Count::Keys).min(1.0) } else { 0.0 };
    map.with("num_docs", number(statistics[Count::Documents]))
        .with("max_doc_id", number(statistics[Count::Ids]))
        .with("num_terms", number(statistics[Count::Terms]))
        .with("num_records", number(statistics[Count::Records]))
        .with("inverted_sz_mb", megabytes(Count::InvertedBytes))
        .with("vector_index_sz_mb", megabytes(Count::VectorBytes))
        .with("offset_vectors_sz_mb", NO_OFFSET_VECTORS)
        .with("doc_table_size_mb", megabytes(Count::DocumentBytes))
        .with("sortable_values_size_mb", megabytes(Count::SortableBytes))
        .with("key_table_size_mb", megabytes(Count::KeyBytes))
        .with("total_index_memory_sz_mb", megabytes(Count::TotalBytes))
        .with("records_per_doc_avg", Value::Double(ratio(Count::Records, Count::Documents)))
        .with("bytes_per_record_avg", Value::Double(ratio(Count::InvertedBytes, Count::Records)))
        .with("offsets_per_term_avg", NO_OFFSET_VECTORS)
        .with("offset_bits_per_record_avg", NO_OFFSET_VECTORS)
        .with("hash_indexing_failures", number(statistics.failures[0].count))
        .with("indexing", number(is_indexing))
        .with("percent_indexed", Value::Double(1.0 - unscanned))
}

fn definition(schema: &Schema) -> Value {
    let field = |field: &Option<Identifier>| field.as_ref().map(|it| word(it.text()));
    let language = Some(schema.language).filter(|&language| language != Language::default());
    Map::default()
        .with("key_type", word(schema.source.name()))
        .with("prefixes", words(&schema.prefixes))
        .with("filter", schema.filter.as_ref().map(word))
        .with("default_language", language.map(|language| word(language.name())))
        .with("language_field", field(&schema.language_field))
        .with("default_score", Value::Double(schema.score))
        .with("score_field", field(&schema.score_field))
        .with("payload_field", field(&schema.payload_field))
        .with("indexes_all", word(schema.indexes_all.to_string()))
        .end()
}

fn names_of(field: &Field) -> Map {
    Map::default()
        .with("identifier", word(field.identifier.text()))
        .with("attribute", word(&field.name))
}

/// In RESP2 the flags follow the pairs, in the same array.
fn attribute(field: &Field, protocol: Protocol) -> Value {
    let map = names_of(field).with("type", word(field.kind.name()));
    let map = match field.kind {
        FieldKind::Text(options) => map.with("WEIGHT", Value::Double(options.weight)),
        FieldKind::Tag(options) => map.with("SEPARATOR", word(options.separator.as_slice())),
        FieldKind::Vector(options) => {
            let graph = match options.algorithm {
                Algorithm::Flat => None,
                Algorithm::Hnsw { graph, .. } => Some(graph),
            };
            map.with("algorithm", word(options.algorithm.name()))
                .with("data_type", word(options.element_name()))
                .with("dim", number(options.space.dimensions))
                .with("distance_metric", word(options.metric_name()))
                .with("M", graph.map(|graph| number(graph.m)))
                .with("ef_construction", graph.map(|graph| number(graph.ef_construction)))
        }
        FieldKind::Numeric | FieldKind::Geo => map,
    };
    let flags = [
        (
            "CASESENSITIVE",
            matches!(field.kind, FieldKind::Tag(options) if options.is_case_sensitive),
        ),
        ("SORTABLE", field.is_sortable),
        ("UNF", field.is_unnormalized),
        ("NOSTEM", matches!(field.kind, FieldKind::Text(options) if !options.stems)),
        ("NOINDEX", !field.is_indexed),
        ("WITHSUFFIXTRIE", field.has_suffix_trie),
        ("INDEXEMPTY", field.indexes_empty),
        ("INDEXMISSING", field.indexes_missing),
    ];
    let flags = flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name));
    match protocol {
        Protocol::Resp3 => map.with("flags", words(flags)).end(),
        Protocol::Resp2 => Value::Array(
            map.0.into_iter().flat_map(<[Value; 2]>::from).chain(flags.map(word)).collect(),
        ),
    }
}

fn failures(failures: &Failures) -> Map {
    let none = (b"N/A".to_vec(), b"N/A".to_vec());
    let (cause, key) = failures.last.clone().unwrap_or(none);
    Map::default()
        .with("indexing failures", number(failures.count))
        .with("last indexing error", word(cause))
        .with("last indexing error key", Value::Bulk(key))
}
