//! Cargo gives a crate the features that any of its users asks for, so a feature that the embedded
//! server switches on is on for its host too.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use ruddle_harness::workspace_root;

/// Crates that have features which change behaviour, each with the features that only add to its API.
const HARMLESS: [(&str, &str); 11] = [
    ("aws-lc-rs", "alloc aws-lc-sys"),
    ("aws-lc-sys", "all-bindings default"),
    ("log", ""),
    ("mio", "net os-ext os-poll"),
    ("rustls", "std"),
    ("rustls-webpki", "alloc std"),
    ("serde", "alloc default std"),
    ("serde_json", "default std"),
    ("toml", "parse serde std"),
    ("tracing", "std"),
    ("tracing-core", "once_cell std"),
];

/// The features of each crate in a program that embeds the server as the manual says.
fn features() -> BTreeMap<String, BTreeSet<String>> {
    let tree = "tree --offline --package ruddle-server --no-default-features --edges normal \
        --prefix none --no-dedupe --format {p}|{f}";
    let mut cargo = Command::new(env!("CARGO"));
    let output =
        cargo.current_dir(workspace_root()).args(tree.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let mut crates = BTreeMap::<_, BTreeSet<_>>::new();
    for line in String::from_utf8(output.stdout).unwrap().lines() {
        let (package, features) = line.rsplit_once('|').unwrap();
        let name = package.split(' ').next().unwrap().to_owned();
        crates.entry(name).or_default().extend(features.split_terminator(',').map(str::to_owned));
    }
    crates
}

#[test]
fn embedding_switches_on_nothing_that_changes_the_host() {
    let crates = features();
    assert!(crates.contains_key("rustls"));
    for (name, harmless) in HARMLESS {
        for feature in crates.get(name).into_iter().flatten() {
            assert!(harmless.split(' ').any(|it| it == feature), "{name}/{feature}");
        }
    }
    assert!(!crates.keys().any(|name| name.contains("jemalloc") || name.contains("signal-hook")));
}
