//! Keeping a primary that restarted without its data from erasing its replicas' copies.
//!
//! A replica whose link comes up by itself says what it holds before it asks to sync:
//!
//! ```text
//! REPLCONF holds keys,id,offset,changed_ms,was_linked,intent,cold_start_ms   ->
//!                                                    <-   +INTACT, +BEHIND, +LOST, ...
//! ```
//!
//! The primary compares that with what it loaded at start-up, so writes that it has taken since then
//! do not hide a loss, and a `FLUSHALL` is never taken for one. After `+LOST` the replica hangs up and
//! asks again each second. If it can be promoted, the primary yields meanwhile: it serves no data, so
//! that any sentinel finds it down and it acknowledges no write that the failover would drop.
//!
//! A second restart must not hide what the first one lost, so neither a late date nor a count of keys
//! shows that data is intact. A primary's start from a dump or from nothing is a *cold start*. Its time
//! stays with the data, in dumps, AOFs and full syncs, and an AOF vouches only for what came after it.
//!
//! A primary that is made a replica says the same, to learn whether it took writes after it was replaced.

use std::cmp::Ordering;
use std::fmt;

use crate::{Action, Id, Millis, Node, Offset, Position};

/// How long a start is open to claims. After that the primary's own writes weigh more than the data
/// of a replica that was away. Each refusal renews it.
const CLAIM_WINDOW_MS: Millis = 60_000;

/// How long a primary yields after the last claim of a replica that can take over.
const YIELD_MS: Millis = 10_000;

/// What a server loaded at start-up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Start {
    /// How many keys.
    pub keys: u64,
    /// For a dump, a time by which its data had last changed. An AOF has none.
    pub changed_ms: Option<Millis>,
}

/// A [`Start`] that replicas may still dispute.
pub(crate) struct OpenStart {
    loaded: Start,
    position: Option<Position>,
    renewed: Millis,
}

/// What a replica does about a primary that has lost data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// It syncs all the same.
    Follow,
    /// It refuses a primary that came back empty.
    Keep,
    /// It also refuses one that came back with older data, and expects to be promoted.
    TakeOver,
}

impl Intent {
    const ALL: [Self; 3] = [Self::Follow, Self::Keep, Self::TakeOver];

    fn name(self) -> &'static str {
        match self {
            Self::Follow => "follow",
            Self::Keep => "keep",
            Self::TakeOver => "take-over",
        }
    }
}

/// The data that a full sync would cost a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holdings {
    /// How many keys.
    pub keys: u64,
    /// An offset by which they had last changed. The stream goes on with pings.
    pub changed_offset: Offset,
    /// When they last changed, if that is known.
    pub changed_ms: Option<Millis>,
    /// What the replica does if its primary lacks them.
    pub intent: Intent,
}

/// The value of `REPLCONF holds`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub(crate) holdings: Holdings,
    /// The stream that the data is from.
    pub(crate) id: Option<Id>,
    /// The replica has followed this address since it started, so its data is not from an old file.
    pub(crate) was_linked: bool,
    pub(crate) cold_start_ms: Option<Millis>,
}

impl Claim {
    /// Reads a claim. Fields after the known ones are left for later versions.
    #[must_use]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(text).ok()?.splitn(8, ',').collect();
        let [keys, id, offset, changed_ms, was_linked, intent, cold_start_ms, ..] = fields[..]
        else {
            return None;
        };
        let holdings = Holdings {
            keys: keys.parse().ok()?,
            changed_offset: offset.parse().ok()?,
            changed_ms: changed_ms.parse().ok(),
            intent: Intent::ALL.into_iter().find(|it| it.name() == intent)?,
        };
        Some(Self {
            holdings,
            id: Id::parse(id.as_bytes()),
            was_linked: was_linked.parse().ok()?,
            cold_start_ms: cold_start_ms.parse().ok(),
        })
    }

    /// Whether a cold start lies between this data and data whose last one was at `ours_ms`.
    fn is_across_cold_start(&self, ours_ms: Millis) -> bool {
        match (self.cold_start_ms.cmp(&Some(ours_ms)), self.holdings.changed_ms) {
            (Ordering::Equal, _) => false,
            (Ordering::Greater, _) => true,
            // A replica that continued without a full sync has not heard of the start.
            (Ordering::Less, Some(changed_ms)) => changed_ms < ours_ms,
            (Ordering::Less, None) => self.cold_start_ms.is_some(),
        }
    }

    fn last_change(&self) -> Option<Position> {
        self.id.map(|id| Position { id, offset: self.holdings.changed_offset })
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Holdings { keys, changed_offset, changed_ms, intent } = self.holdings;
        let id = self.id.map(|id| id.to_string()).unwrap_or_default();
        let [changed_ms, cold_start_ms] = [changed_ms, self.cold_start_ms]
            .map(|time| time.map(|ms| ms.to_string()).unwrap_or_default());
        let (was_linked, intent) = (self.was_linked, intent.name());
        write!(f, "{keys},{id},{changed_offset},{changed_ms},{was_linked},{intent},{cold_start_ms}")
    }
}

