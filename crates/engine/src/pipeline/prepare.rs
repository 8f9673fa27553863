//! Looking ahead at a window of requests, so that their cache misses overlap.

use ruddle_datatypes::dict::Lookahead;
use ruddle_dispatch::Listed;
use ruddle_keyspace::{DbIndex, Slot};

use crate::{ClientId, Engine};

/// A request on its way to [`Engine::process_commands`].
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) client: ClientId,
    pub(super) argv: &'a [&'a [u8]],
    pub(super) command: Option<Listed>,
    /// In a cluster, that of the first key.
    pub(super) slot: Option<Slot>,
}

impl<'a> Request<'a> {
    /// About as many requests as are worth preparing together: enough to hide the wait for memory,
    /// and few enough that what was fetched is still in the first-level cache when it is used.
    pub const WINDOW: usize = 32;

    /// `argv` must not be empty.
    #[inline]
    #[must_use]
    pub fn new(client: ClientId, argv: &'a [&'a [u8]]) -> Self {
        Self { client, argv, command: None, slot: None }
    }

    /// Who sent it.
    #[inline]
    #[must_use]
    pub fn client(&self) -> ClientId {
        self.client
    }

    /// Its command, once it is prepared.
    pub(crate) fn command(&self) -> Option<Listed> {
        self.command
    }

    #[inline]
    pub(super) fn first_key(&self) -> Option<&'a [u8]> {
        let position = usize::from(self.command?.first_key);
        self.argv.get(position).copied().filter(|_| position != 0)
    }

    #[inline]
    fn prefetches_value(&self) -> bool {
        self.command.is_some_and(|command| command.prefetches_value)
    }

    #[inline]
    fn member(&self) -> Option<&'a [u8]> {
        self.argv.get(self.command?.member?).copied()
    }
}

impl Engine {
    /// Looks up the commands of a window of requests, starts loading their keys, and reads the clock.
    /// It runs nothing, so a prepared request may be left unprocessed.
    pub fn prepare(&mut self, requests: &mut [Request<'_>]) {
        for window in requests.chunks_mut(self.window_len()) {
            self.prepare_window(window);
            self.stats.count_prefetch(window.len());
        }
        self.read_clock();
    }

    /// How many requests to [`prepare`](Self::prepare) together: `lookahead`, up to [`Request::WINDOW`].
    #[inline]
    #[must_use]
    pub fn window_len(&self) -> usize {
        (self.config.network.lookahead as usize).clamp(1, Request::WINDOW)
    }

    fn prepare_window(&self, requests: &mut [Request<'_>]) {
        let mut keys = [Lookahead::default(); Request::WINDOW];
        let (mut lookup, mut has_values) = (self.table.lookups(), false);
        for request in requests.iter_mut() {
            request.command = lookup(request.argv);
            has_values |= request.prefetches_value();
        }
        if self.cluster.is_some() {
            self.find_by_slot(requests, &mut keys);
        } else {
            self.find_by_database(requests, &mut keys);
        }
        Lookahead::load(&mut keys[..requests.len()]);
        if has_values && requests.len() > 1 {
            self.prefetch_values(requests);
        }
    }

    #[inline(never)]
    fn find_by_database<'a>(&'a self, requests: &[Request<'_>], keys: &mut [Lookahead<'a>]) {
        let (mut sender, mut dict) = (self.caller, &self.db.current().shards()[0]);
        for (request, lookahead) in requests.iter().zip(keys) {
            if request.client.slot() != sender.slot() {
                sender = request.client;
                self.clients.prefetch(sender);
                dict = &self.db.database(self.database_of(sender)).shards()[0];
            }
            if let Some(key) = request.first_key() {
                *lookahead = dict.lookahead(key);
            }
        }
    }

    /// With a dict for each slot, one more miss lies on the way to a bucket.
    #[inline(never)]
    fn find_by_slot<'a>(&'a self, requests: &mut [Request<'_>], keys: &mut [Lookahead<'a>]) {
        let database = self.db.current();
        for request in requests.iter_mut() {
            request.slot = request.first_key().map(Slot::of);
        }
        // Only prefetches that are close together overlap, so these have a loop of their own.
        for slot in requests.iter().filter_map(|request| request.slot) {
            database.slot(slot).prefetch_self();
        }
        for (request, lookahead) in requests.iter().zip(keys) {
            if let (Some(slot), Some(key)) = (request.slot, request.first_key()) {
                *lookahead = database.slot(slot).lookahead(key);
            }
        }
    }

    #[inline(never)]
    fn prefetch_values(&self, requests: &[Request<'_>]) {
        self.db.prefetch_values(requests.iter().filter_map(|request| {
            let key = request.first_key().filter(|_| request.prefetches_value())?;
            Some((self.database_of(request.client), key, request.member().unwrap_or_default()))
        }));
    }

    /// The database that a sender has selected now.
    #[inline]
    fn database_of(&self, sender: ClientId) -> DbIndex {
        self.clients.get(sender).map(|client| client.db).unwrap_or_default()
    }
}
