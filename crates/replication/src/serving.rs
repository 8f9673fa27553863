//! The side of a node that replicas talk to.

use bytes::Bytes;

use crate::node::is_due;
use crate::{
    Action, Backlog, Contents, Framing, HEARTBEAT_MS, Id, Introduction, LinkState, Millis, Node,
    Offset, Order, Position, Replica, Stage, encode,
};

/// How a replica asks for the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRequest {
    /// `SYNC`.
    Legacy,
    /// `PSYNC ? -1`.
    Fresh,
    /// `PSYNC id offset`; `None` if those can name no position.
    Continue(Option<Position>),
    /// `PSYNC id offset FAILOVER`: our own primary asks us to take its place.
    TakeOver(Option<Position>),
}

impl SyncRequest {
    /// Reads the arguments of `PSYNC`, whose offset is that of the first byte wanted, counted from 1.
    #[must_use]
    pub fn psync(id: &[u8], next_byte: i64, is_failover: bool) -> Self {
        let offset = u64::try_from(next_byte).ok().and_then(|next| next.checked_sub(1));
        let position = Id::parse(id).zip(offset).map(|(id, offset)| Position { id, offset });
        match id {
            _ if is_failover => Self::TakeOver(position),
            [b'?', ..] => Self::Fresh,
            _ => Self::Continue(position),
        }
    }
}

/// Why a client cannot become a replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncRefusal {
    /// It asks a primary to take over.
    AlreadyPrimary,
    /// It asks us to take over a stream that is not ours.
    WrongId,
    /// It asks us to take over, and we lack some of its commands.
    Diverged,
    /// We are handing over to a replica.
    FailingOver,
    /// We are a replica whose own link is down.
    NoPrimaryLink,
    /// It wants part of the data, and cannot read a marked transfer.
    FilterNeedsMark,
}

impl<K: Copy + Ord> Node<K> {
    /// The replicas, in the order of their keys.
    pub fn replicas(&self) -> impl ExactSizeIterator<Item = (K, &Replica)> {
        self.replicas.iter().map(|(&key, replica)| (key, replica))
    }

    /// One replica.
    #[must_use]
    pub fn replica(&self, key: K) -> Option<&Replica> {
        self.replicas.get(&key)
    }

    /// The replicas that follow the stream and have not acknowledged all of it.
    pub fn lagging_replicas(&self) -> impl Iterator<Item = &Replica> {
        let lags =
            |it: &&Replica| it.is_online() && !it.is_legacy && it.acknowledged < self.offset();
        self.replicas.values().filter(lags)
    }

    /// Makes a client a replica. It is answered by actions.
    pub fn sync(
        &mut self,
        key: K,
        introduction: Introduction,
        request: SyncRequest,
        now: Millis,
    ) -> Result<(), SyncRefusal> {
        self.admit_sync(&introduction, request, now)?;
        let mut replica = Replica {
            introduction,
            stage: Stage::Waiting,
            acknowledged: 0,
            durable: None,
            has_diverged: false,
            heard: now,
            taken: None,
            is_legacy: request == SyncRequest::Legacy,
            asked: now,
            mark: None,
        };
        let name = replica.address();
        if let Some(from) = self.continuation(&replica, request) {
            tracing::info!(
                "Partial resynchronization request from {name} accepted: {} bytes to send",
                self.offset() - from
            );
            let reply = match replica.introduction.follows_branches {
                true => format!("+CONTINUE {}\r\n", self.history.current.id),
                false => "+CONTINUE\r\n".to_owned(),
            };
            self.actions.push_back(Action::Reply(key, reply.into()));
            (replica.stage, replica.taken) = (Stage::Streaming, Some(from));
            self.counters.partial_syncs += 1;
        } else {
            tracing::info!("Full resync requested by replica {name}");
            self.counters.full_syncs += 1;
            if self.backlog.is_none() && !replica.introduction.is_backup {
                self.change_id();
                self.backlog = Some(Backlog::starting_at(self.offset()));
            }
        }
        self.backlog_used = now;
        self.replicas.insert(key, replica);
        Ok(())
    }

