//! `cargo xtask transcripts`: records transcripts from their reference server, or checks them.

use std::path::Path;

use anyhow::{Result, ensure};
use ruddle_harness::transcript::Transcript;
use ruddle_harness::{Peer, Process, Profile};

use crate::Subject;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only transcripts whose path holds one of these texts
    filters: Vec<String>,
    /// Write the reference server's replies into the files
    #[arg(long, conflicts_with = "server")]
    record: bool,
    /// Check that the reference server still gives the recorded replies
    #[arg(long, conflicts_with_all = ["record", "server"])]
    reference: bool,
}

pub(crate) fn run(options: &Options, subject: &Subject) -> Result<()> {
    let mut paths = Transcript::list()?;
    paths.retain(|name, path| {
        let file = format!("{name}.txt");
        let wanted = |filter: &String| file.contains(filter) || path.ends_with(filter);
        options.filters.is_empty() || options.filters.iter().any(wanted)
    });
    ensure!(!paths.is_empty(), "no transcript matches {}", options.filters.join(" or "));

    let uses_reference = options.record || options.reference;
    let server = if uses_reference { None } else { Some(subject.binary(Profile::Debug)?) };
    let (mut passed, mut failed, mut skipped) = (0, 0, 0);
    for path in paths.into_values() {
        match play(&path, server.as_deref(), options) {
            Ok(Played::Yes) => passed += 1,
            Ok(Played::NoReference) => skipped += 1,
            Err(error) => {
                println!("{error:#}\n");
                failed += 1;
            }
        }
    }
    println!("transcripts: {passed} passed, {failed} failed, {skipped} skipped");
    ensure!(failed == 0, "some transcripts failed");
    Ok(())
}

enum Played {
    Yes,
    NoReference,
}

fn play(path: &Path, server: Option<&Path>, options: &Options) -> Result<Played> {
    let transcript = Transcript::load(path)?;
    let binary = match (server, transcript.reference()) {
        (Some(server), _) => server.to_owned(),
        (None, Some(Peer::Modules)) if options.reference && !Peer::Modules.is_installed() => {
            return Ok(Played::NoReference);
        }
        (None, Some(peer)) => peer.binary()?,
        (None, None) => return Ok(Played::NoReference),
    };
    let start = |flags: &[&str]| Process::start(&binary, flags);
    if options.record { transcript.record(start) } else { transcript.check(start) }?;
    Ok(Played::Yes)
}
