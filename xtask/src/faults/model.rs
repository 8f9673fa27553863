//! What clients do, and what one server that never fails would answer.
//!
//! An *object* is a few keys that no other object shares, so each has a history of its own.
//! Replies are reduced to their numbers. No value that is written is 0, which stands for a null.

use std::collections::VecDeque;

use fastrand::Rng;
use ruddle_harness::{Reply, Request, request};

const CELLS: usize = 3;
/// Longer than any run with all its clock jumps.
const LOCK_MS: u64 = 365 * 24 * 3_600_000;
const LEASE_MS: u64 = 40;

const ACQUIRE: &str = "if redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) then
    return redis.call('INCR', KEYS[2]) end";
const RELEASE: &str = "if redis.call('GET', KEYS[1]) == ARGV[1] then
    return redis.call('DEL', KEYS[1]) end";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Register,
    Counter,
    /// A holder and the last fencing token. It never expires.
    Lock,
    /// A lock that may expire at any moment, and must then stay expired.
    Lease,
    Queue,
    Transaction,
}

impl Kind {
    pub(super) const ALL: [Self; 6] =
        [Self::Register, Self::Counter, Self::Lock, Self::Lease, Self::Queue, Self::Transaction];

    /// The action that shows all of an object.
    pub(super) fn read(self) -> Action {
        if self == Self::Queue { Action::Range } else { Action::Read }
    }

