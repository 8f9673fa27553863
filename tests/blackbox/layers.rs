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

#[test]
fn a_crate_depends_only_on_lower_layers() {
    let layers = documented_layers();
    for folder in fs::read_dir(workspace_root().join("crates")).unwrap() {
        let folder = folder.unwrap();
        let name = folder.file_name().into_string().unwrap();
        let layer = layers.get(&name).unwrap_or_else(|| panic!("{name} has no row"));
        let manifest = fs::read_to_string(folder.path().join("Cargo.toml")).unwrap();
        let section = manifest.lines().skip_while(|line| *line != "[dependencies]").skip(1);
        for line in section.take_while(|line| !line.starts_with('[')) {
            let Some(rest) = line.strip_prefix("ruddle-") else { continue };
            let dependency = rest.split(['.', ' ']).next().unwrap();
            assert!(layers[dependency] < *layer, "{name} depends on {dependency}");
        }
    }
}
