//! FT.CREATE, FT.ALTER and FT._LIST.

use ruddle_dispatch::Access;
use ruddle_dispatch::prelude::*;

use super::{find, is_idempotent, on_every_shard, propagate_as, word};
use crate::Search;
use crate::document::Document;
use crate::error::IndexError;
use crate::schema::{Definition, Schema, SchemaError};

const CREATE_SYNTAX: &str = "index [ON HASH | JSON] [PREFIX count prefix [prefix ...]] [FILTER filter] \
    [LANGUAGE language] [LANGUAGE_FIELD field] [SCORE score] [SCORE_FIELD field] [PAYLOAD_FIELD field] \
    [MAXTEXTFIELDS] [TEMPORARY seconds] [NOOFFSETS] [NOHL] [NOFIELDS] [NOFREQS] \
    [STOPWORDS count [word ...]] [SKIPINITIALSCAN] SCHEMA field [AS name] type [option ...]";

const ALTER_SYNTAX: &str = "index [SKIPINITIALSCAN] SCHEMA ADD field [AS name] type [option ...]";

command! {
    name: "ft.create", arity: -5, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: CREATE_SYNTAX,
    summary: "Makes an index of the hashes or JSON documents that have certain prefixes.",
    run_or_block: |cx, args| on_every_shard(cx, args, create),
}

command! {
    name: "ft._createifnx", arity: -5, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: CREATE_SYNTAX,
    summary: "Makes an index, unless there is one of that name.",
    run_or_block: |cx, args| on_every_shard(cx, args, create),
}

command! {
    name: "_ft._createifnx", arity: -5, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: CREATE_SYNTAX,
    summary: "The form in which FT.CREATE is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, create),
}

fn create(cx: &mut Context, mut args: Args) -> Outcome {
    let (name, search) = (args.bytes()?, cx.states.get::<Search>());
    if cx.db.selected() != Document::database() {
        return Err(IndexError::OtherDatabase.into());
    } else if search.is_index(name) {
        return if is_idempotent(&args) { Ok(()) } else { Err(IndexError::IndexExists.into()) };
    }
    let schema = Schema::parse(name, args)?;
    if schema.idle_limit_ms.is_some() {
        schema.check_access(cx.caller, Access::Write)?;
    }
    let scans = !schema.skips_initial_scan;
    let id = search.create(schema, cx.db);
    if scans {
        search.fill(id, cx.db, cx.config);
    }
    propagate_as(cx, "_FT._CREATEIFNX", args);
    Ok(())
}

command! {
    name: "_ft._restoreifnx", arity: 4, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: "SCHEMA version definition",
    summary: "The form in which Redis sends an index ahead of a slot's keys.",
    run_or_block: |cx, args| on_every_shard(cx, args, restore),
}

fn restore(cx: &mut Context, mut args: Args) -> Outcome {
    if !args.flag("SCHEMA") {
        return Err(Error::Syntax);
    }
    let definition =
        Definition::from_fields(args.bytes()?, args.bytes()?).map_err(IndexError::BadDefinition)?;
    let search = cx.states.get::<Search>();
    if let Some(id) = search.restore(&definition, cx.db) {
        search.fill(id, cx.db, cx.config);
        cx.db.count_changes(1);
        definition.commands().for_each(|argv| _ = cx.effects.command(&argv[0]).args(&argv[1..]));
    }
    Ok(())
}

command! {
    name: "ft.alter", arity: -6, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: ALTER_SYNTAX,
    summary: "Adds fields to an index.",
    run_or_block: |cx, args| on_every_shard(cx, args, alter),
}

command! {
    name: "ft._alterifnx", arity: -6, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: ALTER_SYNTAX,
    summary: "Adds fields to an index, unless it has one of them.",
    run_or_block: |cx, args| on_every_shard(cx, args, alter),
}

command! {
    name: "_ft._alterifnx", arity: -6, flags: [WRITE, DENYOOM, MODULE], acl: [],
    syntax: ALTER_SYNTAX,
    summary: "The form in which FT.ALTER is propagated.",
    run_or_block: |cx, args| on_every_shard(cx, args, alter),
}

fn alter(cx: &mut Context, mut args: Args) -> Outcome {
    let id = find(cx, args.bytes()?)?;
    let scans = !args.flag("SKIPINITIALSCAN");
    if !args.flag("SCHEMA") {
        return Err(IndexError::AlterWithoutSchema.into());
    } else if !args.flag("ADD") {
        return Err(IndexError::AlterWithoutAdd.into());
    }
    let search = cx.states.get::<Search>();
    let fields = match search[id].schema().parse_fields(args) {
        Err(SchemaError::DuplicateField(_)) if is_idempotent(&args) => return Ok(()),
        fields => fields?,
    };
    search.change(id, |index| index.add_fields(fields));
    if scans {
        search.fill(id, cx.db, cx.config);
    }
    propagate_as(cx, "_FT._ALTERIFNX", args);
    Ok(())
}

command! {
    name: "ft._list", arity: -1, flags: [READONLY, MODULE], acl: [ADMIN],
    syntax: "",
    summary: "Returns the names of all indexes.",
    run: list,
}

fn list(cx: &mut Context, args: Args) -> Outcome {
    if args.len() > 1 {
        return Err(args.wrong_arity());
    }
    let names = cx.states.get::<Search>().names();
    cx.reply.set(names.len());
    names.for_each(|name| cx.reply.value(&word(name)));
    Ok(())
}