/// A primary's answer to a [`Claim`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Its data follows from the replica's.
    Intact,
    /// It lacks some of the replica's writes, or may, and the replica is to sync all the same.
    Behind,
    /// It lacks them, and the replica is to keep its data.
    Lost,
    /// It was promoted from the claimant's stream, which has taken more writes since.
    Branched,
    /// It cannot tell.
    Unknown,
}

impl Verdict {
    /// The status that carries it.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Intact => "INTACT",
            Self::Behind => "BEHIND",
            Self::Lost => "LOST",
            Self::Branched => "BRANCHED",
            Self::Unknown => "UNKNOWN",
        }
    }

    /// Reads a reply's line. Redis and Valkey answer with an error.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let name = line.strip_prefix(b"+")?;
        let all = [Self::Intact, Self::Behind, Self::Lost, Self::Branched, Self::Unknown];
        all.into_iter().find(|verdict| verdict.name().as_bytes() == name)
    }
}

impl OpenStart {
    fn judge(&self, claim: &Claim, keys_now: u64, is_across_cold_start: bool) -> Verdict {
        let Holdings { keys, changed_ms, intent, .. } = claim.holdings;
        let is_same_stream = self.position.is_some_and(|saved| Some(saved.id) == claim.id);
        let is_older = match self.loaded.changed_ms.zip(changed_ms) {
            Some((saved, held)) if saved == held => return Verdict::Intact,
            _ if is_same_stream => true,
            times => times.is_some_and(|(saved, held)| saved < held) && claim.was_linked,
        };
        let is_empty = self.loaded.keys == 0 && (claim.was_linked || keys_now < keys.div_ceil(2));
        let is_whole_aof = self.loaded.changed_ms.is_none() && self.loaded.keys >= keys;
        match intent {
            Intent::Keep | Intent::TakeOver if is_empty => Verdict::Lost,
            Intent::TakeOver if is_older => Verdict::Lost,
            _ if is_empty || is_older || is_across_cold_start => Verdict::Behind,
            Intent::Keep | Intent::TakeOver if is_whole_aof => Verdict::Intact,
            _ => Verdict::Unknown,
        }
    }
}

impl<K: Copy + Ord> Node<K> {
    /// The host has loaded its data. Call it once, after any [`restore`](Self::restore).
    pub fn started(&mut self, loaded: Start, now: Millis) {
        let position = self.history.branch.or(self.position());
        self.start = Some(OpenStart { loaded, position, renewed: now });
    }

    /// A client has emptied the server, so what it started with no longer matters.
    pub fn emptied_on_request(&mut self) {
        self.start = None;
    }

    /// Answers `REPLCONF holds`. The host has `keys_now` keys.
    pub fn judge(&mut self, claim: &Claim, keys_now: u64, now: Millis) -> Verdict {
        let is_ours = |change: Position| {
            self.history.includes(change) || self.former_ends().any(|end| end.includes(change))
        };
        if claim.last_change().is_some_and(is_ours) {
            return Verdict::Intact;
        }
        let has_branched = self.history.branch.is_some_and(|branch| Some(branch.id) == claim.id);
        let is_across_cold_start =
            self.cold_start_ms.is_some_and(|ours_ms| claim.is_across_cold_start(ours_ms));
        let start = match self.start.as_mut().filter(|_| self.upstream.is_none()) {
            Some(start) => start,
            None if has_branched => return Verdict::Branched,
            None if is_across_cold_start => return Verdict::Behind,
            None => return Verdict::Unknown,
        };
        let verdict = start.judge(claim, keys_now, is_across_cold_start);
        if verdict == Verdict::Lost {
            start.renewed = now;
            if claim.holdings.intent == Intent::TakeOver && self.yielded.replace(now).is_none() {
                tracing::warn!(
                    "A replica has data that this primary lost in its restart. No data is served \
                     here while that replica waits to take over"
                );
                self.actions.push_back(Action::YieldChanged);
            }
        }
        verdict
    }

    /// Whether this primary must serve no data, since a replica that has more waits to take over.
    #[must_use]
    pub fn is_yielding(&self) -> bool {
        self.yielded.is_some() && self.upstream.is_none()
    }

    pub(crate) fn tick_restart(&mut self, now: Millis) {
        let has_lapsed = |since: &mut Millis, period_ms| {
            *since = now.min(*since);
            now - *since > period_ms
        };
        self.start.take_if(|start| has_lapsed(&mut start.renewed, CLAIM_WINDOW_MS));
        if self.yielded.take_if(|since| has_lapsed(since, YIELD_MS)).is_some() {
            self.actions.push_back(Action::YieldChanged);
        }
    }
}
