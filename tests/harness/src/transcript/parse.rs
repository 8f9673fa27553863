//! Reads the text of a transcript.

use std::mem;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Action, Filter, Step, Transcript};
use crate::request::{Token, split};
use crate::{Peer, Protocol};

pub(super) fn parse(path: &Path, text: &str) -> Result<Transcript> {
    let mut transcript = Transcript {
        path: path.to_owned(),
        reference: Some(Peer::REFERENCE),
        protocols: vec![Protocol::Resp3, Protocol::Resp2],
        flags: Vec::new(),
        variants: Vec::new(),
        steps: Vec::new(),
        tail: String::new(),
    };
    let mut lines = text.lines().zip(1..).peekable();
    while let Some((line, number)) = lines.next() {
        let mut statement = line.to_owned();
        let mut source = format!("{line}\n");
        while let Some((more, _)) = lines.next_if(|(line, _)| line.starts_with('|')) {
            statement.extend(["\n", more.strip_prefix("| ").unwrap_or(&more[1..])]);
            source.extend([more, "\n"]);
        }
        transcript
            .take(&statement, &source, number)
            .with_context(|| format!("{}:{number}", path.display()))?;
    }
    ensure!(!transcript.steps.is_empty(), "{} has no requests", path.display());
    if transcript.steps.iter().any(|step| matches!(step.action, Action::Propagated)) {
        transcript.flags.extend(["--appendonly", "yes", "--appendfsync", "always"].map(Into::into));
    }
    Ok(transcript)
}

impl Transcript {
    fn take(&mut self, statement: &str, source: &str, line: usize) -> Result<()> {
        let name_end = statement.find(|c: char| !c.is_ascii_alphanumeric()).unwrap_or(0);
        let (client, rest) = statement.split_at(name_end);
        let mut step = Step {
            line,
            source: String::new(),
            client: client.to_owned(),
            action: Action::Read,
            filters: Vec::new(),
            save_as: None,
            expected: String::new(),
        };
        let is_step = if let Some(request) = rest.strip_prefix("> ") {
            step.take_request(split(request)?)?;
            true
        } else if rest == "<" || rest.starts_with("< ") {
            step.take_modifiers(&split(&rest[1..])?)?;
            true
        } else if let Some(directive) = statement.strip_prefix("! ") {
            self.take_directive(&split(directive)?, &mut step)?
        } else if statement.is_empty() || statement.starts_with('#') {
            false
        } else {
            let expected =
                &mut self.steps.last_mut().context("a reply before any request")?.expected;
            expected.extend([if expected.is_empty() { "" } else { "\n" }, statement]);
            return Ok(());
        };
        self.tail += source;
        if is_step {
            step.source = mem::take(&mut self.tail);
            self.steps.push(step);
        }
        Ok(())
    }

    /// Returns whether the directive is a step, rather than a property of the whole file.
    fn take_directive(&mut self, tokens: &[Token], step: &mut Step) -> Result<bool> {
        let texts: Vec<&str> =
            tokens.iter().map(|token| str::from_utf8(&token.bytes)).collect::<Result<_, _>>()?;
        let owned = |flags: &[&str]| flags.iter().map(|&flag| flag.to_owned()).collect::<Vec<_>>();
        match texts.as_slice() {
            ["flags", flags @ ..] => self.flags.extend(owned(flags)),
            ["also", flags @ ..] => self.variants.push(owned(flags)),
            ["only", "resp2"] => self.protocols = vec![Protocol::Resp2],
            ["only", "resp3"] => self.protocols = vec![Protocol::Resp3],
            ["reference", "none"] => self.reference = None,
            ["reference", peer] => self.reference = Some(peer.parse()?),
            ["close", client] => (step.client, step.action) = ((*client).into(), Action::Close),
            ["pass", time] => {
                let duration_ms =
                    time.strip_suffix("ms").context("a time is like 20ms")?.parse()?;
                step.action = Action::Pass { duration_ms };
            }
            ["propagated", ..] => {
                step.action = Action::Propagated;
                step.take_modifiers(&tokens[1..])?;
            }
            _ => bail!("unknown directive"),
        }
        Ok(!matches!(step.action, Action::Read))
    }
}

impl Step {
    fn take_request(&mut self, mut modifiers: Vec<Token>) -> Result<()> {
        let start =
            modifiers.iter().position(|token| !(token.bare && token.bytes.starts_with(b"@")));
        let tokens = modifiers.split_off(start.context("no command")?);
        self.action = Action::Call(tokens.clone());
        for modifier in &modifiers {
            self.action = match name_and_value(modifier)? {
                ("send", "") => Action::Send(tokens.clone()),
                ("blocks", "") => Action::Block(tokens.clone()),
                ("raw", "") => Action::Raw(tokens.iter().flat_map(|w| &w.bytes).copied().collect()),
                ("until", answer) => Action::CallUntil(tokens.clone(), answer.into()),
                _ => {
                    self.take_modifiers(std::slice::from_ref(modifier))?;
                    continue;
                }
            };
        }
        Ok(())
    }

    fn take_modifiers(&mut self, modifiers: &[Token]) -> Result<()> {
        for modifier in modifiers {
            match name_and_value(modifier)? {
                ("save", variable) => self.save_as = Some(variable.into()),
                (name, value) => self.filters.push(Filter::parse(name, value)?),
            }
        }
        Ok(())
    }
}

fn name_and_value(modifier: &Token) -> Result<(&str, &str)> {
    let text = str::from_utf8(&modifier.bytes)?;
    let text = text.strip_prefix('@').with_context(|| format!("`{text}` is not a modifier"))?;
    Ok(text.split_once('=').unwrap_or((text, "")))
}