    /// An action of `client`, which has last seen `seen` in the object. No other action has `unique`.
    pub(super) fn choose(self, rng: &mut Rng, client: i64, unique: i64, seen: i64) -> Action {
        let step = |rng: &mut Rng| match (rng.u8(..3), rng.usize(..CELLS)) {
            (0, cell) => Action::Set { cell, value: unique },
            (1, cell) => Action::Add { cell, amount: unique },
            _ => Action::Read,
        };
        match (self, rng.u8(..8)) {
            (_, 0..2) => self.read(),
            (Self::Register, 2..5) => Action::Set { cell: 0, value: unique },
            (Self::Register, _) => Action::Swap { expected: seen.max(1), value: unique },
            (Self::Counter, _) => Action::Add { cell: 0, amount: unique },
            (Self::Lock, 2..5) => Action::Acquire { owner: client, lease_ms: LOCK_MS },
            (Self::Lease, 2..7) => Action::Acquire { owner: client, lease_ms: LEASE_MS },
            (Self::Lock | Self::Lease, _) => Action::Release { owner: client },
            (Self::Queue, 2..5) => Action::Push(unique),
            (Self::Queue, 5) => Action::BlockingPop,
            (Self::Queue, _) => Action::Pop,
            (Self::Transaction, _) => {
                Action::Multi((0..rng.u8(2..5)).map(|_| step(rng)).chain([Action::Read]).collect())
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    Set { cell: usize, value: i64 },
    Swap { expected: i64, value: i64 },
    Add { cell: usize, amount: i64 },
    Acquire { owner: i64, lease_ms: u64 },
    Release { owner: i64 },
    Range,
    Push(i64),
    Pop,
    BlockingPop,
    Multi(Vec<Action>),
}

impl Action {
    pub(super) fn is_read(&self) -> bool {
        matches!(self, Self::Read | Self::Range)
    }

    /// The requests that do this to an object. The last one's reply is the answer.
    pub(super) fn requests(&self, object: &str) -> Vec<Request> {
        let key = |cell: usize| format!("{object}:{cell}");
        vec![match self {
            Self::Read => request!["MGET"].with((0..CELLS).map(key)),
            Self::Set { cell, value } => request!["SET", key(*cell), value],
            Self::Swap { expected, value } => {
                request!["SET", key(0), value, "IFEQ", expected, "GET"]
            }
            Self::Add { cell, amount } => request!["INCRBY", key(*cell), amount],
            Self::Acquire { owner, lease_ms } => {
                request!["EVAL", ACQUIRE, 2, key(0), key(1), owner, lease_ms]
            }
            Self::Release { owner } => request!["EVAL", RELEASE, 1, key(0), owner],
            Self::Range => request!["LRANGE", key(0), 0, -1],
            Self::Push(value) => request!["RPUSH", key(0), value],
            Self::Pop => request!["LPOP", key(0)],
            Self::BlockingPop => request!["BLPOP", key(0), 0.02],
            Self::Multi(steps) => {
                let steps = steps.iter().flat_map(|step| step.requests(object));
                return [request!["MULTI"]]
                    .into_iter()
                    .chain(steps)
                    .chain([request!["EXEC"]])
                    .collect();
            }
        }]
    }
}

/// The numbers in a reply, without `OK` and the key that `BLPOP` names.
pub(super) fn numbers(reply: &Reply) -> Vec<i64> {
    match reply {
        Reply::Array(items) => items.iter().flat_map(numbers).collect(),
        _ if reply.is_null() => vec![0],
        _ => reply.as_integer().into_iter().collect(),
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct State {
    cells: [i64; CELLS],
    queue: VecDeque<i64>,
}

impl State {
    fn apply(&mut self, action: &Action) -> Vec<i64> {
        let cells = &mut self.cells;
        vec![match *action {
            Action::Read => return cells.to_vec(),
            Action::Set { cell, value } => {
                cells[cell] = value;
                return Vec::new();
            }
            Action::Swap { expected, value } if cells[0] == expected => {
                cells[0] = value;
                expected
            }
            Action::Swap { .. } => cells[0],
            Action::Add { cell, amount } => {
                cells[cell] += amount;
                cells[cell]
            }
            Action::Acquire { owner, .. } if cells[0] == 0 => {
                (cells[0], cells[1]) = (owner, cells[1] + 1);
                cells[1]
            }
            Action::Release { owner } if cells[0] == owner => {
                cells[0] = 0;
                1
            }
            Action::Acquire { .. } | Action::Release { .. } => 0,
            Action::Range => return self.queue.iter().copied().collect(),
            Action::Push(value) => {
                self.queue.push_back(value);
                self.queue.len() as i64
            }
            Action::Pop | Action::BlockingPop => self.queue.pop_front().unwrap_or(0),
            Action::Multi(ref steps) => {
                return steps.iter().flat_map(|it| self.apply(it)).collect();
            }
        }]
    }
}

/// An action with its answer, if one came.
#[derive(Clone, Debug)]
pub(super) struct Call {
    pub(super) kind: Kind,
    pub(super) action: Action,
    pub(super) answer: Option<Vec<i64>>,
}

/// The specification that the checker holds a history to.
#[derive(Clone, Debug)]
pub(super) struct OneServer;

impl porcupine_rs::Model for OneServer {
    type State = State;
    type Op = Call;
    type Metadata = ();

    fn init() -> State {
        State::default()
    }

    fn step(before: &State, call: &Call) -> (bool, State) {
        let from = |mut state: State| {
            let expected = state.apply(&call.action);
            (call.answer.as_ref().is_none_or(|answer| *answer == expected), state)
        };
        let expired = || State { cells: [0, before.cells[1], 0], ..State::default() };
        match (call.kind, &call.action, &call.answer) {
            // If it was refused instead, the checker can place it after all others.
            (Kind::Lease, Action::Acquire { .. }, None) => from(expired()),
            (Kind::Lease, ..) => match from(before.clone()) {
                (false, _) => from(expired()),
                fits => fits,
            },
            _ => from(before.clone()),
        }
    }

    fn describe_operation(call: &Call) -> String {
        let answer = call.answer.as_ref().map_or("no reply".into(), |it| format!("{it:?}"));
        format!("{:?} -> {answer}", call.action)
    }
}

#[cfg(test)]
mod tests {
    use porcupine_rs::{Operation, check_operations};

    use super::*;

    /// Whether calls that follow one another are linearizable.
    fn passes(kind: Kind, calls: &[(Action, Option<&[i64]>)]) -> bool {
        let operation = |(time, (action, answer)): (i64, &(Action, Option<&[i64]>))| Operation {
            client_id: None,
            call_time: 2 * time,
            return_time: answer.map_or(i64::MAX, |_| 2 * time + 1),
            op: Call { kind, action: action.clone(), answer: answer.map(<[_]>::to_vec) },
            metadata: None,
        };
        check_operations::<OneServer>(&(0..).zip(calls).map(operation).collect::<Vec<_>>())
    }

    fn acquire(owner: i64) -> Action {
        Action::Acquire { owner, lease_ms: 1 }
    }

    #[test]
    fn a_write_without_a_reply_may_happen_late_or_never_but_is_not_undone() {
        let write = || (Action::Set { cell: 0, value: 7 }, None);
        let old = || (Action::Read, Some(&[0, 0, 0][..]));
        let new = || (Action::Read, Some(&[7, 0, 0][..]));
        assert!(passes(Kind::Register, &[write(), old(), old()]));
        assert!(passes(Kind::Register, &[write(), old(), new()]));
        assert!(!passes(Kind::Register, &[write(), new(), old()]));
    }

    #[test]
    fn only_a_lease_is_granted_while_held_and_no_token_repeats() {
        let twice = [(acquire(1), Some(&[1][..])), (acquire(2), Some(&[2]))];
        assert!(!passes(Kind::Lock, &twice));
        assert!(passes(Kind::Lease, &twice));
        assert!(!passes(Kind::Lease, &[(acquire(1), Some(&[1])), (acquire(2), Some(&[1]))]));
    }

    #[test]
    fn a_lease_that_was_seen_expired_stays_expired() {
        let granted = || (acquire(1), Some(&[1][..]));
        let held = || (Action::Read, Some(&[1, 1, 0][..]));
        let free = || (Action::Read, Some(&[0, 1, 0][..]));
        assert!(passes(Kind::Lease, &[granted(), held(), free()]));
        assert!(!passes(Kind::Lease, &[granted(), free(), held()]));
    }

    #[test]
    fn a_job_is_taken_once_and_a_transaction_is_whole() {
        let (push, pop) = (|| (Action::Push(5), Some(&[1][..])), || (Action::Pop, Some(&[5][..])));
        assert!(passes(Kind::Queue, &[push(), pop()]));
        assert!(!passes(Kind::Queue, &[push(), pop(), pop()]));

        let both = || Action::Multi([0, 1].map(|cell| Action::Set { cell, value: 3 }).into());
        assert!(passes(Kind::Transaction, &[(both(), None), (Action::Read, Some(&[3, 3, 0]))]));
        assert!(!passes(Kind::Transaction, &[(both(), None), (Action::Read, Some(&[3, 0, 0]))]));
    }
}
