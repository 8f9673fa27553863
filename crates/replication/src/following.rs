//! The side of a node that talks to a primary.

use std::mem;

use bytes::Bytes;

use crate::node::is_due;
use crate::transfer::Transfer;
use crate::upstream::{Asked, Phase, Refusal};
use crate::{
    Action, Address, Claim, FailoverState, HEARTBEAT_MS, Holdings, Id, Intent, LinkState, Millis,
    Node, Offset, Origin, Position, Upstream, Verdict, encode,
};

/// No line of a handshake comes near this.
const MAX_LINE_BYTES: usize = 4096;

/// Valkey sends hash fields' deadlines only to a replica that claims a version which has them.
const VALKEY_VERSION: &[u8] = b"9.0.0";

/// A replica that has been away for longer cannot tell a primary's loss from its later deletions.
const RECENT_LINK_MS: Millis = 300_000;

const DATA_LOST: &str = "it has restarted without data that this replica has, so the replica keeps \
    its own. REPLICAOF NO ONE promotes it; REPLICAOF with the primary's address syncs all the same";

/// Why a link is given up, for the log.
type Fault = String;

impl<K: Copy + Ord> Node<K> {
    /// Becomes a replica, as `REPLICAOF` asks. The data stays until the primary's is whole.
    pub fn follow(&mut self, address: Address, now: Millis) {
        let was_primary = self.upstream.as_ref().is_none_or(|it| it.is_requested && it.was_primary);
        self.set_upstream(Upstream { was_primary, ..Upstream::new(address, true) }, now);
    }

    /// Becomes a replica at start-up, because the settings say so.
    pub fn resume_following(&mut self, address: Address, now: Millis) {
        self.set_upstream(Upstream::new(address, false), now);
    }

    fn set_upstream(&mut self, upstream: Upstream, now: Millis) {
        self.hang_up(now);
        self.upstream = Some(upstream);
        self.actions.push_back(Action::RoleChanged);
        self.dial(now);
    }

    /// `REPLICAOF` has named the present primary. A replica that has diverged, refuses it or has backed
    /// off syncs now. Returns `false` if there is nothing to do.
    pub fn resync(&mut self, now: Millis) -> bool {
        let Some(upstream) = &mut self.upstream else { return false };
        let is_stuck = match upstream.state() {
            LinkState::Up => self.has_diverged,
            LinkState::Syncing => false,
            _ => upstream.is_refused() || upstream.failed_syncs.is_some(),
        };
        if is_stuck {
            upstream.accepts_loss |= upstream.refusal.take().is_some();
            upstream.failed_syncs = None;
            self.hang_up(now);
            self.dial(now);
        }
        is_stuck
    }

    /// What made full syncs fail may have been mended, so the next is not put off.
    pub fn end_backoff(&mut self) {
        if let Some(upstream) = &mut self.upstream {
            upstream.failed_syncs = None;
        }
    }

    /// The data lacks a command of the stream. The primary is told, and the next sync is a full one.
    pub fn diverged(&mut self) {
        self.has_diverged = self.upstream.is_some();
    }

    /// Whether this replica lacks commands of its primary's, until a full sync or its promotion.
    #[must_use]
    pub fn has_diverged(&self) -> bool {
        self.has_diverged
    }

    /// Stays a replica, but hangs up and dials no more: some other server is at the primary's address.
    pub fn suspend(&mut self, now: Millis) {
        self.hang_up(now);
        if let Some(upstream) = &mut self.upstream {
            upstream.is_suspended = true;
        }
    }

    /// Becomes a primary. The former primary's other replicas can continue from here.
    pub fn promote(&mut self, now: Millis) {
        self.hang_up(now);
        if self.upstream.take().is_some() {
            self.history.branch_to(Id::random(&mut self.rng));
            (self.backlog_used, self.has_diverged) = (now, false);
            self.drop_replicas();
            self.actions.push_back(Action::RoleChanged);
            tracing::info!("MASTER MODE enabled, with replication id {}", self.history.current.id);
        }
    }

