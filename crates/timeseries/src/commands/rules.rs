//! Making and deleting compaction rules.

use ruddle_datatypes::number::parse_integer;
use ruddle_dispatch::prelude::*;

use super::range::parse_buckets;
use super::{Words, peek, write};
use crate::compaction::Rule;
use crate::keys::links;
use crate::{
    DESTINATION_LINKED, DESTINATION_UNLINKED, FamilyError, SOURCE_LINKED, SOURCE_UNLINKED,
};

command! {
    name: "ts.createrule", arity: -5, flags: [WRITE, MODULE, FAST], acl: [],
    keys: [at(1, RW | ACCESS | UPDATE), at(2, RW | ACCESS | UPDATE)],
    syntax: "source destination AGGREGATION AVG|SUM|MIN|MAX|RANGE|COUNT|FIRST|LAST|STD.P|STD.S|VAR.P|VAR.S|TWA|COUNTNAN|COUNTALL bucket-duration [alignment]",
    summary: "Has the later samples of one time series aggregated into another.",
    run: create_rule,
}

fn create_rule(cx: &mut Context, mut args: Args) -> Outcome {
    let (source_key, destination_key) = (args.key()?, args.key()?);
    let words = Some(args.rest()).filter(|words| matches!(words.len(), 3 | 4));
    let buckets =
        words.and_then(|words| Words(words).after("AGGREGATION")).ok_or(args.wrong_arity())?;
    let (aggregators, mut grid) = parse_buckets(buckets)?;
    if args.rest().len() == 4 {
        let alignment = buckets.get(2).and_then(|text| parse_integer(text)?.try_into().ok());
        grid = grid.aligned(alignment.ok_or(FamilyError::Unparsed("alignTimestamp"))?);
    }
    let [aggregator] = aggregators[..] else {
        return Err(FamilyError::RuleOfSeveralAggregators.into());
    };
    if source_key == destination_key {
        return Err(FamilyError::SameKey.into());
    }
    if links::source(cx.db, peek(cx.db, source_key)?).is_some() {
        return Err(FamilyError::SourceHasSource.into());
    }
    let destination = peek(cx.db, destination_key)?;
    if links::rules(cx.db, destination).next().is_some() {
        return Err(FamilyError::DestinationHasRules.into());
    }
    if links::source(cx.db, destination).is_some() {
        return Err(FamilyError::DestinationHasSource.into());
    }

    links::drop_dead_rules(cx.db, source_key);
    let mut source = write(cx.db, source_key)?;
    source.rules.reserve_exact(1);
    source.rules.push(Rule::new(destination_key, aggregator, grid));
    source.source = None;
    source.commit(SOURCE_LINKED);
    drop(source);
    let mut destination = write(cx.db, destination_key)?;
    (destination.source, destination.rules) = (Some(source_key.into()), Vec::new());
    destination.commit(DESTINATION_LINKED);
    cx.reply.ok();
    Ok(())
}

command! {
    name: "ts.deleterule", arity: 3, flags: [WRITE, MODULE], acl: [FAST],
    keys: [at(1, RW | UPDATE), at(2, RW | UPDATE)],
    syntax: "source destination",
    summary: "Ends a compaction rule, and leaves its destination's samples.",
    run: delete_rule,
}

fn delete_rule(cx: &mut Context, mut args: Args) -> Outcome {
    let (source_key, destination_key) = (args.key()?, args.key()?);
    let is_named = |rule: &Rule| *rule.destination == *destination_key;
    if !links::rules(cx.db, peek(cx.db, source_key)?).any(is_named) {
        return Err(FamilyError::NoRule.into());
    }
    let mut source = write(cx.db, source_key)?;
    source.rules.retain(|rule| !is_named(rule));
    source.commit(SOURCE_UNLINKED);
    drop(source);
    let mut destination = write(cx.db, destination_key)?;
    destination.source = None;
    destination.commit(DESTINATION_UNLINKED);
    cx.reply.ok();
    Ok(())
}
