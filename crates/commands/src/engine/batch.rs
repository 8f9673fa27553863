//! Looking ahead at a batch of requests, so that their cache misses overlap.

use ruddle_keyspace::Probe;

use super::Engine;
use crate::ClientId;
use crate::table::Listed;

/// A request on its way to [`Engine::process_command`].
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub(super) client: ClientId,
    pub(super) words: &'a [&'a [u8]],
    pub(super) command: Option<Listed>,
    pub(super) probe: Option<Probe>,
}

impl<'a> Request<'a> {
    /// About as many requests as are worth preparing together: enough to hide the wait for memory,
    /// and few enough that what was fetched is still in the first-level cache when it is used.
    pub const WINDOW: usize = 32;

    /// `words` must not be empty.
    #[inline]
    #[must_use]
    pub fn new(client: ClientId, words: &'a [&'a [u8]]) -> Self {
        Self { client, words, command: None, probe: None }
    }

    /// Who sent it.
    #[inline]
    #[must_use]
    pub fn client(&self) -> ClientId {
        self.client
    }

    #[inline]
    pub(super) fn first_key(&self) -> Option<&'a [u8]> {
        let position = usize::from(self.command?.first_key);
        self.words.get(position).copied().filter(|_| position != 0)
    }

    #[inline]
    fn member(&self) -> Option<&'a [u8]> {
        self.words.get(self.command?.member?).copied()
    }
}

impl Engine {
    /// Looks up the commands of a window of requests, starts loading their keys, and reads the clock.
    /// It runs nothing, so a prepared request may be left unprocessed.
    pub fn prepare(&mut self, requests: &mut [Request<'_>]) {
        if self.cluster.is_some() {
            self.probe_keys_by_slot(requests);
        } else {
            self.probe_keys(requests);
        }
        requests.iter().flat_map(|it| &it.probe).for_each(|it| self.db.prefetch_bucket_of(it));
        if requests.len() > 1 {
            self.prefetch_entries(requests);
        }
        self.read_clock();
    }

    #[inline]
    fn probe_keys(&self, requests: &mut [Request<'_>]) {
        let mut sender = (self.caller, self.db.selected());
        for request in requests.iter_mut() {
            request.command = self.table.lookup(request.words);
            let Some(position @ 1..) =
                request.command.map(|command| usize::from(command.first_key))
            else {
                continue;
            };
            if request.client != sender.0
                && let Some(client) = self.clients.get(request.client)
            {
                sender = (client.id, client.db);
            }
            request.probe = request.words.get(position).map(|key| self.db.probe(sender.1, key));
        }
    }

    /// With a dict for each slot, one more miss lies on the way to a bucket.
    #[inline(never)]
    fn probe_keys_by_slot(&self, requests: &mut [Request<'_>]) {
        for request in requests.iter_mut() {
            request.command = self.table.lookup(request.words);
            request.probe = request.first_key().map(|key| self.db.prefetch_dict(key));
        }
        for request in requests.iter_mut() {
            if let (Some(key), Some(probe)) = (request.first_key(), &mut request.probe) {
                self.db.finish_probe(probe, key);
            }
        }
    }

    fn prefetch_entries(&self, requests: &mut [Request<'_>]) {
        let mut has_members = false;
        for request in requests.iter_mut() {
            request.probe.iter_mut().for_each(|probe| self.db.prefetch_entry(probe));
            has_members |= request.member().is_some();
        }
        requests
            .iter()
            .flat_map(|request| &request.probe)
            .for_each(|probe| self.db.prefetch_chained(probe));
        if has_members {
            self.db.prefetch_members(requests.iter().filter_map(|request| {
                Some((
                    request.probe?,
                    *request.words.get(usize::from(request.command?.first_key))?,
                    request.member()?,
                ))
            }));
        }
    }
}
