//! The commands of the server that we are connected to, learnt from `COMMAND DOCS`.
//!
//! Nothing is built in, so hints and completion suit any version and include modules' commands.

use std::collections::{BTreeMap, BTreeSet};

use ruddle_resp::{Value, split_args};

use crate::connection::Connection;

#[derive(Default)]
pub(crate) struct Catalog {
    /// By name in lower case, with a space before a subcommand.
    commands: BTreeMap<String, Entry>,
}

struct Entry {
    summary: String,
    group: String,
    arguments: Vec<Argument>,
}

struct Argument {
    /// As a manual shows it, such as `[EX seconds|KEEPTTL]`.
    syntax: String,
    /// The keywords anywhere in it.
    tokens: Vec<String>,
    /// Whether it is exactly one word, which must be given.
    is_positional: bool,
    repeats: bool,
}

impl Catalog {
    /// `None` if the server will not tell, as before `AUTH` or before Redis 7.
    pub(crate) fn fetch(connection: &mut Connection) -> Option<Self> {
        let mut catalog = Self::default();
        catalog.add(&connection.query(&["COMMAND", "DOCS"]).ok()?);
        Some(catalog)
    }

    fn add(&mut self, docs: &Value) {
        for (name, doc) in pairs(docs) {
            let (summary, group) = (text(doc, "summary"), text(doc, "group"));
            let entry = Entry { summary, group, arguments: arguments(doc) };
            self.commands.insert(name.to_lowercase().replace('|', " "), entry);
            field(doc, "subcommands").into_iter().for_each(|docs| self.add(docs));
        }
    }

    /// The command that these words start with, and the words after its name.
    fn find<'a>(&self, words: &'a [String]) -> Option<(&Entry, &'a [String])> {
        [2, 1].into_iter().find_map(|length| {
            let (name, rest) = words.split_at_checked(length)?;
            Some((self.commands.get(&name.join(" "))?, rest))
        })
    }

    /// The part of the command's syntax that has not been typed yet.
    pub(super) fn remaining_syntax(&self, line: &str) -> Option<String> {
        let words = lower_words(line)?;
        let (entry, typed) = self.find(&words)?;
        let space = if line.ends_with(' ') { "" } else { " " };
        if entry.arguments.is_empty() {
            return (typed.is_empty() && !entry.summary.is_empty())
                .then(|| format!("{space} # {}", entry.summary));
        }
        let given =
            entry.arguments.iter().take(typed.len()).take_while(|it| it.is_positional).count();
        let is_used = |argument: &Argument| {
            let has =
                |word: &String| argument.tokens.iter().any(|it| it.eq_ignore_ascii_case(word));
            !argument.repeats && typed[given..].iter().any(has)
        };
        let left = entry.arguments[given..].iter().filter(|argument| !is_used(argument));
        let left: Vec<&str> = left.map(|argument| argument.syntax.as_str()).collect();
        (!left.is_empty()).then(|| format!("{space}{}", left.join(" ")))
    }

    /// Where the last word starts, and the names or keywords that it could become.
    pub(super) fn completions(&self, line: &str) -> (usize, Vec<String>) {
        let start = line.rfind(' ').map_or(0, |space| space + 1);
        let partial = &line[start..];
        let mut before = lower_words(&line[..start]).unwrap_or_default();
        let mut known: BTreeSet<String> = BTreeSet::new();
        if before.first().is_some_and(|word| word == "help") {
            before.remove(0);
            if before.is_empty() {
                known.extend(self.commands.values().map(|entry| format!("@{}", entry.group)));
            }
        }
        let prefix: String = before.iter().map(|word| format!("{word} ")).collect();
        let names = self.commands.keys().filter_map(|name| name.strip_prefix(&prefix));
        known.extend(names.filter(|rest| !rest.contains(' ')).map(str::to_owned));
        if let Some((entry, _)) = self.find(&before) {
            known.extend(
                entry.arguments.iter().flat_map(|it| &it.tokens).map(|it| it.to_lowercase()),
            );
        }

        let is_upper = partial.chars().any(char::is_uppercase);
        let matches = known.into_iter().filter(|word| word.starts_with(&partial.to_lowercase()));
        (start, matches.map(|word| if is_upper { word.to_uppercase() } else { word }).collect())
    }

    /// Describes a command with its subcommands, or an `@group`.
    pub(super) fn help(&self, topic: &str) -> String {
        let is_about = |name: &str, entry: &Entry| match topic.strip_prefix('@') {
            Some(group) => entry.group.replace('_', "-") == group.replace('_', "-"),
            None => name == topic || name.split(' ').next() == Some(topic),
        };
        let entries = self.commands.iter().filter(|(name, entry)| is_about(name, entry));
        entries
            .map(|(name, Entry { summary, arguments, .. })| {
                let syntax: String = arguments.iter().map(|it| format!(" {}", it.syntax)).collect();
                format!("\n  {}{syntax}\n  {summary}\n", name.to_uppercase())
            })
            .collect()
    }
}

