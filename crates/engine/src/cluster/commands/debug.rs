//! The subcommands of DEBUG that make the bus fail.

use ruddle_cluster::{Direction, Kind};

use super::change;
use crate::prelude::*;

pub(crate) fn drop_packets(cx: &mut Engine, mut args: Args) -> Outcome {
    let kind = Kind::numbered(args.integer()?);
    change(cx, |cluster| {
        cluster.ignore(kind);
        Ok(())
    })
}

pub(crate) fn kill_links(cx: &mut Engine, mut args: Args) -> Outcome {
    if !args.flag("kill") {
        return Err(args.wrong_subcommand_use());
    }
    let direction = match &*args.keyword()? {
        b"TO" => Some(Direction::Outbound),
        b"FROM" => Some(Direction::Inbound),
        b"ALL" => None,
        _ => return Err(Error::Syntax),
    };
    let name = args.bytes()?;
    change(cx, |cluster| {
        let node = cluster.named(name)?.id();
        let links = cluster.links().filter(|link| link.node == node);
        let doomed: Vec<_> =
            links.filter(|link| direction.is_none_or(|it| it == link.direction)).collect();
        doomed.into_iter().for_each(|link| cluster.close(link.id));
        Ok(())
    })
}
