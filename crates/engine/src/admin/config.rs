//! CONFIG.

use std::collections::BTreeMap;

use ruddle_config::{Config, Setting};
use ruddle_datatypes::glob;
use ruddle_dispatch::{container, help};

use crate::prelude::*;

command! {
    name: "config", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows and changes the server's settings.",
    run_on_data: container,
}

command! {
    name: "config|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "config|get", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "pattern [pattern ...]",
    summary: "Returns the settings whose names match.",
    run: get,
}

fn get(cx: &mut Engine, args: Args) -> Outcome {
    // By name in lower case. A name that was spelled out comes back as it was spelled.
    let mut found: BTreeMap<Vec<u8>, (&[u8], &Setting)> = BTreeMap::new();
    let mut add = |name, setting| {
        found.entry(<[u8]>::to_ascii_lowercase(name)).or_insert((name, setting));
    };
    for &pattern in args.rest() {
        if let Some(setting) = Setting::find(pattern) {
            add(pattern, setting);
        } else if pattern.iter().any(|byte| b"*?[".contains(byte)) {
            for setting in Setting::all() {
                let names = setting.listed_names().map(str::as_bytes);
                names
                    .filter(|name| glob::matches_ignoring_case(pattern, name))
                    .for_each(|name| add(name, setting));
            }
        }
    }
    cx.reply.map(found.len());
    for (name, setting) in found.into_values() {
        cx.reply.bulk(name);
        cx.reply.bulk(setting.get(&cx.config));
    }
    Ok(())
}

command! {
    name: "config|set", arity: -4, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "name value [name value ...]",
    summary: "Changes settings: all of them, or none if one is refused.",
    run: set,
}

fn set(cx: &mut Engine, args: Args) -> Outcome {
    let pairs = args.pairs().map_err(|_| Error::Syntax)?;
    let may_set_protected =
        cx.config.security.enable_protected_configs.admits(cx.client().peer.is_local);
    let mut settings: Vec<&Setting> = Vec::new();
    for &[name, _] in pairs {
        let setting = Setting::find(name).ok_or_else(|| Error::UnknownSetting(name.to_vec()))?;
        if setting.is_frozen_while_loading() && cx.is_loading() {
            return Err(Error::Loading);
        }
        let is_repeated = || {
            pairs[..settings.len()].iter().any(|[earlier, _]| earlier.eq_ignore_ascii_case(name))
        };
        let refusal = if !setting.is_mutable() {
            "can't set immutable config"
        } else if setting.is_protected() && !may_set_protected {
            "can't set protected config"
        } else if is_repeated() {
            "duplicate parameter"
        } else {
            settings.push(setting);
            continue;
        };
        return Err(Error::SettingRefused(name.to_vec(), refusal.into()));
    }

    let assign = |config: &mut Config| {
        settings.iter().zip(pairs).try_for_each(|(setting, [name, value])| {
            let refused =
                |cause| Error::SettingRefused(name.to_ascii_lowercase(), format!("{cause}"));
            setting.set(config, value).map_err(refused)
        })
    };
    if matches!(settings[..], [only] if cannot_fail_to_apply(only)) {
        assign(&mut cx.config)?;
        cx.announce_config();
    } else {
        let mut new = cx.config.clone();
        assign(&mut new)?;
        cx.reconfigure(new, &settings)
            .map_err(|error| Error::SettingRefused(error.setting.into(), error.cause))?;
    }
    cx.reply.ok();
    Ok(())
}

/// Whether it names no file, port or password, so that the old settings need not be kept.
fn cannot_fail_to_apply(setting: &Setting) -> bool {
    matches!(setting.group(), "memory" | "defrag" | "encoding" | "scripting")
}

command! {
    name: "config|resetstat", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Sets the counters of INFO back to zero.",
    run: resetstat,
}

fn resetstat(cx: &mut Engine, _: Args) -> Outcome {
    cx.reset_stats();
    cx.reply.ok();
    Ok(())
}

command! {
    name: "config|rewrite", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Stores the running settings in the configuration file.",
    run: rewrite,
}

fn rewrite(cx: &mut Engine, _: Args) -> Outcome {
    cx.rewrite_config()?;
    tracing::info!("CONFIG REWRITE executed with success.");
    cx.reply.ok();
    Ok(())
}

impl Engine {
    /// Brings the configuration file up to date with the running server.
    pub(crate) fn rewrite_config(&mut self) -> Outcome {
        if self.config.file.is_none() {
            return Err(Error::NoConfigFile);
        }
        self.config.users = self.user_lines();
        self.config.rewrite().map_err(|cause| {
            tracing::warn!("CONFIG REWRITE failed: {cause}");
            Error::RewriteFailed(cause.to_string())
        })
    }
}