fn arguments(doc: &Value) -> Vec<Argument> {
    let items = field(doc, "arguments").and_then(Value::as_slice).unwrap_or_default();
    items.iter().map(argument).collect()
}

fn argument(doc: &Value) -> Argument {
    let flags = field(doc, "flags").and_then(Value::as_slice).unwrap_or_default();
    let has = |flag: &str| flags.iter().any(|it| it.as_str() == Some(flag));
    let (kind, token, parts) = (text(doc, "type"), text(doc, "token"), arguments(doc));
    let joined =
        |separator| parts.iter().map(|it| it.syntax.as_str()).collect::<Vec<_>>().join(separator);
    let body = match kind.as_str() {
        "oneof" => joined("|"),
        "block" => joined(" "),
        "pure-token" => String::new(),
        _ if field(doc, "display_text").is_some() => text(doc, "display_text"),
        _ => text(doc, "name"),
    };

    let once = format!("{token} {body}").trim().to_owned();
    let repeated = match (has("multiple"), has("multiple_token")) {
        (true, true) => format!("{once} [{once} ...]"),
        (true, false) => format!("{once} [{body} ...]"),
        (false, _) => once,
    };
    let syntax = if has("optional") { format!("[{repeated}]") } else { repeated };
    let is_positional = flags.is_empty() && token.is_empty() && kind != "block";
    let tokens =
        parts.into_iter().flat_map(|part| part.tokens).chain([token]).filter(|it| !it.is_empty());
    Argument { syntax, tokens: tokens.collect(), is_positional, repeats: has("multiple") }
}

fn lower_words(line: &str) -> Option<Vec<String>> {
    let words = split_args(line.as_bytes()).ok()?;
    Some(words.iter().map(|word| String::from_utf8_lossy(word).to_lowercase()).collect())
}

/// The entries of a map, which RESP2 sends as a flat array.
fn pairs(map: &Value) -> Vec<(&str, &Value)> {
    let pairs: Vec<(&Value, &Value)> = match map {
        Value::Map(pairs) => pairs.iter().map(|(key, value)| (key, value)).collect(),
        _ => {
            map.as_slice().unwrap_or_default().chunks_exact(2).map(|it| (&it[0], &it[1])).collect()
        }
    };
    pairs.into_iter().filter_map(|(key, value)| Some((key.as_str()?, value))).collect()
}

fn field<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    pairs(map).into_iter().find(|(key, _)| *key == name).map(|(_, value)| value)
}

fn text(map: &Value, name: &str) -> String {
    field(map, name).and_then(Value::as_str).unwrap_or_default().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn word(text: &str) -> Value {
        Value::Bulk(text.into())
    }

    fn map<const N: usize>(pairs: [(&str, Value); N]) -> Value {
        Value::Map(pairs.into_iter().map(|(key, value)| (word(key), value)).collect())
    }

    fn catalog() -> Catalog {
        let plain = |name| map([("name", word(name)), ("type", word("string"))]);
        let choices = vec![
            map([("name", word("seconds")), ("type", word("integer")), ("token", word("EX"))]),
            map([("type", word("pure-token")), ("token", word("KEEPTTL"))]),
        ];
        let expiry = map([
            ("type", word("oneof")),
            ("flags", Value::Set(vec![word("optional")])),
            ("arguments", Value::Array(choices)),
        ]);
        let set = map([("arguments", Value::Array(vec![plain("key"), plain("value"), expiry]))]);
        let client =
            map([("subcommands", map([("client|id", map([("summary", word("Tells."))]))]))]);
        let mut catalog = Catalog::default();
        catalog.add(&map([("set", set), ("client", client)]));
        catalog
    }

    #[test]
    fn the_hint_shrinks_as_arguments_are_typed() {
        let hint = |line| catalog().remaining_syntax(line);
        assert_eq!(hint("SET").unwrap(), " key value [EX seconds|KEEPTTL]");
        assert_eq!(hint("set ex ").unwrap(), "value [EX seconds|KEEPTTL]");
        assert_eq!(hint("set k v keepttl"), None);
        assert_eq!(hint("client id").unwrap(), "  # Tells.");
    }

    #[test]
    fn names_subcommands_and_keywords_are_completed() {
        let complete = |line| catalog().completions(line);
        assert_eq!(complete("CL"), (0, vec!["CLIENT".into()]));
        assert_eq!(complete("client "), (7, vec!["id".into()]));
        assert_eq!(complete("set k v ke"), (8, vec!["keepttl".into()]));
        assert_eq!(complete("help s"), (5, vec!["set".into()]));
    }
}
