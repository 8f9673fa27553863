//! Writes the RESP3 and RESP2 replies to one step as one text, losing nothing of either.

use super::{Action, Filter, Step};
use crate::{Reply, Request};

/// `runs` holds what the step read under each protocol, RESP3 first.
pub(super) fn write(step: &Step, mut runs: Vec<Vec<Reply>>) -> String {
    if matches!(step.action, Action::Propagated) {
        let mut texts: Vec<String> = runs.iter_mut().map(|run| commands(step, run)).collect();
        texts.dedup();
        return texts.join("\nbut after RESP2 requests:\n");
    }
    let mut replies: Vec<Reply> = runs.into_iter().flatten().collect();
    step.filters.iter().for_each(|filter| filter.apply(&mut replies));
    match replies.as_slice() {
        [] => String::new(),
        [only] => only.pretty(),
        [resp3, resp2, ..] => match merge(resp3, resp2) {
            Some(both) => both.pretty(),
            None => format!("resp3: {}\nresp2: {}", resp3.pretty(), resp2.pretty()),
        },
    }
}

/// The RESP3 reply with each null named as RESP2 sent it, if the RESP2 reply is its usual form.
fn merge(resp3: &Reply, resp2: &Reply) -> Option<Reply> {
    use Reply::*;
    let usual = match (resp3, resp2) {
        (Null, NullBulk | NullArray) => return Some(resp2.clone()),
        (Array(new) | Set(new) | Push(new) | Map(new), Array(old)) if new.len() == old.len() => {
            let mut both = resp3.clone();
            for (item, old) in both.items_mut().iter_mut().zip(old) {
                *item = merge(item, old)?;
            }
            return Some(both);
        }
        (Double(new) | BigNumber(new), Bulk(old)) => new == old,
        (Verbatim(_), Bulk(old)) => resp3.as_bytes() == Some(old),
        (Boolean(new), Integer(old)) => i64::from(*new) == *old,
        (Status(_) | Error(_) | Integer(_) | Bulk(_) | Note(_), _) => resp3 == resp2,
        _ => false,
    };
    usual.then(|| resp3.clone())
}

/// Propagated commands, one a line.
fn commands(step: &Step, commands: &mut [Reply]) -> String {
    let line = |command: &mut Reply| {
        let apply = |filter: &Filter| filter.apply(std::slice::from_mut(command));
        step.filters.iter().for_each(apply);
        let argument =
            |item: &Reply| item.as_bytes().map_or(item.to_string().into(), <[u8]>::to_vec);
        Request { argv: command.items().iter().map(argument).collect() }.to_string()
    };
    let lines: Vec<String> = commands.iter_mut().map(line).collect();
    if lines.is_empty() { "(nothing)".into() } else { lines.join("\n") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(resp3: &str, resp2: &str) -> Option<String> {
        let read = |wire: &str| Reply::read(&mut wire.as_bytes()).unwrap();
        merge(&read(resp3), &read(resp2)).map(|both| both.to_string())
    }

    #[test]
    fn the_two_nulls_of_resp2_stay_apart() {
        assert_eq!(merged("_\r\n", "$-1\r\n").unwrap(), "(nil)");
        assert_eq!(merged("*1\r\n_\r\n", "*1\r\n*-1\r\n").unwrap(), "[(nil-array)]");
    }

    #[test]
    fn a_type_sent_in_the_wrong_protocol_never_merges() {
        for wire in ["_\r\n", "$-1\r\n", "*-1\r\n", ",1\r\n", "#t\r\n", "%0\r\n", "~0\r\n"] {
            assert_eq!(merged(wire, wire), None, "{wire:?}");
        }
    }
}
