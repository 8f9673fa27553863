//! `--take-over`: moving a live server, the source, to an empty Ruddle, the target.
//!
//! 1. [`survey`] reports what would not carry over, and changes nothing.
//! 2. The target becomes a replica of the source ([`handover`]).
//! 3. [`compare`] reads every key on both.
//! 4. `FAILOVER` makes them change places: the source holds its writers until the target has all
//!    their writes, and then follows it.
//!
//! Until the last step the source is the primary, so the answer to any failure is the same: put
//! both servers back as they were, look at the source, and say what was found.

mod compare;
mod fingerprint;
mod handover;
mod pair;
mod survey;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use indicatif::HumanCount;

use self::compare::Compared;
use self::handover::Handover;
use self::pair::Pair;
use self::survey::{Severity, Survey};
use super::confirm;
use crate::format::Printer;
use crate::format::report::{array, counted, object};
use crate::interrupt;
use crate::options::{Options, seconds};
use crate::target::{Address, Target};

#[derive(Args)]
#[group(id = "take_over_flags")]
pub(crate) struct Flags {
    /// The ACL user on the source, whose password is RUDDLE_CLI_SOURCE_AUTH [default: the target's login]
    #[arg(long, value_name = "USER", requires = "take_over")]
    source_user: Option<String>,
    /// How long the source may hold its writers for the target to catch up
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = seconds)]
    pause_limit: Duration,
    /// Trust the sync, and do not read every key on both servers
    #[arg(long, requires = "take_over")]
    skip_compare: bool,
}

/// What has been found and done so far.
struct Run<'a> {
    options: &'a Options,
    survey: Survey,
    compared: Option<Compared>,
    /// Set once the servers have changed places.
    way_back: Option<String>,
}

pub(crate) fn run(target: &Target, source: &str, options: &Options) -> Result<()> {
    interrupt::catch()?;
    let mut run = Run { options, survey: Survey::default(), compared: None, way_back: None };
    let outcome = run.take_over(target, source);
    if options.output.is_json() {
        Printer::new(&options.output).print(&object! {
            "moved": run.way_back.is_some(),
            "error": outcome.as_ref().err().map(|error| format!("{error:#}")),
            "keys_by_type": run.survey.keys_by_type,
            "findings": array(&run.survey.findings),
            "compared": run.compared,
            "way_back": run.way_back,
        })?;
    }
    outcome
}

impl Run<'_> {
    fn take_over(&mut self, target: &Target, source: &str) -> Result<()> {
        let unchanged = |error: anyhow::Error| {
            anyhow!(
                "{}\nThe source {source} was not changed, and goes on as before.",
                sentence(&error)
            )
        };
        let mut pair = Pair::connect(source, target, self.options).map_err(unchanged)?;
        self.report(&mut pair).map_err(unchanged)?;
        if self.options.dry_run {
            self.say("This was a dry run, so nothing was changed.");
            return Ok(());
        }
        let mut handover = Handover::new(self.options.take_over_flags.pause_limit);
        if let Err(error) = self.hand_over(&mut pair, &mut handover) {
            return Err(anyhow!("{}\n{}", sentence(&error), handover.undo(&mut pair)));
        }
        self.conclude(&mut pair, &handover);
        Ok(())
    }

    /// Shows the survey, and fails unless the move may go on.
    fn report(&mut self, pair: &mut Pair) -> Result<()> {
        for (title, side) in [("Source", &pair.source), ("Target", &pair.target)] {
            let keys = counted(side.first.key_count(), "key");
            self.say(&format!("{title}  {}  {}, {keys}", side.server, side.product()));
        }
        self.survey.examine(pair, self.options)?;
        let types = self.survey.keys_by_type.iter();
        let types =
            Vec::from_iter(types.map(|(name, keys)| format!("{} {name}", HumanCount(*keys))));
        if !types.is_empty() {
            self.say(&format!("Keys    {}", types.join(", ")));
        }
        for (severity, title) in [
            (Severity::Blocker, "In the way"),
            (Severity::Warning, "Would not carry over"),
            (Severity::Note, "To know"),
        ] {
            for (index, finding) in self.survey.of(severity).enumerate() {
                if index == 0 {
                    self.say(&format!("\n{title}"));
                }
                self.say(&format!("  {:<9} {}", finding.subject, finding.text));
            }
        }
        self.say("");
        let blockers = self.survey.of(Severity::Blocker).count() as u64;
        ensure!(blockers == 0, "Cannot take over, with {} in the way", counted(blockers, "thing"));
        if self.survey.of(Severity::Warning).next().is_none() {
            self.say("Nothing was found that would not carry over.");
        } else if !self.options.dry_run && !self.options.yes {
            confirm("Take over all the same?")?;
        }
        Ok(())
    }

    fn hand_over(&mut self, pair: &mut Pair, handover: &mut Handover) -> Result<()> {
        self.say("Syncing");
        handover.sync(pair)?;
        if !self.options.take_over_flags.skip_compare {
            self.say("Comparing");
            let compared = compare::run(pair, self.options)?;
            self.say(&compared.to_string());
            self.compared = Some(compared);
        }
        self.say("Changing places");
        handover.change_places(pair)
    }

    /// Nothing can undo the move now, so nothing here fails.
    fn conclude(&mut self, pair: &mut Pair, handover: &Handover) {
        let (source, target) = (pair.source.server.to_string(), pair.target.server.to_string());
        self.say(&format!(
            "\nDone: {target} is the primary, and has every write that {source} took."
        ));
        self.say(&format!(
            "  1. Point the clients at {target}. Those that write to {source} get READONLY."
        ));
        self.say("  2. Run CONFIG REWRITE on both, or edit their files, so that a restart keeps the new roles.");

        let (host, port) = handover.source_as_replica(pair).unwrap_or_else(|error| {
            self.say(&format!("\n{} The way back needs that link.", sentence(&error)));
            (pair.source_host.clone(), pair.source_port.to_string())
        });
        let server = match &pair.target.server.target.address {
            Address::Tcp { host, port } => format!("-h {} -p {port}", shell_word(host)),
            Address::Unix(path) => format!("-s {}", shell_word(&path.to_string_lossy())),
        };
        let command = format!(
            "ruddle-cli {server} FAILOVER TO {} {} TIMEOUT 5000",
            shell_word(&host),
            shell_word(&port)
        );
        let login = &pair.target.server.target;
        let flags = if login.tls.is_some() || !login.credentials.is_empty() {
            ", with your flags for login and TLS"
        } else {
            ""
        };
        self.say(&format!(
            "\nThe way back, for as long as {source} follows as a replica{flags}:\n  {command}"
        ));
        self.way_back = Some(command);
    }

    /// A reader that has gone must not stop a move midway, so errors are ignored.
    fn say(&self, line: &str) {
        let _ = match self.options.output.is_json() {
            true => writeln!(io::stderr(), "{line}"),
            false => writeln!(io::stdout(), "{line}"),
        };
    }
}

fn sentence(error: &anyhow::Error) -> String {
    format!("{}.", format!("{error:#}").trim_end_matches('.'))
}

/// The text as one word of a command that is to be pasted into a shell.
fn shell_word(text: &str) -> String {
    match text.chars().all(|it| it.is_ascii_alphanumeric() || "./:_-".contains(it)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
