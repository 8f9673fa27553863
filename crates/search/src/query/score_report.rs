//! `EXPLAINSCORE`: how a score came about, in Redis's words.

use ruddle_config::Scorer;
use ruddle_resp::Value;

use super::matcher::{Alternatives, Kind, Matcher};
use super::score::{Leaf, Scoring};
use crate::index::DocId;

fn line(text: String) -> Value {
    Value::Status(text.into_bytes())
}

fn heading(text: String, parts: Vec<Value>) -> Value {
    Value::Array(vec![line(text), Value::Array(parts)])
}

impl Scoring<'_> {
    /// Explains the score of `doc`, on which `root` stands. `best` is the highest of the query.
    pub(super) fn report(&mut self, root: &Matcher<'_>, doc: DocId, best: f64) -> Value {
        let (own, sum, score) = (self.index.score(doc), self.sum(root, doc), self.score(root, doc));
        let (spread, norm) = (self.spread(root, doc), self.norm(doc));
        let over = |text| heading(text, vec![self.report_node(root, doc)]);
        let bm25 = format!("Final BM25 : words BM25 {sum:.2} * document score {own:.2}");
        match self.scorer {
            Scorer::Bm25Std => over(bm25),
            Scorer::Bm25 => over(format!("{bm25} / slop {spread}")),
            Scorer::Bm25StdNorm => over(format!(
                "Final BM25STD.NORM: {:.2} = Original Score: {score:.2} / Max Score: {best:.2}",
                super::normalized(score, best)
            )),
            Scorer::Bm25StdTanh => {
                let (factor, before) = (self.tanh_factor, sum * f64::from(own));
                let text = format!(
                    "Final Normalized BM25 : tanh(stretch factor 1/{factor} * Final BM25 {before:.2})"
                );
                heading(text, vec![over(bm25)])
            }
            Scorer::TfIdf | Scorer::TfIdfDocNorm if own == 0.0 => {
                line("Document score is 0".into())
            }
            Scorer::TfIdf if norm == 0 => line("Document max frequency is 0".into()),
            Scorer::TfIdfDocNorm if norm == 0 => line("Document length is 0".into()),
            Scorer::TfIdf | Scorer::TfIdfDocNorm => over(format!(
                "Final TFIDF : words TFIDF {sum:.2} * document score {own:.2} / norm {norm} / slop {spread}"
            )),
            Scorer::DisMax => self.report_node(root, doc),
            Scorer::DocScore => line(format!("Document's score is {own:.2}")),
            Scorer::Hamming => line(match self.differing_bits(doc) {
                Some(bits) => format!(
                    "String length is {}. Bit count is {bits}. Result is (1 / count + 1) = {score:.2}",
                    self.payload.len()
                ),
                None => "Payloads provided to scorer vary in length".into(),
            }),
        }
    }

    fn report_node(&self, node: &Matcher<'_>, doc: DocId) -> Value {
        let children = match &node.kind {
            Kind::And(intersection) => Vec::from_iter(&intersection.children),
            Kind::Or(union) if matches!(union.alternatives, Alternatives::Pattern(..)) => {
                union.children_on(doc).take(1).collect()
            }
            Kind::Or(union) => union.children_on(doc).collect(),
            Kind::Optional(child, _) if child.is_on(doc) => return self.report_node(child, doc),
            _ => return line(self.report_leaf(node, doc)),
        };
        let (weight, scores) = (node.weight, children.iter().map(|child| self.sum(child, doc)));
        let takes_best = self.scorer == Scorer::DisMax && matches!(node.kind, Kind::Or(_));
        let sum =
            scores.fold(0.0, |sum, score| if takes_best { score.max(sum) } else { sum + score });
        let text = match self.scorer {
            Scorer::DisMax => {
                format!("{:.2} = Weight {weight:.2} * children DISMAX {sum:.2}", weight * sum)
            }
            Scorer::TfIdf | Scorer::TfIdfDocNorm => {
                format!("(Weight {weight:.2} * total children TFIDF {sum:.2})")
            }
            _ => format!("(Weight {weight:.2} * children BM25 {sum:.2})"),
        };
        heading(text, children.iter().map(|child| self.report_node(child, doc)).collect())
    }

    fn report_leaf(&self, node: &Matcher<'_>, doc: DocId) -> String {
        let (leaf, weight, score) = (Leaf::of(&node.kind), node.weight, self.sum(node, doc));
        let ((f, idf), average) = (leaf.frequency_and_idf(), self.average_length);
        let name = match leaf {
            Leaf::Term { name, .. } => Some(String::from_utf8_lossy(name)),
            Leaf::All | Leaf::Condition { .. } => None,
        };
        match self.scorer {
            Scorer::DisMax => format!("DISMAX {score:.2} = Weight {weight:.2} * Frequency {f}"),
            Scorer::TfIdf | Scorer::TfIdfDocNorm if name.is_some() => {
                format!("(TFIDF {score:.2} = Weight {weight:.2} * TF {f} * IDF {idf:.2})")
            }
            Scorer::TfIdf | Scorer::TfIdfDocNorm => {
                format!("(TFIDF {score:.2} = Weight {weight:.2} * Frequency {f})")
            }
            Scorer::Bm25 if f == 0.0 => "Frequency 0 -> value 0".into(),
            Scorer::Bm25 => format!(
                "({score:.2} = Weight {weight:.2} * {}F {f} / (F {f} + k1 1.2 * (1 - b 0.5 + b 0.5 * Average Len {average:.2})))",
                name.map_or_else(String::new, |_| format!("IDF {idf:.2} * "))
            ),
            _ if matches!(leaf, Leaf::Condition { .. }) => "Irrelevant token -> score is 0".into(),
            _ => format!(
                "{}: ({score:.2} = Weight {weight:.2} * IDF {idf:.2} * (F {f:.2} * (k1 1.2 + 1)) / (F {f:.2} + k1 1.2 * \
                 (1 - b 0.75 + b 0.75 * Doc Len {} / Average Doc Len {average:.2})))",
                name.as_deref().unwrap_or("*"),
                self.index.length(doc)
            ),
        }
    }
}
