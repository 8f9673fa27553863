//! A plan as the text of `FT.EXPLAIN`.

use std::io::Write;
use std::ops::Bound;

use super::format_general;
use super::plan::{ALL_FIELDS, Attributes, Kind, Node, Plan, bound_value};
use super::syntax::{Affix, Circle, Extent, Form, Word};
use super::vector::VectorSearch;
use crate::index::Index;
use crate::schema::FieldMask;

pub(super) fn explain(plan: &Plan<'_>, index: &Index) -> Vec<u8> {
    let mut printer = Printer { plan, index, out: Vec::new() };
    match plan.nearest() {
        Some(search) if matches!(plan.root.kind, Kind::All) => printer.vector(b"VECTOR {", search),
        Some(search) => {
            printer.put(&[b"VECTOR {\n"]);
            printer.node(&plan.root, 1);
            printer.vector(b"} => {", search);
        }
        None => printer.node(&plan.root, 0),
    }
    printer.out
}

struct Printer<'p> {
    plan: &'p Plan<'p>,
    index: &'p Index,
    out: Vec<u8>,
}

impl Printer<'_> {
    fn put(&mut self, parts: &[&[u8]]) {
        parts.iter().for_each(|part| self.out.extend_from_slice(part));
    }

    fn start_line(&mut self, depth: usize, fields: FieldMask) {
        self.out.resize(self.out.len() + 2 * depth, b' ');
        if fields != ALL_FIELDS {
            let named =
                self.index.schema().fields.iter().filter(|field| field.mask() & fields != 0);
            let names = Vec::from_iter(named.map(|field| &field.name[..])).join(&b'|');
            self.put(&[b"@", if names.is_empty() { b"NULL" } else { &names }, b":"]);
        }
    }

    fn block<T>(
        &mut self,
        opening: &[&[u8]],
        depth: usize,
        items: &[T],
        print: impl Fn(&mut Self, &T),
    ) {
        self.put(opening);
        self.put(&[b"{\n"]);
        items.iter().for_each(|item| print(self, item));
        self.start_line(depth, ALL_FIELDS);
        self.put(&[b"}"]);
    }

    fn node(&mut self, node: &Node<'_>, depth: usize) {
        self.start_line(depth, node.fields);
        let mut group = |name: &[u8], nodes: &[Node<'_>]| {
            self.block(&[name], depth, nodes, |printer, node| printer.node(node, depth + 1));
        };
        match &node.kind {
            Kind::And(nodes) => group(b"INTERSECT ", nodes),
            Kind::Phrase(nodes) => group(b"EXACT ", nodes),
            Kind::Or(nodes) => group(b"UNION ", nodes),
            Kind::Not(node) => group(b"NOT", std::slice::from_ref(node)),
            Kind::Optional(node) => group(b"OPTIONAL", std::slice::from_ref(node)),
            Kind::Nothing => self.put(&[b"<empty>"]),
            Kind::All => self.put(&[b"<WILDCARD>"]),
            Kind::Word(word @ Word { form: Form::Plain | Form::Verbatim, .. }) => {
                self.word(word);
                if node.attributes.weight != 1.0 {
                    self.put(&[
                        b" => {$weight: ",
                        format_general(node.attributes.weight, 6).as_bytes(),
                        b";}",
                    ]);
                }
                return self.put(&[b"\n"]);
            }
            Kind::Word(word) => self.word(word),
            Kind::Expansion(term) => self.put(&[term, b"(expanded)"]),
            Kind::Tags(field, values) => {
                let print =
                    |printer: &mut Self, words: &Vec<_>| printer.tag(words, depth + 1, node.fields);
                self.block(&[b"TAG:@", &field.name, b" "], depth, values, print);
            }
            &Kind::Range(field, min, max) => {
                let sign = |bound| if matches!(bound, Bound::Excluded(_)) { "<" } else { "<=" };
                let _ = write!(self.out, "NUMERIC {{{:.6} {} @", bound_value(min), sign(min));
                self.put(&[&field.name]);
                let _ = write!(self.out, " {} {:.6}}}", sign(max), bound_value(max));
            }
            Kind::Radius(field, Circle { longitude, latitude, radius, unit }) => {
                let circle = format!(":{{{longitude:.6},{latitude:.6} --> {radius:.6} ");
                self.put(&[
                    b"GEO ",
                    &field.name,
                    circle.as_bytes(),
                    &unit.to_ascii_lowercase(),
                    b"}",
                ]);
            }
            Kind::Missing(field) => self.put(&[b"ISMISSING{", &field.name, b"}"]),
            Kind::Keys(keys) => {
                let docs = keys.iter().filter_map(|key| self.index.find(key));
                let ids = String::from_iter(docs.map(|doc| format!("{},", doc + 1)));
                self.put(&[b"IDS {", ids.as_bytes(), b"}"]);
            }
            &Kind::VectorRange(place) => {
                return self.vector(b"VECTOR {", &self.plan.vectors[place]);
            }
        }
        self.end_line(node.attributes);
    }

    fn end_line(&mut self, attributes @ Attributes { weight, slop, is_in_order }: Attributes) {
        if attributes != Attributes::default() {
            self.put(&[b" => {"]);
            if weight != 1.0 {
                let _ = write!(self.out, " $weight: {};", format_general(weight, 6));
            }
            if let Some(slop) = slop {
                let _ = write!(self.out, " $slop: {slop};");
            }
            if slop.is_some() || is_in_order {
                let _ = write!(self.out, " $inorder: {is_in_order};");
            }
            self.put(&[b" }"]);
        }
        self.put(&[b"\n"]);
    }

    fn word(&mut self, Word { text, form }: &Word<'_>) {
        let (before, after) = match form {
            Form::Plain | Form::Verbatim if text.is_empty() => ("\"", "\""),
            Form::Plain | Form::Verbatim => ("", ""),
            Form::Affixed(Affix::Prefix) => ("PREFIX{", "*}"),
            Form::Affixed(Affix::Suffix) => ("SUFFIX{*", "}"),
            Form::Affixed(Affix::Infix) => ("INFIX{*", "*}"),
            Form::Wildcard => ("WILDCARD{", "}"),
            Form::Fuzzy(_) => ("FUZZY{", "}"),
        };
        self.put(&[before.as_bytes(), text, after.as_bytes()]);
    }

    fn tag(&mut self, words: &[Word<'_>], depth: usize, fields: FieldMask) {
        self.start_line(depth, fields);
        match words {
            [word] => self.word(word),
            _ => self.block(&[b"INTERSECT "], depth, words, |printer, word| {
                printer.tag(std::slice::from_ref(word), depth + 1, fields);
            }),
        }
        self.put(&[b"\n"]);
    }

    fn vector(&mut self, opening: &[u8], search: &VectorSearch<'_>) {
        let extent = match search.extent {
            Extent::Nearest(k) => format!("K={k} nearest vectors to"),
            Extent::Within(radius) => {
                format!(
                    "Vectors that are within {} distance radius from",
                    format_general(radius, 6)
                )
            }
        };
        self.put(&[opening, extent.as_bytes(), b" `$", search.parameter]);
        self.put(&[b"` in vector index associated with field @", &search.field.name]);
        search
            .settings
            .iter()
            .for_each(|setting| self.put(&[b", ", setting.name, b" = ", &setting.value]));
        if let Some(alias) = &search.alias {
            self.put(&[b", yields distance as `", alias, b"`"]);
        }
        self.put(&[b"}"]);
        self.end_line(search.attributes);
    }
}