    fn admit_sync(
        &mut self,
        introduction: &Introduction,
        request: SyncRequest,
        now: Millis,
    ) -> Result<(), SyncRefusal> {
        if let SyncRequest::TakeOver(position) = request {
            if self.upstream.is_none() {
                return Err(SyncRefusal::AlreadyPrimary);
            }
            if position.is_none_or(|position| position.id != self.history.current.id) {
                return Err(SyncRefusal::WrongId);
            }
            if self.has_diverged {
                return Err(SyncRefusal::Diverged);
            }
            self.promote(now);
        }
        if self.failover.is_some() {
            Err(SyncRefusal::FailingOver)
        } else if self.upstream.as_ref().is_some_and(|link| link.state() != LinkState::Up) {
            Err(SyncRefusal::NoPrimaryLink)
        } else if introduction.contents != Contents::Everything && !introduction.reads_marked {
            Err(SyncRefusal::FilterNeedsMark)
        } else {
            Ok(())
        }
    }

    /// The offset from which the backlog can serve this request.
    fn continuation(&mut self, replica: &Replica, request: SyncRequest) -> Option<Offset> {
        let (SyncRequest::Continue(position) | SyncRequest::TakeOver(position)) = request else {
            return None;
        };
        let cause = match (position.filter(|&it| self.history.includes(it)), &self.backlog) {
            (Some(position), Some(backlog)) if position.offset >= backlog.start() => {
                return Some(position.offset);
            }
            (Some(_), _) => "the backlog no longer reaches its offset; see repl-backlog-size",
            (None, _) => "its data comes from another history",
        };
        tracing::info!("Replica {} cannot continue: {cause}", replica.address());
        self.counters.refused_partial_syncs += 1;
        None
    }

    fn order_of(&self, replica: &Replica) -> Order {
        let Introduction { reader, contents, reads_marked, is_backup, .. } = replica.introduction;
        let is_marked =
            reads_marked && (self.settings.streams_snapshots || contents != Contents::Everything);
        let framing = if is_marked { Framing::Marked } else { Framing::Sized };
        Order { reader, contents, framing, is_backup }
    }

    /// The snapshot to begin now, if replicas have waited long enough for others to join them.
    #[must_use]
    pub fn snapshot_due(&self, now: Millis) -> Option<Order> {
        let waiting = || self.replicas.values().filter(|replica| replica.stage == Stage::Waiting);
        let first = waiting().min_by_key(|replica| replica.asked)?;
        let order = self.order_of(first);
        let is_due = order.framing == Framing::Sized
            || !(0..self.settings.gathering_ms).contains(&(now - first.asked))
            || self.settings.gathering_replicas.is_some_and(|enough| waiting().count() >= enough);
        is_due.then_some(order)
    }

    /// The replicas that are waiting for this snapshot.
    #[must_use]
    pub fn waiting_for(&self, order: Order) -> Vec<K> {
        let wants = |it: &Replica| it.stage == Stage::Waiting && self.order_of(it) == order;
        self.replicas().filter(|(_, replica)| wants(replica)).map(|(key, _)| key).collect()
    }

    /// The host has cut a snapshot at the present offset. Returns who gets it. The host sends them
    /// its bytes while they are [`Stage::Receiving`], and then reports [`snapshot_sent`](Self::snapshot_sent).
    pub fn snapshot_began(&mut self, order: Order, now: Millis) -> Vec<K> {
        let (keys, Position { id, offset }) = (self.waiting_for(order), self.history.current);
        for (&key, replica) in self.replicas.iter_mut().filter(|(key, _)| keys.contains(key)) {
            let mut reply = String::new();
            if !replica.is_legacy {
                reply += &format!("+FULLRESYNC {id} {offset}\r\n");
            }
            replica.stage = Stage::Preparing;
            if order.framing == Framing::Marked {
                reply += &format!("$EOF:{}\r\n", replica.mark.insert(Id::random(&mut self.rng)));
                replica.stage = Stage::Receiving;
            }
            (replica.taken, replica.heard) = ((!order.is_backup).then_some(offset), now);
            self.actions.push_back(Action::Reply(key, reply.into()));
        }
        keys
    }

    /// The snapshot of a replica that was [`Stage::Preparing`] is whole.
    pub fn snapshot_measured(&mut self, key: K, size: u64, now: Millis) {
        if let Some(replica) = self.replicas.get_mut(&key).filter(|it| it.stage == Stage::Preparing)
        {
            (replica.stage, replica.heard) = (Stage::Receiving, now);
            self.actions.push_back(Action::Reply(key, format!("${size}\r\n").into()));
        }
    }

