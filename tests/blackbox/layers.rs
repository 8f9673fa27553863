//! The layers of docs/architecture.md run one way.

use std::collections::BTreeMap;
use std::fs;

use ruddle_harness::workspace_root;

/// Each crate's layer, from the rows `| 1 | `net` | ...` of the page.
fn documented_layers() -> BTreeMap<String, u8> {
    let page = fs::read_to_string(workspace_root().join("docs/architecture.md")).unwrap();
    let row = |line: &str| {
        let mut cells = line.split('|').skip(1).map(str::trim);
        let layer = cells.next()?.parse().ok()?;
        Some((cells.next()?.trim_matches('`').to_owned(), layer))
    };
    page.lines().filter_map(row).collect()
}

/// The crates of the workspace that a crate names under `[dependencies]`.
fn dependencies(name: &str) -> Vec<String> {
    let path = workspace_root().join("crates").join(name).join("Cargo.toml");
    let manifest = fs::read_to_string(path).unwrap();
    let section = manifest.lines().skip_while(|line| *line != "[dependencies]").skip(1);
    let ours = section
        .take_while(|line| !line.starts_with('['))
        .filter_map(|line| line.strip_prefix("ruddle-"));
    ours.map(|rest| rest.split(['.', ' ']).next().unwrap().to_owned()).collect()
}

fn reaches(name: &str, other: &str) -> bool {
    dependencies(name).iter().any(|next| next == other || reaches(next, other))
}

#[test]
fn a_crate_depends_only_on_lower_layers() {
    let layers = documented_layers();
    for folder in fs::read_dir(workspace_root().join("crates")).unwrap() {
        let name = folder.unwrap().file_name().into_string().unwrap();
        let layer = layers.get(&name).unwrap_or_else(|| panic!("{name} has no row"));
        for dependency in dependencies(&name) {
            assert!(layers[&dependency] < *layer, "{name} depends on {dependency}");
        }
    }
}

#[test]
fn data_commands_and_the_engine_do_not_know_each_other() {
    assert!(reaches("commands", "keyspace"));
    for other in ["engine", "net", "scripting", "replication", "cluster", "sentinel"] {
        assert!(!reaches("commands", other), "commands depends on {other}");
    }
    assert!(!reaches("engine", "commands"));
}
