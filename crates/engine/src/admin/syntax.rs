//! A command's syntax line as the tree of arguments in `COMMAND DOCS`, from which prompts make hints.
//!
//! In a syntax line, a word without lower-case letters is a keyword, `[ ]` marks what is optional,
//! `...` repeats its bracket, and `|` stands between single words or between keywords with their values.
//! Inside `< >`, it stands between whole alternatives.

use ruddle_dispatch::WriterExt;
use ruddle_resp::Writer;

#[derive(Clone, Debug, PartialEq)]
enum Shape<'a> {
    Keyword(&'a str),
    Value(&'a str),
    Block(Vec<Argument<'a>>),
    OneOf(Vec<Argument<'a>>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Argument<'a> {
    shape: Shape<'a>,
    is_optional: bool,
    repeats: bool,
}

pub(super) fn parse(syntax: &str) -> Vec<Argument<'_>> {
    // Without `<`, a `>` is XREADGROUP's keyword.
    let marks =
        if syntax.contains('<') { &['[', ']', '|', '<', '>'][..] } else { &['[', ']', '|'] };
    let mut words = syntax
        .split_whitespace()
        .flat_map(|word| word.split_inclusive(marks))
        .flat_map(|piece| <[&str; 2]>::from(piece.split_at(piece.trim_end_matches(marks).len())));
    sequence(&mut words).0
}

/// Reads up to the end of a square bracket, and tells whether it repeats.
fn sequence<'a>(words: &mut impl Iterator<Item = &'a str>) -> (Vec<Argument<'a>>, bool) {
    let (runs, repeats) = runs_until("]", words);
    (merge_repeats(group_choices(runs)), repeats)
}

/// What stands between the bars up to `closer`, and whether it repeats.
fn runs_until<'a>(
    closer: &str,
    words: &mut impl Iterator<Item = &'a str>,
) -> (Vec<Vec<Argument<'a>>>, bool) {
    let (mut runs, mut run, mut repeats) = (Vec::new(), Vec::new(), false);
    while let Some(word) = words.next() {
        match word {
            "" => {}
            _ if word == closer => break,
            "..." => repeats = true,
            "|" => runs.push(std::mem::take(&mut run)),
            "[" => {
                let (parts, repeats) = sequence(words);
                run.push(Argument { is_optional: true, repeats, ..Argument::block(parts) });
            }
            "<" => {
                let runs = runs_until(">", words).0.into_iter();
                let choices = runs.map(|run| Argument::block(merge_repeats(run)));
                run.push(Argument::new(Shape::OneOf(choices.collect())));
            }
            _ if word.contains(char::is_lowercase) => run.push(Argument::new(Shape::Value(word))),
            _ => run.push(Argument::new(Shape::Keyword(word))),
        }
    }
    runs.push(run);
    (runs, repeats)
}

/// Makes one choice of the phrases that meet at bars.
fn group_choices(runs: Vec<Vec<Argument<'_>>>) -> Vec<Argument<'_>> {
    let (mut arguments, mut choices, last) = (Vec::new(), Vec::<Argument>::new(), runs.len() - 1);
    let mut runs = runs.into_iter().enumerate().peekable();
    while let Some((index, mut run)) = runs.next() {
        if !choices.is_empty() {
            let takes_values = index < last && phrase_len(&run) == run.len()
                || choices.iter().any(|choice| matches!(choice.shape, Shape::Block(_)));
            let len = if takes_values { phrase_len(&run) } else { 1 };
            choices.push(Argument::block(run.drain(..len.min(run.len())).collect()));
            if run.is_empty() && index < last {
                continue;
            }
            arguments.push(Argument::new(Shape::OneOf(std::mem::take(&mut choices))));
        }
        if let Some((_, next)) = runs.peek() {
            let keyword = run.iter().rposition(Argument::is_keyword).filter(|&at| {
                next.first().is_some_and(Argument::is_keyword)
                    && at + phrase_len(&run[at..]) == run.len()
            });
            choices.push(Argument::block(
                run.split_off(keyword.unwrap_or(run.len().saturating_sub(1))),
            ));
        }
        arguments.append(&mut run);
    }
    arguments
}

/// How many arguments a leading keyword and its values make; 1 if there is no keyword.
fn phrase_len(run: &[Argument]) -> usize {
    let is_value = |it: &&Argument| matches!(it.shape, Shape::Value(_)) && !it.is_optional;
    match run {
        [first, rest @ ..] if first.is_keyword() => 1 + rest.iter().take_while(is_value).count(),
        _ => 1,
    }
}

/// Turns `field value [field value ...]` into one argument that repeats.
fn merge_repeats(arguments: Vec<Argument<'_>>) -> Vec<Argument<'_>> {
    let mut merged = Vec::new();
    for mut argument in arguments {
        let once = match &argument.shape {
            Shape::Block(parts) => parts.clone(),
            shape => vec![Argument::new(shape.clone())],
        };
        if argument.repeats && merged.ends_with(&once) {
            merged.truncate(merged.len() - once.len());
            argument.is_optional = false;
        }
        merged.push(argument);
    }
    merged
}

impl<'a> Argument<'a> {
    fn new(shape: Shape<'a>) -> Self {
        Self { shape, is_optional: false, repeats: false }
    }

    fn block(parts: Vec<Self>) -> Self {
        <[Self; 1]>::try_from(parts)
            .map_or_else(|parts| Self::new(Shape::Block(parts)), |[only]| only)
    }

    fn is_keyword(&self) -> bool {
        matches!(self.shape, Shape::Keyword(_)) && !self.is_optional
    }

    fn name(&self) -> &'a str {
        match &self.shape {
            Shape::Keyword(word) | Shape::Value(word) => word,
            Shape::Block(parts) | Shape::OneOf(parts) => parts.first().map_or("", Self::name),
        }
    }
}

pub(super) fn write(reply: &mut Writer, arguments: &[Argument]) {
    reply.array(arguments.len());
    for argument in arguments {
        let flags = [("optional", argument.is_optional), ("multiple", argument.repeats)];
        let flags: Vec<_> = flags.into_iter().filter(|(_, is_set)| *is_set).collect();
        reply.map(3 + usize::from(!flags.is_empty()));
        reply.field("name").bulk(argument.name().to_lowercase());
        let (kind, detail) = match argument.shape {
            Shape::Keyword(_) => ("pure-token", "token"),
            Shape::Value(_) => ("string", "display_text"),
            Shape::Block(_) => ("block", "arguments"),
            Shape::OneOf(_) => ("oneof", "arguments"),
        };
        reply.field("type").bulk(kind);
        if !flags.is_empty() {
            reply.field("flags").set(flags.len());
            flags.into_iter().for_each(|(flag, _)| reply.status(flag));
        }
        match &argument.shape {
            Shape::Keyword(word) | Shape::Value(word) => reply.field(detail).bulk(word),
            Shape::Block(parts) | Shape::OneOf(parts) => write(reply.field(detail), parts),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spell(arguments: &[Argument], separator: &str) -> String {
        let spell_one = |argument: &Argument| {
            let body = match &argument.shape {
                Shape::Keyword(word) | Shape::Value(word) => (*word).to_owned(),
                Shape::Block(parts) => format!("({})", spell(parts, " ")),
                Shape::OneOf(parts) => format!("<{}>", spell(parts, "|")),
            };
            body + &"+".repeat(argument.repeats.into()) + &"?".repeat(argument.is_optional.into())
        };
        arguments.iter().map(spell_one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn bars_and_dots_bind_as_a_reader_expects() {
        for (syntax, tree) in [
            ("", ""),
            ("key field value [field value ...]", "key (field value)+"),
            ("key [key ...] [GET pattern ...]", "key+ (GET pattern)+?"),
            ("[NX|XX|IFEQ value|IFNE value] [GET]", "<NX|XX|(IFEQ value)|(IFNE value)>? GET?"),
            ("[EX seconds | KEEPTTL]", "<(EX seconds)|KEEPTTL>?"),
            ("from LEFT|RIGHT LEFT|RIGHT timeout", "from <LEFT|RIGHT> <LEFT|RIGHT> timeout"),
            ("[AGGREGATE SUM | MIN | MAX]", "(AGGREGATE <SUM|MIN|MAX>)?"),
            ("A a | B b c C c | D d [ASC]", "<(A a)|(B b c)> <(C c)|(D d)> ASC?"),
            ("slot <A a <M|KM> | B [C] | D> id", "slot <(A a <M|KM>)|(B C?)|D> id"),
            ("[id|> ...]", "<id|>>+?"),
            ("STREAMS key [key ...] id|$ [id|$ ...]", "STREAMS key+ <id|$>+"),
            (
                "[MAXLEN|MINID [=|~] count] *|id field",
                "(<MAXLEN|MINID> <=|~>? count)? <*|id> field",
            ),
        ] {
            assert_eq!(spell(&parse(syntax), " "), tree);
        }
    }
}
