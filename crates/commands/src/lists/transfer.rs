//! Moving an element from one list to another in one step.

use ruddle_datatypes::list::{End, List};
use ruddle_dispatch::prelude::*;
use ruddle_dispatch::{Block, BlockingOutcome, Null, Progress, Timeout, Wake, limits};
use ruddle_keyspace::Type;

use super::parse_end;
use super::pop::pop_event;
use super::push::push_event;

command! {
    name: "lmove", arity: 5, flags: [WRITE, DENYOOM], acl: [LIST],
    keys: [at(1, RW | ACCESS | DELETE), at(2, RW | INSERT)],
    syntax: "source destination LEFT|RIGHT LEFT|RIGHT",
    summary: "Moves an element from an end of one list to an end of another.",
    run: |cx, mut args| move_now(cx, Move::between_named_ends(&mut args)?),
}

command! {
    name: "rpoplpush", arity: 3, flags: [WRITE, DENYOOM], acl: [LIST],
    keys: [at(1, RW | ACCESS | DELETE), at(2, RW | INSERT)],
    syntax: "source destination",
    summary: "Moves the tail of one list to the head of another.",
    run: |cx, mut args| move_now(cx, Move::tail_to_head(&mut args)?),
}

fn move_now(cx: &mut Context, order: Move) -> Outcome {
    if !order.carry_out(cx)? {
        cx.reply.null();
    }
    Ok(())
}

command! {
    name: "blmove", arity: 6, flags: [WRITE, DENYOOM, BLOCKING], acl: [LIST],
    keys: [at(1, RW | ACCESS | DELETE), at(2, RW | INSERT)],
    syntax: "source destination LEFT|RIGHT LEFT|RIGHT timeout",
    summary: "Moves an element between lists, waiting for one if need be.",
    run_or_block: |cx, mut args| move_or_wait(cx, Move::between_named_ends(&mut args)?, args, "LMOVE"),
}

command! {
    name: "brpoplpush", arity: 4, flags: [WRITE, DENYOOM, BLOCKING], acl: [LIST],
    keys: [at(1, RW | ACCESS | DELETE), at(2, RW | INSERT)],
    syntax: "source destination timeout",
    summary: "Moves the tail of one list to the head of another, waiting for it if need be.",
    run_or_block: |cx, mut args| move_or_wait(cx, Move::tail_to_head(&mut args)?, args, "RPOPLPUSH"),
}

fn move_or_wait<'a>(
    cx: &mut Context,
    order: Move,
    mut args: Args<'a>,
    plain_twin: &str,
) -> BlockingOutcome<'a> {
    let (timeout, request) = (Timeout::seconds(args.bytes()?, cx.now())?, args.request());
    if order.carry_out(cx)? {
        cx.effects.command(plain_twin).args(&request[1..request.len() - 1]);
        return Ok(Progress::Done);
    }
    let block = Block::on(&request[1..2], Wake::Value(Type::List), timeout);
    Ok(Progress::Blocked(Block { instead: Null::String, ..block }))
}

#[derive(Clone, Copy)]
struct Move<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    from: End,
    to: End,
}

impl<'a> Move<'a> {
    fn tail_to_head(args: &mut Args<'a>) -> Result<Self, Error> {
        Ok(Self { source: args.key()?, destination: args.key()?, from: End::Back, to: End::Front })
    }

    fn between_named_ends(args: &mut Args<'a>) -> Result<Self, Error> {
        let (source, destination) = (args.key()?, args.key()?);
        Ok(Self { source, destination, from: parse_end(args)?, to: parse_end(args)? })
    }

    /// Moves the element and replies with it, or returns `false` if there is none.
    fn carry_out(self, cx: &mut Context) -> Result<bool, Error> {
        let limits = limits::list(cx.config);
        let source = cx.db.peek_as::<List>(self.source)?;
        let Some(element) = source.and_then(|list| list.peek(self.from)) else { return Ok(false) };
        // The destination goes first: its type may yet fail the command, and its event is the earlier.
        let mut destination = cx.db.write_or_create::<List>(self.destination)?;
        cx.reply.bulk(&element);
        if self.source == self.destination {
            destination.rotate(self.from, self.to, limits);
            destination.commit(push_event(self.to));
            destination.announce(pop_event(self.from));
            return Ok(true);
        }
        destination.push(self.to, &[&element], limits);
        destination.commit(push_event(self.to));
        drop(destination);
        if let Some(mut source) = cx.db.write::<List>(self.source)? {
            source.pop(self.from, 1, limits, |_| {});
            source.announce(pop_event(self.from));
        }
        Ok(true)
    }
}
