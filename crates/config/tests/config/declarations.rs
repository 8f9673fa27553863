use std::collections::HashSet;
use std::fs;

use ruddle_config::{Config, Setting, reference_tables};

use crate::get;

#[test]
fn names_are_unique_and_in_lower_case() {
    let mut seen = HashSet::new();
    for name in Setting::all().flat_map(Setting::names) {
        assert!(seen.insert(name), "{name} is declared twice");
        assert_eq!(name, name.to_lowercase());
    }
}

#[test]
fn every_default_is_a_value_that_its_setting_takes() {
    let mut config = Config::default();
    for setting in Setting::all() {
        let text = setting.get(&config);
        assert_eq!(setting.set(&mut config, &text), Ok(()), "{setting:?}");
    }
    assert_eq!(config, Config::default());
    assert!(config.inert_changes().is_empty());
}

#[test]
fn values_are_read_back_in_their_plain_form() {
    for (name, given, read) in [
        ("maxmemory", "1GB", "1073741824"),
        ("maxmemory", "2k", "2000"),
        ("maxmemory", "75%", "75%"),
        ("maxmemory-clients", "0%", "0"),
        ("hz", "1000", "500"),
        ("repl-backlog-size", "1", "16384"),
        ("unixsocketperm", "0770", "770"),
        ("slave-read-only", "NO", "no"),
        ("primaryauth", "a b", "a b"),
        ("notify-keyspace-events", "KEg$lshzxetdam", "AKEm"),
        ("notify-keyspace-events", "EnA", "AnE"),
        ("shutdown-on-sigint", "force now save", "save now force"),
        ("latency-tracking-info-percentiles", "1.50 2", "1.5 2"),
        ("oom-score-adj", "relative", "yes"),
        ("replicaof", "NO one", ""),
    ] {
        let mut config = Config::default();
        config.set(name, given).unwrap();
        assert_eq!(get(&config, name), read, "{name} {given}");
    }
}

#[test]
fn a_refused_value_changes_nothing() {
    for (name, given, cause) in [
        ("port", "65536", "argument must be between 0 and 65535 inclusive"),
        ("hz", "05", "argument couldn't be parsed into an integer"),
        ("maxmemory", "gb", "argument must be a memory value"),
        ("maxmemory", "99999999999999gb", "argument must be a memory value"),
        ("maxmemory-clients", "101%", "percentage argument must be less or equal to 100"),
        (
            "set-max-intset-entries",
            "-1",
            "argument must be between 0 and 9223372036854775807 inclusive",
        ),
        ("appendfsync", "x", "argument(s) must be one of the following: everysec, always, no"),
        ("save", "10 1 0 1", "Invalid save parameters"),
        ("dbfilename", "../x", "dbfilename can't be a path, just a filename"),
        ("dir", "/no/such/place", "No such file or directory"),
        (
            "client-output-buffer-limit",
            "normal 1 1 1 master 1 1 1",
            "Invalid client class specified in buffer limit configuration.",
        ),
    ] {
        let mut config = Config::default();
        assert_eq!(config.set(name, given).unwrap_err().to_string(), format!("{name}: {cause}"));
        assert_eq!(config, Config::default());
    }
}

#[test]
fn debug_output_holds_no_password() {
    let mut config = Config::default();
    config.set("requirepass", "hunter2").unwrap();
    assert!(format!("{config:?}").contains("requirepass: Some((redacted))"));
}

#[test]
fn the_manual_is_current() {
    const MARK: &str = "<!-- The rest is generated from crates/config/src/groups. -->\n";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/configuration.md");
    let manual = fs::read_to_string(path).unwrap();
    let (prose, tables) = manual.split_once(MARK).unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(path, format!("{prose}{MARK}{}", reference_tables())).unwrap();
    }
    assert!(tables == reference_tables(), "run: UPDATE_DOCS=1 cargo test -p ruddle-config");
}
