//! Making, showing, removing and storing users.

use ruddle_resp::Writer;

use super::sole_option;
use crate::acl::databases::Databases;
use crate::acl::{Selector, hex_digit};
use crate::prelude::*;

const DEFAULT_PASSWORD_BITS: i64 = 256;
const MAX_PASSWORD_BITS: i64 = 4096;

command! {
    name: "acl|setuser", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "username [rule ...]",
    summary: "Creates a user or changes one, by all of the rules or none.",
    run: setuser,
}

fn setuser(cx: &mut Engine, mut args: Args) -> Outcome {
    cx.set_user(args.bytes()?, args.rest())?;
    cx.reply.ok();
    Ok(())
}

command! {
    name: "acl|deluser", arity: -3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "username [username ...]",
    summary: "Removes users and closes their connections.",
    run: deluser,
}

fn deluser(cx: &mut Engine, args: Args) -> Outcome {
    let deleted = cx.delete_users(args.rest())?;
    cx.reply.count(deleted);
    Ok(())
}

command! {
    name: "acl|getuser", arity: 3, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "username",
    summary: "Returns a user's flags, password hashes and permissions.",
    run: getuser,
}

fn getuser(cx: &mut Engine, mut args: Args) -> Outcome {
    let Some(user) = cx.acl.user(args.bytes()?) else {
        cx.reply.null();
        return Ok(());
    };
    let flags = user.flags();
    cx.reply.map(3 + permission_count(&user.root));
    cx.reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| cx.reply.bulk(flag));
    cx.reply.field("passwords").bulks(user.password_hashes());
    write_permissions(&mut cx.reply, &user.root);
    cx.reply.field("selectors").array(user.selectors.len());
    for selector in &user.selectors {
        cx.reply.map(permission_count(selector));
        write_permissions(&mut cx.reply, selector);
    }
    Ok(())
}

fn permission_count(selector: &Selector) -> usize {
    3 + usize::from(selector.databases != Databases::All)
}

fn write_permissions(reply: &mut Writer, selector: &Selector) {
    reply.field("commands").bulk(selector.command_rules().join(&b' '));
    reply.field("keys").bulk(selector.key_rules().join(&b' '));
    reply.field("channels").bulk(selector.channel_rules().join(&b' '));
    if let Databases::Only(numbers) = &selector.databases {
        let rule = selector.databases.rule().filter(|_| !numbers.is_empty());
        reply.field("databases").bulk(rule.unwrap_or_default());
    }
}

command! {
    name: "acl|list", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Returns each user as a line of an ACL file.",
    run: list,
}

fn list(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.bulks(cx.acl.users().map(|user| user.line()));
    Ok(())
}

command! {
    name: "acl|users", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Names the users.",
    run: users,
}

fn users(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.bulks(cx.acl.users().map(|user| &user.name));
    Ok(())
}

command! {
    name: "acl|whoami", arity: 2, flags: [NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Names this connection's user.",
    run: whoami,
}

fn whoami(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.bulk_or_null(cx.clients[cx.caller].user.as_ref().map(|user| &user.name));
    Ok(())
}

command! {
    name: "acl|load", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "",
    summary: "Replaces the users with those of the ACL file.",
    run: |cx, _| cx.load_acl_file().map(|()| cx.reply.ok()),
}

command! {
    name: "acl|save", arity: 2, flags: [ADMIN, NOSCRIPT, LOADING, STALE], acl: [],
    tips: ["request_policy:all_nodes", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Writes the users to the ACL file.",
    run: |cx, _| cx.save_acl_file().map(|()| cx.reply.ok()),
}

command! {
    name: "acl|genpass", arity: -2, flags: [NOSCRIPT, LOADING, STALE], acl: [],
    syntax: "[bits]",
    summary: "Makes a password from the system's random source, of 256 bits by default.",
    run: genpass,
}

fn genpass(cx: &mut Engine, args: Args) -> Outcome {
    let bits = sole_option(args)?.map_or(Ok(DEFAULT_PASSWORD_BITS), ruddle_dispatch::integer)?;
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(Error::PasswordBits(MAX_PASSWORD_BITS));
    }
    let mut random = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut random).map_err(|cause| Error::NoRandomness(cause.to_string()))?;
    cx.reply.bulk(random.into_iter().map(hex_digit).collect::<Vec<_>>());
    Ok(())
}
