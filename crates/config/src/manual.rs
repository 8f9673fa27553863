//! `--help` and the tables of docs/configuration.md, both made from the declarations.

use crate::groups::GROUPS;
use crate::values::{Notation, with_unit};
use crate::{Config, LoadError, Origin, Setting};

const USAGE: &str = "\
Usage: ruddle-server [FILE] [-] [--SETTING VALUE...]...

  FILE              ruddle.toml (any name ending in .toml) or redis.conf (any other)
  -                 also read redis.conf lines from standard input
  --SETTING VALUE   any setting; it overrides the file
  --sentinel        run as a Sentinel
  --check FILE      report on an RDB file, an AOF file or an AOF folder, and exit
  --restore FOLDER --until TIME|last-flush --output FILE
                    write a dump of an AOF's data as it stood then, and exit
  -h, --help [WORD] this text, or the settings whose name or group contains WORD
  -v, --version     the version

Examples:
  ruddle-server /etc/redis/redis.conf
  ruddle-server --port 7000 --save \"\" --maxmemory 2gb --maxmemory-policy allkeys-lru
  ruddle-server ruddle.toml --replicaof 127.0.0.1 6379
";

pub(crate) fn help(topic: Option<&[u8]>) -> Result<String, LoadError> {
    let Some(topic) = topic else {
        let groups = GROUPS.iter().map(|group| format!("  {:<12}{}\n", group.name, group.about));
        return Ok(format!("{USAGE}\nGroups of settings:\n{}", groups.collect::<String>()));
    };
    let topic = String::from_utf8_lossy(topic).trim_start_matches('-').to_lowercase();
    let defaults = Config::default();
    let entries: Vec<String> = Setting::all()
        .filter(|it| it.group() == topic || it.names().any(|name| name.contains(&topic)))
        .map(|setting| {
            let (name, values) = (setting.name(), setting.describe(&defaults));
            let default = default_text(setting, &defaults);
            format!("--{name} <{values}>\n    {}\n    Default: {default}\n", help_text(setting))
        })
        .collect();
    if entries.is_empty() {
        return Err(Origin::CommandLine.error(format!("no setting or group matches {topic:?}")));
    }
    Ok(entries.join("\n").replace('`', ""))
}

/// One Markdown section for each group of settings.
pub fn reference_tables() -> String {
    let defaults = Config::default();
    let mut text = String::new();
    for group in GROUPS {
        text += &format!("\n### {}\n\n{}\n\n", group.name, group.about.trim_start());
        text += "| Setting | Values | Default | Change while running | Meaning |\n|---|---|---|---|---|\n";
        for setting in group.settings {
            let change = match (setting.is_mutable(), setting.is_protected()) {
                (false, _) => "no",
                (true, true) => "protected",
                (true, false) => "yes",
            };
            let (name, values) = (setting.name(), setting.describe(&defaults));
            let (default, help) = (default_text(setting, &defaults), help_text(setting));
            text += &format!("| `{name}` | {values} | {default} | {change} | {help} |\n");
        }
    }
    text
}

fn help_text(setting: &Setting) -> String {
    let aliases: String = setting.names().skip(1).map(|name| format!(" Also `{name}`.")).collect();
    let no_effect = if setting.is_inert() { "No effect. " } else { "" };
    format!("{no_effect}{}{aliases}", setting.help())
}

fn default_text(setting: &Setting, defaults: &Config) -> String {
    match setting.get(defaults) {
        _ if setting.name() == "dir" => "the working directory".into(),
        value if value.is_empty() => "empty".into(),
        value if setting.notation() == Notation::Size => {
            format!("`{}`", with_unit(value).escape_ascii())
        }
        value => format!("`{}`", value.escape_ascii()),
    }
}
