//! Seeded configuration files and command lines, spelt in the many ways that Redis takes.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::Settings;

/// Settings that get no random value, by a part of their name: those that name an address, reach
/// outside the server's folder, or that docs/compatibility.md lists as different.
#[rustfmt::skip]
const SKIPPED_SETTINGS: &[&str] = &[
    "port", "bind", "tls-", "daemonize", "supervised", "syslog", "oom-score", "socket-mark-id",
    "cluster-enabled", "maxclients", "repl-backlog-size",
];

/// Lines whose values have a syntax of their own, or that other lines bear on.
const LINES: &[&str] = &[
    "save",
    "save|",
    "save|60|1",
    "save|900|1|300|10",
    "save|+5|007",
    "client-output-buffer-limit|pubsub|32MB|8m|60",
    "client-output-buffer-limit|replica|1gb|0|0|NORMAL|1mb|0|0",
    "latency-tracking-info-percentiles|50|99.90",
    "latency-tracking-info-percentiles|",
    "shutdown-on-sigterm|nosave|NOW",
    "notify-keyspace-events|",
    "notify-keyspace-events|KEA",
    "maxmemory-policy|Allkeys-LRU",
    "maxmemory-clients|10%",
    "masterauth|a \"b' #c\\",
    "server-cpulist|4000-4003",
    "bio-cpulist|0,900",
    "dir|data",
    "dir|./",
    "user|ann|on|>pw|~*|+@all|-vadd|-hotkeys|-@array",
    "rename-command|VADD|",
    "rename-command|flushall|wipe",
];

#[derive(Debug, Default)]
pub(super) struct Case {
    /// Each file's name and text.
    pub(super) files: Vec<(String, String)>,
    pub(super) args: Vec<String>,
    /// The settings whose values must be the same.
    pub(super) compared: BTreeSet<String>,
}

impl Case {
    pub(super) fn generate(seed: u64, defaults: &Settings) -> Self {
        let (rng, mut case) = (&mut Rng::with_seed(seed), Self::default());
        let mut saves_after_include = None::<usize>;
        let mut main = String::new();
        let mut flags = Vec::new();
        let (line_count, flag_count) = (rng.usize(0..5), rng.usize(0..4));
        for index in 0..line_count + flag_count {
            let words = statement(rng, defaults);
            case.compared.insert(words[0].clone());
            if index < line_count && rng.u8(..4) == 0 {
                let name = format!("part{index}.conf");
                main += &format!("include {name}\n");
                case.files.push((name, line(rng, &words)));
                saves_after_include.get_or_insert(0);
                continue;
            }
            if let Some(count) = saves_after_include.as_mut().filter(|_| words[0] == "save") {
                *count += 1;
            }
            if index < line_count {
                main += &line(rng, &words);
            } else {
                flags.extend(flag(rng, &words));
            }
        }
        case.compared.insert("save".into());
        // Redis keeps only the last of these; see docs/compatibility.md.
        if saves_after_include > Some(1) {
            case.compared.remove("save");
        }
        if line_count > 0 {
            case.args.push("redis.conf".into());
            case.files.push(("redis.conf".into(), main));
        } else if rng.bool() {
            case.args.push(String::new());
        }
        case.args.extend(flags);
        case
    }
}

fn pick<'a, T>(rng: &mut Rng, items: &'a [T]) -> &'a T {
    &items[rng.usize(..items.len())]
}

/// A name and its values.
fn statement(rng: &mut Rng, defaults: &Settings) -> Vec<String> {
    if rng.bool() {
        return pick(rng, LINES).split('|').map(String::from).collect();
    }
    loop {
        let (name, default) = rng.choice(defaults).expect("Redis has settings");
        let value = match (default.as_str(), default.parse::<i64>()) {
            _ if SKIPPED_SETTINGS.iter().any(|part| name.contains(part)) => continue,
            ("yes" | "no", _) => pick(rng, &["yes", "no", "YES", "No"]).to_string(),
            (_, Ok(_)) if rng.u8(..4) == 0 => pick(rng, &["0", "1", "-1", "2MB", "3k"]).to_string(),
            (_, Ok(number)) => (number + rng.i64(0..3)).to_string(),
            _ => continue,
        };
        return vec![name.clone(), value];
    }
}

fn quote(rng: &mut Rng, word: &str) -> String {
    let is_plain = !word.is_empty() && !word.contains([' ', '"', '\'', '\\']);
    match rng.u8(..4) {
        0 if !word.contains(['\'', '\\']) => format!("'{word}'"),
        1.. if is_plain && rng.u8(..4) > 0 => word.into(),
        _ => format!("{word:?}"),
    }
}

fn quote_all(rng: &mut Rng, words: &[String]) -> String {
    let words: Vec<_> = words.iter().map(|word| quote(rng, word)).collect();
    words.join([" ", " ", "  ", "\t"][rng.usize(..4)])
}

fn line(rng: &mut Rng, words: &[String]) -> String {
    let name = if rng.u8(..5) == 0 { words[0].to_uppercase() } else { words[0].clone() };
    let (before, after) = (pick(rng, &["", "  ", "# it's\n", "\n"]), pick(rng, &["\n", " \r\n"]));
    format!("{before}{name} {}{after}", quote_all(rng, &words[1..]))
}

fn flag(rng: &mut Rng, words: &[String]) -> Vec<String> {
    let (name, values) = (format!("--{}", words[0]), &words[1..]);
    let has_many_words = values.len() > 1 || words[0] == "save";
    match rng.u8(..3) {
        _ if values.is_empty() => vec![name],
        0 => vec![format!("{name} {}", quote_all(rng, values))],
        1 if has_many_words => vec![name, quote_all(rng, values)],
        _ => [&[name], values].concat(),
    }
}
