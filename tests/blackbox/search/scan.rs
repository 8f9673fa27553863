//! Seeded random queries, over documents that keep changing, against a naive scan of those documents.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use ruddle_harness::{Client, Reply, Request, request};

use crate::start;

/// Words that share a stem, which is the first of them.
const FAMILIES: [&[&str]; 8] = [
    &["run", "runs", "running"],
    &["walk", "walked", "walking"],
    &["dog", "dogs"],
    &["cat", "cats"],
    &["red"],
    &["bed"],
    &["green"],
    &["über"],
];
const STOP_WORD: &str = "the";
const TAGS: [&str; 5] = ["red", "rest", "dark blue", "a-b", "7"];
const KEYS: u32 = 900;

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

fn word(rng: &mut Rng) -> &'static str {
    // Some words are common and some are rare, so that both lists and bitmaps take part.
    let family = FAMILIES[rng.usize(..FAMILIES.len()).min(rng.usize(..FAMILIES.len()))];
    pick(rng, family)
}

fn stem(word: &str) -> &'static str {
    FAMILIES.iter().find(|family| family.contains(&word)).expect("it is of the vocabulary")[0]
}

#[derive(Clone)]
struct Document {
    /// The words of the fields `t` and `u`.
    texts: [Vec<&'static str>; 2],
    tags: Vec<&'static str>,
    number: Option<i32>,
    /// Whole degrees east, on the equator.
    longitude: i32,
    vector: [u8; 2],
}

impl Document {
    fn random(rng: &mut Rng) -> Self {
        Self {
            texts: [6, 2].map(|most| (0..rng.usize(..=most)).map(|_| word(rng)).collect()),
            tags: (0..rng.usize(..4)).map(|_| pick(rng, &TAGS)).collect(),
            number: (rng.u8(..8) > 0).then(|| rng.i32(-10..50)),
            longitude: rng.i32(0..20),
            vector: [rng.u8(..), rng.u8(..)],
        }
    }

