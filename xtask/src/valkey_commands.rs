//! The part of `cargo xtask commands` about Valkey 9.1: each of its commands and options exists here
//! or has a row in docs/compatibility.md, and each of its settings is known by its name.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use ruddle_harness::{Client, Peer, Process, Profile, Protocol, Reply, request, workspace_root};

use crate::{Subject, tools};

const PAGE: &str = "docs/compatibility.md";
const HEADING: &str = "What only Valkey has";

pub(crate) fn run(subject: &Subject) -> Result<()> {
    let binaries =
        [subject.binary(Profile::Debug)?, Peer::Valkey9.binary()?, Peer::Redis88.binary()?];
    let servers = binaries.iter().map(|it| Process::start(it, &[])).collect::<Result<Vec<_>>>()?;
    let connect = |index: usize| Client::try_connect(servers[index].address(), Protocol::Resp3);
    let (mut ruddle, mut valkey, mut redis) = (connect(0)?, connect(1)?, connect(2)?);

    let page = fs::read_to_string(workspace_root().join(PAGE))?;
    let listed: BTreeSet<String> =
        tools::listed(&page, HEADING).into_iter().map(Into::into).collect();
    let (ours, of_redis) = (features(&mut ruddle)?, features(&mut redis)?);
    for feature in &listed {
        ensure!(!ours.contains(feature), "{PAGE} lists {feature} as Valkey's only, but it exists");
    }
    // What Redis has too is compared with Redis. A row for a command covers its options, and our
    // syntax does not repeat a filter of clients with `NOT-`.
    let is_covered = |feature: &String| {
        of_redis.contains(feature)
            || ours.contains(&feature.replace(" NOT-", " "))
            || listed.iter().any(|row| format!("{feature} ").starts_with(&format!("{row} ")))
    };
    let mut missing: Vec<_> =
        features(&mut valkey)?.into_iter().filter(|it| !is_covered(it)).collect();
    for (name, _) in pairs(&valkey.try_ok(&request!["CONFIG", "GET", "*"])?) {
        if ruddle.try_ok(&request!["CONFIG", "GET", name.as_str()])?.items().is_empty() {
            missing.push(format!("the setting {name}"));
        }
    }
    ensure!(
        missing.is_empty(),
        "of Valkey, missing and not listed in {PAGE}: {}",
        missing.join(", ")
    );
    println!(
        "all of Valkey's commands, options and settings are here, but for {} listed",
        listed.len()
    );
    Ok(())
}

/// Each command of a server, alone and with each of its keywords: `BGSAVE` and `BGSAVE CANCEL`.
fn features(client: &mut Client) -> Result<BTreeSet<String>> {
    let mut features = BTreeSet::new();
    add_commands(&mut features, &client.try_ok(&request!["COMMAND", "DOCS"])?);
    Ok(features)
}

fn add_commands(features: &mut BTreeSet<String>, commands: &Reply) {
    for (name, docs) in pairs(commands) {
        let name = name.to_uppercase().replace('|', " ");
        add_keywords(features, &name, docs);
        docs.field("subcommands").inspect(|subcommands| add_commands(features, subcommands));
        features.insert(name);
    }
}

fn add_keywords(features: &mut BTreeSet<String>, command: &str, docs: &Reply) {
    features
        .extend(docs.field("token").map(|it| format!("{command} {}", it.text().to_uppercase())));
    for argument in docs.field("arguments").map_or(&[][..], Reply::items) {
        add_keywords(features, command, argument);
    }
}

fn pairs(map: &Reply) -> impl Iterator<Item = (String, &Reply)> {
    map.items().chunks_exact(2).map(|pair| (pair[0].text(), &pair[1]))
}
