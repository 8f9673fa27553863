//! FT.CONFIG: the `search-*` settings under the names that they had before Redis 8.

use std::sync::LazyLock;

use ruddle_config::{Config, Setting};
use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{BlockingOutcome, Progress, container};
use ruddle_resp::{Protocol, Writer};

use crate::error::IndexError;
use crate::schema::BadArgument;

/// The names that are not the setting's own, in capitals and with underscores.
const RENAMED: [(&str, &str); 14] = [
    ("EXTLOAD", "search-ext-load"),
    ("NOGC", "search-no-gc"),
    ("MINPREFIX", "search-min-prefix"),
    ("MINSTEMLEN", "search-min-stem-len"),
    ("FORKGC_SLEEP_BEFORE_EXIT", "search-fork-gc-sleep-before-exit"),
    ("MAXDOCTABLESIZE", "search-max-doctablesize"),
    ("MAXSEARCHRESULTS", "search-max-search-results"),
    ("MAXAGGREGATERESULTS", "search-max-aggregate-results"),
    ("MAXEXPANSIONS", "search-max-prefix-expansions"),
    ("MAXPREFIXEXPANSIONS", "search-max-prefix-expansions"),
    ("FRISOINI", "search-friso-ini"),
    ("GCSCANSIZE", "search-gc-scan-size"),
    ("SEARCH_THREADS", "search-threads"),
    ("SEARCH_IO_THREADS", "search-io-threads"),
];

/// The highest limit on results, which is shown as `unlimited` and is set by a negative number.
const UNLIMITED: &[u8] = b"2147483648";

/// Every setting of search, under each of its names here.
static OPTIONS: LazyLock<Vec<(String, &'static Setting)>> = LazyLock::new(|| {
    let renamed = RENAMED.iter().filter_map(|&(old, new)| Some((old.into(), Setting::find(new)?)));
    let others = Setting::all().filter(|it| RENAMED.iter().all(|&(_, new)| new != it.name()));
    let others = others.filter_map(|setting| {
        Some((setting.name().strip_prefix("search-")?.replace('-', "_").to_uppercase(), setting))
    });
    renamed.chain(others).collect()
});

fn is_limit_on_results(setting: &Setting) -> bool {
    setting.name().ends_with("-results")
}

fn write_value(reply: &mut Writer, setting: &Setting, config: &Config) {
    match &*setting.get(config) {
        b"" => reply.null(),
        b"yes" => reply.bulk("true"),
        b"no" => reply.bulk("false"),
        UNLIMITED if is_limit_on_results(setting) => reply.bulk("unlimited"),
        value => reply.bulk(value),
    }
}

command! {
    name: "ft.config", arity: -2, flags: [MODULE], acl: [ADMIN],
    syntax: "subcommand [argument ...]",
    summary: "Shows and changes the settings of search. CONFIG replaces it.",
    run: container,
}

command! {
    name: "ft.config|get", arity: 3, flags: [READONLY, MODULE], acl: [ADMIN],
    syntax: "option",
    summary: "Returns a setting of search, or all of them for a star.",
    run: get,
}

command! {
    name: "ft.config|help", arity: 3, flags: [READONLY, MODULE], acl: [ADMIN],
    syntax: "option",
    summary: "Returns a setting of search with its description, or all of them for a star.",
    run: get,
}

fn get(cx: &mut Context, mut args: Args) -> Outcome {
    let (wanted, describes) = (args.bytes()?, args.command().ends_with("help"));
    let is_wanted = |name: &str| wanted == b"*" || wanted.eq_ignore_ascii_case(name.as_bytes());
    let found = Vec::from_iter(OPTIONS.iter().filter(|(name, _)| is_wanted(name)));
    let is_map = cx.reply.protocol() == Protocol::Resp3;
    if is_map {
        cx.reply.map(found.len())
    } else {
        cx.reply.array(found.len())
    }
    for (name, setting) in found {
        if !is_map {
            cx.reply.array(if describes { 5 } else { 2 });
        }
        cx.reply.status(name.as_str());
        if describes {
            if is_map {
                cx.reply.map(2);
            }
            let help = Vec::from_iter(setting.help().split_whitespace()).join(" ");
            ["Description", &help, "Value"].into_iter().for_each(|text| cx.reply.status(text));
        }
        write_value(cx.reply, setting, cx.config);
    }
    Ok(())
}

command! {
    name: "ft.config|set", arity: -3, flags: [ADMIN, NOSCRIPT, MODULE], acl: [],
    syntax: "option value",
    summary: "Changes a setting of search.",
    run_or_block: set,
}

fn set<'a>(cx: &mut Context, mut args: Args<'a>) -> BlockingOutcome<'a> {
    let wanted = args.bytes()?;
    let found = OPTIONS.iter().find(|(name, _)| wanted.eq_ignore_ascii_case(name.as_bytes()));
    let &(_, setting) = found.ok_or(IndexError::UnknownSetting)?;
    if !setting.is_mutable() {
        return Err(IndexError::ImmutableSetting.into());
    }
    let bad = |cause: BadArgument| IndexError::BadSettingArgument(cause.to_string());
    let value = match args.optional().ok_or_else(|| bad(BadArgument::Missing))? {
        value if value.eq_ignore_ascii_case(b"true") => b"yes",
        value if value.eq_ignore_ascii_case(b"false") => &b"no"[..],
        value
            if is_limit_on_results(setting)
                && parse_integer(value).is_some_and(i64::is_negative) =>
        {
            UNLIMITED
        }
        value => value,
    };
    let mut config = Box::new(cx.config.clone());
    setting.set(&mut config, value).map_err(|cause| {
        match (parse_integer(&setting.get(cx.config)), parse_integer(value)) {
            (Some(_), None) => bad(BadArgument::NotConvertible),
            (Some(_), Some(..=0)) => bad(BadArgument::OutOfBounds),
            _ => IndexError::BadSettingValue(cause.to_string()),
        }
    })?;
    cx.reply.status(if args.is_empty() { "OK" } else { "EXCESSARGS" });
    Ok(Progress::Reconfiguring(config, setting))
}