    /// The link has reached the primary. `holdings` is the data to guard against one that has lost it.
    pub fn connected(&mut self, holdings: Option<Holdings>, now: Millis) {
        if let Some(upstream @ Upstream { phase: Phase::Connecting, .. }) = &mut self.upstream {
            upstream.holdings = match holdings {
                _ if upstream.is_requested && !upstream.was_primary => None,
                Some(held) if upstream.is_requested || upstream.accepts_loss => {
                    Some(Holdings { intent: Intent::Follow, ..held })
                }
                held => held,
            };
            upstream.refusal = upstream.refusal.filter(|_| upstream.may_refuse());
            upstream.verdict = None;
            (upstream.phase, upstream.heard) = (Phase::Handshake([Asked::Ping].into()), now);
            self.send(&[b"PING"]);
        }
    }

    /// The link has closed, or the host gives it up, as when a snapshot will not load.
    pub fn closed(&mut self, cause: &str, now: Millis) {
        let Some(upstream) = self.upstream.as_mut().filter(|it| it.state() != LinkState::Down)
        else {
            return;
        };
        let address = &upstream.address;
        match upstream.state() {
            LinkState::Up => tracing::warn!("Connection with master lost ({address}): {cause}"),
            _ => tracing::warn!("Cannot sync with master {address}: {cause}"),
        }
        if upstream.state() == LinkState::Syncing {
            let count = upstream.failed_syncs.map_or(0, |(count, _)| count);
            upstream.failed_syncs = Some((count.saturating_add(1), now));
        }
        upstream.last_error = Some(cause.to_owned());
        // A link that has just come up and fails again must not make a busy loop.
        let dials_at_once = upstream.state() == LinkState::Up && upstream.attempts < 3;
        self.hang_up(now);
        if dials_at_once {
            self.dial(now);
        }
    }

    /// Bytes have come from the primary.
    pub fn received(&mut self, input: Bytes, now: Millis) {
        if let Err(fault) = self.read(input, now) {
            self.closed(&fault, now);
        }
    }

    /// The host has given up its data for the snapshot, which is now its only copy. Even if the link
    /// closes, it must go on and report [`loaded`](Self::loaded) or [`not_loaded`](Self::not_loaded),
    /// and until then no primary is dialled.
    pub fn flushed(&mut self) {
        if let Some(upstream) = &mut self.upstream
            && let Phase::Loading(position) = upstream.phase
        {
            (self.loading, upstream.is_requested) = (Some(position), false);
        }
        self.forget_history();
    }

    /// The snapshot cannot be loaded.
    pub fn not_loaded(&mut self, cause: &str, now: Millis) {
        self.loading = None;
        match self.upstream.as_ref().map(Upstream::state) {
            Some(LinkState::Syncing) => self.closed(cause, now),
            _ => tracing::warn!("Cannot sync with master: {cause}"),
        }
    }

    /// Whether the host may [`refuse_snapshot`](Self::refuse_snapshot).
    #[must_use]
    pub fn may_refuse_snapshot(&self, now: Millis) -> bool {
        let is_recent = |lost: Millis| now - lost <= RECENT_LINK_MS;
        self.upstream
            .as_ref()
            .is_some_and(|it| it.may_refuse() && it.changed.is_some_and(is_recent))
    }

    /// The snapshot of a primary that has [restarted](Origin::Restarted) shows that it lost the data.
    pub fn refuse_snapshot(&mut self, now: Millis) {
        if let Some(upstream) = &mut self.upstream
            && let Phase::Loading(position) = upstream.phase
        {
            upstream.refuse(Refusal::Seen(position.id));
            self.closed(DATA_LOST, now);
        }
    }

    /// The snapshot has replaced the data.
    pub fn loaded(&mut self, now: Millis) {
        let flushed_for = self.loading.take();
        let Some(upstream) = &mut self.upstream else { return };
        let Phase::Loading(position) = upstream.phase else {
            return flushed_for.into_iter().for_each(|position| self.start_history(position));
        };
        upstream.durable = None;
        let stream = mem::take(&mut upstream.unread);
        tracing::info!("MASTER <-> REPLICA sync: Finished with success");
        self.start_history(position);
        self.come_up(now);
        self.received(stream.into(), now);
    }

