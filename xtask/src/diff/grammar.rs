//! Reads the rule files.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};
use ruddle_harness::transcript::Filter;
use ruddle_harness::workspace_root;

use super::pattern::{Definitions, Pattern};
use crate::tools;

const USUAL_WEIGHT: u32 = 8;

/// The family whose definitions all files see, and whose rules join every round.
pub(super) const COMMON: &str = "common";

/// Rules by family.
pub(super) type Grammar = BTreeMap<String, Vec<Rc<Rule>>>;

/// One line of a rule file: requests that are always played together.
pub(super) struct Rule {
    pub(super) forms: Vec<Form>,
    pub(super) weight: u32,
    /// Never damaged, since that could make its outcome depend on chance.
    pub(super) intact: bool,
    /// Never wrapped in a transaction or a script.
    pub(super) direct_only: bool,
}

/// One request of a rule, and how its replies are compared.
pub(super) struct Form {
    /// The command's name in lower case.
    pub(super) command: String,
    pub(super) pattern: Pattern,
    pub(super) filters: Vec<Filter>,
    /// The filters as a transcript would spell them.
    pub(super) modifiers: String,
    /// How far apart two times in the replies may be.
    pub(super) tolerance: u64,
}

pub(super) fn load() -> Result<Grammar> {
    let folder = workspace_root().join("xtask/src/diff/rules");
    let mut common = Definitions::new();
    read_file(&folder.join(COMMON).with_extension("txt"), &mut common)?;
    let mut grammar = Grammar::new();
    for path in tools::files_under(&folder)? {
        let family = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        grammar.insert(family, read_file(&path, &mut common.clone())?);
    }
    Ok(grammar)
}

fn read_file(path: &Path, definitions: &mut Definitions) -> Result<Vec<Rc<Rule>>> {
    let mut rules = Vec::new();
    for line in fs::read_to_string(path)?.replace("\n    ", " ").lines() {
        let place = || format!("{}: {line}", path.display());
        if line.starts_with(char::is_lowercase) {
            let (name, body) = line.split_once(" = ").with_context(place)?;
            let pattern = Pattern::parse(body, definitions).with_context(place)?;
            definitions.insert(name.into(), pattern.into());
        } else if !line.is_empty() && !line.starts_with('#') {
            rules.push(read_rule(line, definitions).with_context(place)?.into());
        }
    }
    Ok(rules)
}

fn read_rule(line: &str, definitions: &Definitions) -> Result<Rule> {
    let mut rule =
        Rule { forms: Vec::new(), weight: USUAL_WEIGHT, intact: false, direct_only: false };
    for request in line.split(" ; ") {
        let mut parts = request.split(" @");
        let pattern = parts.next().unwrap_or_default();
        let mut form = Form {
            command: pattern.split(' ').next().unwrap_or_default().to_lowercase(),
            pattern: Pattern::parse(pattern, definitions)?,
            filters: Vec::new(),
            modifiers: String::new(),
            tolerance: 0,
        };
        for mark in parts {
            match mark.split_once('=').unwrap_or((mark, "")) {
                ("rare", _) => rule.weight = 1,
                ("often", _) => rule.weight = USUAL_WEIGHT * 4,
                ("intact", _) => rule.intact = true,
                ("direct", _) => rule.direct_only = true,
                ("about", tolerance) => form.tolerance = tolerance.parse()?,
                (name, value) => {
                    form.filters.push(Filter::parse(name, value)?);
                    form.modifiers.extend(["@", mark, " "]);
                }
            }
        }
        rule.forms.push(form);
    }
    Ok(rule)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_rule_file_parses() {
        let grammar = super::load().unwrap();
        assert!(grammar.values().all(|rules| !rules.is_empty()));
    }
}
