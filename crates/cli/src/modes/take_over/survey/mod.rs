//! What would stand in the way of a take-over, or not carry over.
//!
//! There is no list here of what Ruddle supports. The target is asked about each command, type,
//! library and setting that the source has.

mod access;
mod data;
mod roles;
mod settings;

use std::collections::BTreeMap;

use anyhow::Result;
use ruddle_resp::Value;

use super::pair::Pair;
use crate::format::report::{ToValue, object};
use crate::options::Options;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Severity {
    /// The move would fail, or lose or expose data.
    Blocker,
    /// Clients may notice, so the user is asked.
    Warning,
    Note,
}

pub(super) struct Finding {
    severity: Severity,
    pub(super) subject: &'static str,
    pub(super) text: String,
}

impl ToValue for Finding {
    fn to_value(&self) -> Value {
        let severity = match self.severity {
            Severity::Blocker => "blocker",
            Severity::Warning => "warning",
            Severity::Note => "note",
        };
        object! { "severity": severity, "subject": self.subject, "text": self.text }
    }
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) findings: Vec<Finding>,
    pub(super) keys_by_type: BTreeMap<String, u64>,
}

impl Survey {
    pub(super) fn examine(&mut self, pair: &mut Pair, options: &Options) -> Result<()> {
        self.check_kinds(pair);
        if self.findings.is_empty() {
            self.check_roles(pair)?;
            self.check_link(pair)?;
            self.check_keys(pair, options)?;
            self.check_commands(pair)?;
            self.check_scripts(pair)?;
            self.check_users(pair)?;
            self.check_settings(pair)?;
        }
        Ok(())
    }

    pub(super) fn of(&self, severity: Severity) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(move |finding| finding.severity == severity)
    }

    fn add(&mut self, severity: Severity, subject: &'static str, text: impl Into<String>) {
        self.findings.push(Finding { severity, subject, text: text.into() });
    }
}