    /// These bytes of the stream have been applied. They pass to our own replicas as they are.
    pub fn applied(&mut self, commands: &[u8]) {
        self.extend(commands);
    }

    /// As [`applied`](Self::applied), keeping large arguments by reference.
    pub fn applied_shared(&mut self, commands: &ruddle_resp::Writer) {
        self.extend_with(|backlog| backlog.append_shared(commands));
    }

    /// Says how much of the stream is on disk, for the next acknowledgement; `None` without an AOF.
    pub fn set_durable(&mut self, durable: Option<Offset>) {
        if let Some(upstream) = &mut self.upstream {
            upstream.durable = durable;
        }
    }

    /// Tells the primary our offset.
    pub fn acknowledge(&mut self) {
        let Some(Upstream { phase: Phase::Up, durable, .. }) = self.upstream else { return };
        let (offset, durable) = (self.offset().to_string(), durable.map(|it| it.to_string()));
        let mut words = vec![&b"REPLCONF"[..], b"ACK", offset.as_bytes()];
        words.extend(durable.iter().flat_map(|durable| [&b"FACK"[..], durable.as_bytes()]));
        if self.has_diverged {
            words.extend([&b"DIVERGED"[..], b"1"]);
        }
        self.send(&words);
    }

    /// The host is not reading the link just now, so its silence means nothing.
    pub fn excuse_silence(&mut self, now: Millis) {
        if let Some(upstream) = &mut self.upstream {
            upstream.heard = now;
        }
    }

    pub(crate) fn tick_upstream(&mut self, now: Millis) {
        let Some(upstream) = &mut self.upstream else { return };
        // A clock that went back must not keep a dead link until it has caught up.
        upstream.heard = upstream.heard.min(now);
        let is_silent = now - upstream.heard > self.settings.timeout_ms;
        let is_heartbeat = is_due(&mut upstream.last_heartbeat, HEARTBEAT_MS, now);
        match upstream.phase {
            Phase::Down if upstream.backoff_ms(now) > 0 => {}
            Phase::Down if is_due(&mut upstream.dialled, HEARTBEAT_MS, now) => self.dial(now),
            Phase::Down => {}
            // A primary that has sent everything gives up on a replica that loads in silence.
            Phase::Loading(_) if is_heartbeat => {
                self.actions.push_back(Action::Send(Bytes::from_static(b"\n")));
            }
            Phase::Loading(_) => {}
            _ if is_silent => self.closed("it has been silent for repl-timeout seconds", now),
            Phase::Up if is_heartbeat => {
                upstream.attempts = upstream.attempts.min(1);
                self.acknowledge();
            }
            _ => {}
        }
    }

    fn dial(&mut self, now: Millis) {
        let may_dial = |it: &&mut Upstream| !it.is_suspended && self.loading.is_none();
        let Some(upstream) = self.upstream.as_mut().filter(may_dial) else { return };
        tracing::info!("Connecting to MASTER {}", upstream.address);
        (upstream.phase, upstream.dialled, upstream.heard) = (Phase::Connecting, now, now);
        upstream.attempts += 1;
        upstream.total_attempts += 1;
        self.actions.push_back(Action::Dial(upstream.address.clone()));
    }

    fn hang_up(&mut self, now: Millis) {
        let Some(upstream) = &mut self.upstream else { return };
        match mem::replace(&mut upstream.phase, Phase::Down) {
            Phase::Down => return,
            Phase::Up => upstream.changed = Some(now),
            _ => {}
        }
        upstream.unread.clear();
        self.actions.push_back(Action::HangUp);
    }