    /// A replica has been sent the last byte of its snapshot.
    pub fn snapshot_sent(&mut self, key: K, now: Millis) {
        let Some(replica) = self.replicas.get_mut(&key) else { return };
        (replica.stage, replica.heard) = (Stage::Streaming, now);
        if let Some(mark) = replica.mark {
            replica.stage = Stage::Confirming;
            self.actions.push_back(Action::Reply(key, Bytes::copy_from_slice(mark.as_bytes())));
        }
        tracing::info!("Synchronization with replica {} succeeded", replica.address());
        if replica.introduction.is_backup {
            self.replicas.remove(&key);
            self.actions.push_back(Action::Close(key));
        }
    }

    /// Takes the next bytes of the stream for a replica. They may be sent once it is
    /// [`Stage::Streaming`]; a host takes them earlier only to keep them elsewhere.
    pub fn take_stream(&mut self, key: K) -> Option<Bytes> {
        let taken = self.replicas.get_mut(&key)?.taken.as_mut()?;
        let bytes = self.backlog.as_ref()?.read(*taken)?;
        *taken += bytes.len() as u64;
        Some(bytes)
    }

    /// How much [`take_stream`](Self::take_stream) has for a replica.
    #[must_use]
    pub fn untaken_bytes(&self, key: K) -> u64 {
        self.replica(key).and_then(|replica| replica.taken).map_or(0, |taken| self.offset() - taken)
    }

    /// `REPLCONF ACK offset [FACK durable]`.
    pub fn acknowledged(&mut self, key: K, offset: Offset, durable: Option<Offset>, now: Millis) {
        let Some(replica) = self.replicas.get_mut(&key) else { return };
        replica.acknowledged = replica.acknowledged.max(offset);
        replica.durable = replica.durable.max(durable);
        replica.heard = now;
        if replica.stage == Stage::Confirming {
            replica.stage = Stage::Streaming;
        }
        self.advance_failover(now);
    }

    /// `REPLCONF ACK ... DIVERGED 1`. Report it before the acknowledgement itself.
    pub fn replica_diverged(&mut self, key: K) {
        if let Some(replica) = self.replicas.get_mut(&key).filter(|it| !it.has_diverged) {
            tracing::warn!("Replica {} could not apply some commands", replica.address());
            replica.has_diverged = true;
        }
    }

    /// A replica has shown life without acknowledging: it takes its snapshot, or says that it is loading.
    pub fn heard_from(&mut self, key: K, now: Millis) {
        if let Some(replica) = self.replicas.get_mut(&key) {
            replica.heard = now;
        }
    }

    /// Asks every replica to acknowledge as soon as it has applied the stream so far.
    pub fn request_acknowledgements(&mut self) {
        self.write(&encode(&[b"REPLCONF", b"GETACK", b"*"]));
    }

    /// A replica's connection has closed.
    pub fn replica_left(&mut self, key: K) {
        if let Some(replica) = self.replicas.remove(&key) {
            tracing::info!("Connection with replica {} lost", replica.address());
        }
    }

    /// Gives up on a replica, and logs why.
    pub fn drop_replica(&mut self, key: K, cause: &str) {
        if let Some(replica) = self.replicas.remove(&key) {
            tracing::warn!("Disconnecting replica {}: {cause}", replica.address());
            self.actions.push_back(Action::Drop(key));
        }
    }

    /// Replicas learn of a new id or new data only by connecting again.
    pub(crate) fn drop_replicas(&mut self) {
        self.actions.extend(std::mem::take(&mut self.replicas).into_keys().map(Action::Drop));
    }

    pub(crate) fn tick_replicas(&mut self, now: Millis) {
        let is_heartbeat = is_due(&mut self.last_heartbeat, HEARTBEAT_MS, now);
        let mut silent = Vec::new();
        for (&key, replica) in &mut self.replicas {
            replica.heard = replica.heard.min(now);
            match replica.stage {
                Stage::Waiting | Stage::Preparing if is_heartbeat => {
                    self.actions.push_back(Action::Reply(key, Bytes::from_static(b"\n")));
                }
                Stage::Waiting | Stage::Preparing => {}
                Stage::Streaming if replica.is_legacy => {}
                _ if now - replica.heard > self.settings.timeout_ms => silent.push(key),
                _ => {}
            }
        }
        for key in silent {
            self.drop_replica(key, "it has been silent for repl-timeout seconds");
        }
    }
}