    /// The requests that store it as a hash and as JSON.
    fn writes(&self, id: u32) -> [Request; 3] {
        let [t, u] = self.texts.each_ref().map(|words| words.join(&format!(", {STOP_WORD} ")));
        let (t, place) = (t.to_uppercase(), format!("{},0", self.longitude));
        let mut hash =
            request!["HSET", format!("h:{id}"), "t", t, "u", u, "p", place, "v", self.vector];
        let mut json = format!(r#"{{"t":"{t}","u":"{u}","p":"{place}","v":{:?}"#, self.vector);
        if !self.tags.is_empty() {
            hash = hash.with(["g", &self.tags.join(" , ")]);
            json += &format!(r#","g":{:?}"#, self.tags);
        }
        if let Some(number) = self.number {
            hash = hash.with(["n", &number.to_string()]);
            json += &format!(r#","n":{number}"#);
        }
        let clear = request!["HDEL", format!("h:{id}"), "g", "n"];
        [clear, hash, request!["JSON.SET", format!("j:{id}"), "$", json + "}"]]
    }

    /// The words of one text field or of both, with their positions.
    fn words(&self, field: Option<usize>) -> impl Iterator<Item = (usize, &'static str)> {
        let all = (0..2).flat_map(|at| self.texts[at].iter().map(move |&word| (at, word)));
        let wanted = all.enumerate().filter(move |(_, (at, _))| field.is_none_or(|it| it == *at));
        wanted.map(|(position, (_, word))| (position, word))
    }

    /// Whether a pattern matches a word, or a stem behind its mark.
    fn has_term(&self, field: Option<usize>, is_match: impl Fn(&str) -> bool) -> bool {
        let by_stem = |word| stem(word) != word && is_match(&format!("+{}", stem(word)));
        self.words(field).any(|(_, word)| is_match(word) || by_stem(word))
    }

    fn distance(&self, to: [u8; 2]) -> u32 {
        (0..2).map(|at| u32::from(self.vector[at].abs_diff(to[at])).pow(2)).sum()
    }
}

fn edit_distance(a: &[char], b: &[char]) -> usize {
    match (a, b) {
        ([], rest) | (rest, []) => rest.len(),
        ([x, xs @ ..], [y, ys @ ..]) if x == y => edit_distance(xs, ys),
        ([_, xs @ ..], [_, ys @ ..]) => {
            1 + edit_distance(xs, ys).min(edit_distance(a, ys)).min(edit_distance(xs, b))
        }
    }
}

/// The text of a query, and what it means.
struct Clause(String, Box<dyn Fn(&Document) -> bool>);

fn clause(text: String, is_match: impl Fn(&Document) -> bool + 'static) -> Clause {
    Clause(text, Box::new(is_match))
}

fn text_clause(rng: &mut Rng) -> Clause {
    let (field, first, second) = (pick(rng, &[None, None, Some(0), Some(1)]), word(rng), word(rng));
    let letters = Vec::from_iter(first.chars());
    let [head, tail] = [&letters[..2], &letters[letters.len() - 2..]].map(String::from_iter);
    let Clause(text, is_match) = match rng.u8(..10) {
        0 => {
            clause(format!("{head}*"), move |it| it.has_term(field, |term| term.starts_with(&head)))
        }
        1 => clause(format!("*{tail}"), move |it| it.has_term(field, |term| term.ends_with(&tail))),
        2 => clause(format!("*{tail}*"), move |it| it.has_term(field, |term| term.contains(&tail))),
        3 => clause(format!("w'?{}*'", letters[1]), move |it| {
            it.has_term(field, |term| term.chars().nth(1) == Some(letters[1]))
        }),
        4 => {
            let terms = FAMILIES.iter().flat_map(|family| {
                family.iter().map(|word| word.to_string()).chain([format!("+{}", family[0])])
            });
            let is_near =
                |term: &String| edit_distance(&Vec::from_iter(term.chars()), &letters) <= 1;
            let near = BTreeSet::from_iter(terms.filter(is_near));
            clause(format!("%{first}%"), move |it| it.has_term(field, |term| near.contains(term)))
        }
        5 => {
            let is_phrase = move |it: &Document| {
                it.words(None)
                    .zip(it.words(None).skip(1))
                    .any(|(a, b)| (a.1, b.1) == (first, second))
            };
            return clause(format!("\"{first} {second}\""), is_phrase);
        }
        6 if stem(first) != stem(second) => {
            let (slop, is_in_order) = (rng.usize(..3), rng.bool());
            let text = format!("({first} {second})=>{{$slop:{slop};$inorder:{is_in_order}}}");
            // Beside another clause, its attributes would be the whole intersection's.
            return clause(format!("({text})|absent"), move |it| {
                let places = |wanted| it.words(None).filter(move |it| stem(it.1) == stem(wanted));
                let is_near = |a: usize, b| a.abs_diff(b) <= slop + 1 && (a < b || !is_in_order);
                places(first).any(|(a, _)| places(second).any(|(b, _)| is_near(a, b)))
            });
        }
        _ => clause(first.into(), move |it| it.words(field).any(|it| stem(it.1) == stem(first))),
    };
    Clause(field.map_or(text.clone(), |at| format!("@{}:({text})", ["t", "u"][at])), is_match)
}

fn field_clause(rng: &mut Rng, center: [u8; 2]) -> Clause {
    let (low, width) = (rng.i32(-12..50), pick(rng, &[0, 1, 5, 40]));
    let has_number =
        |it: &Document, is_match: &dyn Fn(i32) -> bool| it.number.is_some_and(is_match);
    match rng.u8(..10) {
        0 => clause("@g:{re*}".into(), |it| it.tags.iter().any(|tag| tag.starts_with("re"))),
        1 => clause("ismissing(@g)".into(), |it| it.tags.is_empty()),
        2 => clause(format!("@n:[({low} +inf]"), move |it| has_number(it, &|n| n > low)),
        3 => clause(format!("@n!={low}"), move |it| it.number != Some(low)),
        4 | 5 => clause(format!("@n:[{low} {}]", low + width), move |it| {
            has_number(it, &|n| (low..=low + width).contains(&n))
        }),
        // A degree of the equator is 111 km.
        6 => clause(format!("@p:[{} 0 {} km]", low / 2, 50 + 111 * width), move |it| {
            (it.longitude - low / 2).abs() <= width
        }),
        7 if rng.bool() => {
            let radius = rng.u32(..20_000);
            clause(format!("@v:[VECTOR_RANGE {radius} $v]"), move |it| {
                it.distance(center) <= radius
            })
        }
        _ => {
            let tags = Vec::from_iter((0..rng.usize(1..3)).map(|_| pick(rng, &TAGS)));
            let text = tags.join("|").replace('-', "\\-").to_uppercase();
            clause(format!("@g:{{{text}}}"), move |it| it.tags.iter().any(|tag| tags.contains(tag)))
        }
    }
}

fn query(rng: &mut Rng, depth: u32, center: [u8; 2]) -> Clause {
    let parts = |rng: &mut Rng, count, joint| {
        let parts = Vec::from_iter((0..count).map(|_| query(rng, depth - 1, center)));
        (Vec::from_iter(parts.iter().map(|it| format!("({})", it.0))).join(joint), parts)
    };
    let count = if depth == 1 && rng.u8(..12) == 0 { 10 } else { rng.usize(2..4) };
    match if depth == 0 { rng.u8(..2) } else { rng.u8(..10) } {
        0 => text_clause(rng),
        1 => field_clause(rng, center),
        2..=4 => {
            let (text, parts) = parts(rng, count.min(3), " ");
            clause(text, move |it| parts.iter().all(|part| part.1(it)))
        }
        5..=7 => {
            let (text, parts) = parts(rng, count, "|");
            clause(text, move |it| parts.iter().any(|part| part.1(it)))
        }
        8 => {
            let (text, parts) = parts(rng, 1, "");
            clause(format!("-{text}"), move |it| !parts[0].1(it))
        }
        _ => clause(format!("~{}", parts(rng, 1, "").0), |_| true),
    }
}

struct Model {
    rng: Rng,
    client: Client,
    documents: BTreeMap<u32, Document>,
}

impl Model {
    fn change(&mut self, count: u32) {
        let mut requests = Vec::new();
        for _ in 0..count {
            let (id, other, choice) =
                (self.rng.u32(..KEYS), self.rng.u32(..KEYS), self.rng.u8(..10));
            let keys = ["h", "j"].map(|kind| [id, other].map(|id| format!("{kind}:{id}")));
            let old = self.documents.remove(&id);
            match (choice, old) {
                (0, _) => requests.extend(keys.map(|[key, _]| request!["UNLINK", key])),
                (1, _) => requests.extend(keys.map(|[key, _]| request!["PEXPIREAT", key, 1])),
                (2, Some(document)) => {
                    requests.extend(keys.map(|[key, other]| request!["RENAME", key, other]));
                    self.documents.insert(other, document);
                }
                (3, Some(mut document)) if document.number.is_some() => {
                    requests.push(request!["HINCRBY", keys[0][0], "n", 3]);
                    requests.push(request!["JSON.NUMINCRBY", keys[1][0], "$.n", 3]);
                    document.number = document.number.map(|number| number + 3);
                    self.documents.insert(id, document);
                }
                _ => {
                    let document = Document::random(&mut self.rng);
                    requests.extend(document.writes(id));
                    self.documents.insert(id, document);
                }
            }
        }
        assert!(!self.client.pipeline(&requests).iter().any(Reply::is_error));
    }

    /// The total, and what the reply has of each row.
    fn search(&mut self, text: &str, center: [u8; 2], options: &str) -> (usize, Vec<Reply>) {
        let request = request!["FT.SEARCH", pick(&mut self.rng, &["h", "j"]), text, "NOCONTENT"]
            .with([&b"DIALECT"[..], b"2", b"TIMEOUT", b"0", b"PARAMS", b"2", b"v", &center])
            .with(options.split(' '));
        let reply = self.client.call(&request);
        assert!(!reply.is_error(), "{request}: {reply}");
        (reply.items()[0].integer() as usize, reply.items()[1..].to_vec())
    }

    fn check_matches(&mut self) {
        let center = [self.rng.u8(..), self.rng.u8(..)];
        let Clause(text, is_match) = query(&mut self.rng, 3, center);
        let mut expected = self.documents.clone();
        expected.retain(|_, document| is_match(document));

        let scorer = pick(&mut self.rng, &["BM25STD", "TFIDF", "DOCSCORE"]);
        let (total, rows) = self.search(&text, center, &format!("SCORER {scorer} LIMIT 0 {KEYS}"));
        let mut found = Vec::from_iter(rows.iter().map(id_of));
        found.sort_unstable();
        assert_eq!((total, found), (expected.len(), expected.keys().copied().collect()), "{text}");

        let (direction, sign) = pick(&mut self.rng, &[("ASC", 1), ("DESC", -1)]);
        let place = |document: &Document| document.number.map_or(i32::MAX, |number| sign * number);
        let (total, rows) = self.search(&text, center, &format!("SORTBY n {direction} LIMIT 2 5"));
        let found = Vec::from_iter(rows.iter().map(|row| place(&expected[&id_of(row)])));
        assert_eq!(
            (total, found),
            (expected.len(), first(expected.values().map(place), 2, 5)),
            "{text}"
        );

        let nearest = format!("({text})=>[KNN 4 @v $v AS d]");
        let (_, rows) = self.search(&nearest, center, "SORTBY d");
        let found = Vec::from_iter(rows.iter().map(|row| expected[&id_of(row)].distance(center)));
        assert_eq!(
            found,
            first(expected.values().map(|it| it.distance(center)), 0, 4),
            "{nearest}"
        );
    }

    /// Okapi BM25 of one word, where a word in `u` counts twice.
    fn check_scores(&mut self) {
        let wanted = word(&mut self.rng);
        let (_, rows) = self.search(wanted, [0; 2], "VERBATIM WITHSCORES LIMIT 0 20");
        let count = |document: &Document, is_counted: &dyn Fn(&str) -> bool| {
            let in_field =
                |at: usize| document.texts[at].iter().filter(|it| is_counted(it)).count();
            (in_field(0) + 2 * in_field(1)) as f64
        };
        let (all, total) = (self.documents.values(), self.documents.len() as f64);
        let average = all.clone().map(|it| count(it, &|_| true)).sum::<f64>() / total;
        let having =
            all.clone().filter(|it| count(it, &|word| word == wanted) > 0.0).count() as f64;
        let idf = (1.0 + (total - having + 0.5) / (having + 0.5)).ln();
        let score = |it| {
            let (frequency, length) = (count(it, &|word| word == wanted), count(it, &|_| true));
            idf * frequency * 2.2 / (frequency + 1.2 * (0.25 + 0.75 * length / average))
        };
        let mut best = Vec::from_iter(all.map(score).filter(|&score| score > 0.0));
        best.sort_by(|a, b| b.total_cmp(a));
        assert_eq!(rows.len(), 2 * best.len().min(20));
        for (row, best) in rows.chunks(2).zip(best) {
            let (found, own): (f64, _) =
                (row[1].text().parse().unwrap(), &self.documents[&id_of(&row[0])]);
            assert!((found - best).abs() < 1e-5 && (found - score(own)).abs() < 1e-5, "{wanted}");
        }
    }
}

fn id_of(key: &Reply) -> u32 {
    key.text()[2..].parse().unwrap()
}

fn first<T: Ord>(items: impl Iterator<Item = T>, skipped: usize, count: usize) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items.into_iter().skip(skipped).take(count).collect()
}

#[test]
fn random_queries_find_what_a_scan_finds() {
    let server = start(&[]);
    let fields = [
        ("t", "TEXT"),
        ("u", "TEXT WEIGHT 2"),
        ("g", "TAG INDEXMISSING"),
        ("n", "NUMERIC"),
        ("p", "GEO"),
        ("v", "VECTOR FLAT 6 TYPE UINT8 DIM 2 DISTANCE_METRIC L2"),
    ];
    let mut model =
        Model { rng: Rng::with_seed(1), client: server.client(), documents: BTreeMap::new() };
    for (index, source, root) in [("h", "HASH", ""), ("j", "JSON", "$.")] {
        let schema = fields.map(|(name, kind)| format!("{root}{name} AS {name} {kind}")).join(" ");
        model
            .client
            .ok(&format!("FT.CREATE {index} ON {source} PREFIX 1 {index}: SCHEMA {schema}"));
    }
    for changes in [5, 40, 1500, 300, 300] {
        model.change(changes);
        (0..60).for_each(|_| model.check_matches());
        (0..4).for_each(|_| model.check_scores());
    }
}