    fn come_up(&mut self, now: Millis) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.outages_ms += upstream.changed.replace(now).map_or(0, |down| (now - down).max(0));
        (upstream.phase, upstream.is_requested, upstream.last_heartbeat) = (Phase::Up, false, now);
        (upstream.last_error, upstream.failed_syncs) = (None, None);
        (upstream.refusal, upstream.has_refused, upstream.accepts_loss) = (None, false, false);
        (self.start, self.yielded) = (None, None);
        self.actions.push_back(Action::Online);
        self.acknowledge();
    }

    fn send(&mut self, words: &[&[u8]]) {
        self.actions.push_back(Action::Send(encode(words)));
    }

    fn read(&mut self, mut input: Bytes, now: Millis) -> Result<(), Fault> {
        while let Some(upstream) = &mut self.upstream {
            upstream.heard = now;
            match &mut upstream.phase {
                Phase::Receiving(position, transfer) => {
                    let (snapshot, rest) = transfer.split(input);
                    self.actions.extend((!snapshot.is_empty()).then_some(Action::Load(snapshot)));
                    let Some(rest) = rest else { break };
                    (upstream.phase, input) = (Phase::Loading(*position), rest);
                    self.actions.push_back(Action::EndLoad);
                }
                _ if input.is_empty() => break,
                Phase::Down | Phase::Connecting => break,
                Phase::Loading(_) => upstream.unread.extend_from_slice(&mem::take(&mut input)),
                Phase::Up => self.actions.push_back(Action::Apply(mem::take(&mut input))),
                Phase::Handshake(_) | Phase::Announced(_) => {
                    let end = memchr::memchr(b'\n', &input).map_or(input.len(), |at| at + 1);
                    upstream.unread.extend_from_slice(&input.split_to(end));
                    if upstream.unread.len() > MAX_LINE_BYTES {
                        return Err("it does not speak Redis's protocol".into());
                    }
                    if upstream.unread.ends_with(b"\n") {
                        let line = mem::take(&mut upstream.unread);
                        self.read_line(line.trim_ascii_end(), now)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn read_line(&mut self, line: &[u8], now: Millis) -> Result<(), Fault> {
        let Some(upstream) = self.upstream.as_mut().filter(|_| !line.is_empty()) else {
            return Ok(());
        };
        let refusal = |what: &str| Err(format!("it answers {what} with '{}'", line.escape_ascii()));
        let asked = match &mut upstream.phase {
            Phase::Handshake(asked) => asked.pop_front(),
            &mut Phase::Announced(position) => {
                upstream.refusal.take_if(|it| *it != Refusal::Seen(position.id));
                if upstream.is_refused() {
                    return Err(DATA_LOST.into());
                }
                let Some(transfer) = Transfer::announced_by(line) else { return refusal("PSYNC") };
                let origin = match (&self.backlog, upstream.verdict) {
                    (_, Some(Verdict::Intact)) if !upstream.has_refused => Origin::Related,
                    (_, Some(Verdict::Branched)) if upstream.is_requested => Origin::Branched,
                    _ if upstream.is_requested => Origin::Requested,
                    (Some(_), _) if self.history.knows(position.id) => Origin::Related,
                    (_, Some(Verdict::Behind)) => Origin::Behind,
                    (Some(_), None) if position.offset <= self.history.current.offset => {
                        let may_be_whole = position.offset == 0 && !upstream.has_refused;
                        Origin::Restarted { may_be_whole }
                    }
                    _ if upstream.has_refused => Origin::Behind,
                    (Some(_), _) => Origin::Unrelated,
                    (None, _) => Origin::Unknown,
                };
                self.actions.push_back(Action::BeginLoad { size: transfer.size(), origin });
                upstream.phase = Phase::Receiving(position, transfer);
                return Ok(());
            }
            _ => None,
        };
        let signs_of_life = [&b"+"[..], b"-NOAUTH", b"-NOPERM", b"-DATALOST"];
        let is_alive = signs_of_life.iter().any(|sign| line.starts_with(sign));
        match asked {
            Some(Asked::Ping) if is_alive => self.introduce(),
            Some(Asked::Ping) => return refusal("PING"),
            Some(Asked::Auth) if !line.starts_with(b"+") => return refusal("AUTH"),
            Some(Asked::Claim) => {
                upstream.verdict = Verdict::parse(line);
                if upstream.verdict == Some(Verdict::Lost) && upstream.may_refuse() {
                    upstream.refuse(Refusal::Told);
                    return Err(DATA_LOST.into());
                }
            }
            Some(Asked::Psync) if !self.read_offer(line, now) => {
                let refusal = refusal("PSYNC");
                if self.failover_state() == FailoverState::HandingOver {
                    self.abort_failover("the target has refused to take over", now);
                }
                return refusal;
            }
            Some(Asked::Psync) => self.end_failover(),
            _ => {}
        }
        self.ask_for_stream();
        Ok(())
    }

    fn ask(&mut self, what: Asked, words: &[&[u8]]) {
        if let Some(Upstream { phase: Phase::Handshake(asked), .. }) = &mut self.upstream {
            asked.push_back(what);
            self.send(words);
        }
    }

    fn introduce(&mut self) {
        let settings = self.settings.clone();
        if let Some(credentials) = &settings.credentials {
            let user = credentials.user.as_deref().map(str::as_bytes);
            let words = [Some(&b"AUTH"[..]), user, Some(&credentials.password)];
            self.ask(Asked::Auth, &words.into_iter().flatten().collect::<Vec<_>>());
        }
        let port = settings.announced_port.to_string();
        self.ask(Asked::Option, &[b"REPLCONF", b"listening-port", port.as_bytes()]);
        if let Some(host) = &settings.announced_host {
            self.ask(Asked::Option, &[b"REPLCONF", b"ip-address", host.as_bytes()]);
        }
        self.ask(
            Asked::Option,
            &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2", b"capa", b"ruddle"],
        );
        self.ask(Asked::Option, &[b"REPLCONF", b"version", VALKEY_VERSION]);
        if let Some(Upstream { holdings: Some(holdings), changed, is_requested, .. }) =
            self.upstream
        {
            // A successor knows the stream that a restarted primary loaded, but not its new one.
            let loaded = self
                .history
                .branch
                .filter(|it| is_requested && holdings.changed_offset <= it.offset);
            let id = loaded.or(self.position()).map(|position| position.id);
            let (was_linked, cold_start_ms) = (changed.is_some(), self.cold_start_ms);
            let claim = Claim { holdings, id, was_linked, cold_start_ms }.to_string();
            self.ask(Asked::Claim, &[b"REPLCONF", b"holds", claim.as_bytes()]);
        }
    }

    /// Sends `PSYNC` once all else is answered: Redis refuses it while it has replies to send.
    fn ask_for_stream(&mut self) {
        if !matches!(&self.upstream, Some(Upstream { phase: Phase::Handshake(asked), .. }) if asked.is_empty())
        {
            return;
        }
        let (id, next_byte) = match self.position().filter(|_| !self.has_diverged) {
            Some(Position { id, offset }) => (id.to_string(), (offset + 1).to_string()),
            None => ("?".to_owned(), "-1".to_owned()),
        };
        let mut words = vec![&b"PSYNC"[..], id.as_bytes(), next_byte.as_bytes()];
        if self.failover_state() == FailoverState::HandingOver {
            words.push(b"FAILOVER");
        }
        self.ask(Asked::Psync, &words);
    }

    /// Acts on the reply to `PSYNC`. Returns `false` if it is no offer.
    fn read_offer(&mut self, line: &[u8], now: Millis) -> bool {
        let Some(upstream) = &mut self.upstream else { return false };
        match line.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+FULLRESYNC", id, offset] => {
                let Some(position) = Position::parse(id, offset) else { return false };
                tracing::info!("Full resync from master: {}:{}", position.id, position.offset);
                upstream.phase = Phase::Announced(position);
            }
            [b"+CONTINUE", ref id @ ..] if self.backlog.is_some() => {
                tracing::info!("Successful partial resynchronization with master");
                let id = id.first().and_then(|id| Id::parse(id));
                if let Some(id) = id.filter(|&id| id != self.history.current.id) {
                    self.history.branch_to(id);
                    self.drop_replicas();
                }
                self.come_up(now);
            }
            _ => return false,
        }
        true
    }
}
