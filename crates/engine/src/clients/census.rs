//! The sums over all clients that INFO and MEMORY report.

use std::cell::RefCell;
use std::rc::Rc;

use ruddle_keyspace::UnixMs;

use super::ClientKind;
use crate::Engine;

/// A client is active for this long after it has sent or been sent anything.
const ACTIVE_MS: i64 = 512;

/// From this many clients a census is used again, for this long or until one comes or goes.
const MANY_CLIENTS: usize = 32;
const KEPT_MS: i64 = 100;

#[derive(Default)]
pub(crate) struct Census {
    /// Replicas aside.
    pub(super) connected: usize,
    pub(super) active: usize,
    pub(super) by_thread: Vec<usize>,
    pub(crate) replica_bytes: usize,
    pub(crate) normal_bytes: usize,
    /// The part of `normal_bytes` that is references to values and messages.
    pub(crate) shared_bytes: usize,
}

/// What must be the same for a census to be used again.
#[derive(PartialEq, Eq)]
struct Stamp {
    period: UnixMs,
    clients: usize,
    last_number: u64,
    replicas: usize,
}

#[derive(Default)]
pub(super) struct KeptCensus(RefCell<Option<(Stamp, Rc<Census>)>>);

impl Engine {
    /// The counts of connections are exact. With many clients, the rest may be a moment old.
    pub(crate) fn client_census(&self) -> Rc<Census> {
        let stamp = Stamp {
            period: self.now() / KEPT_MS,
            clients: self.clients.len(),
            last_number: self.clients.last_number,
            replicas: self.replication.readers().len(),
        };
        match &mut *self.clients.census.0.borrow_mut() {
            Some((kept, census)) if *kept == stamp && stamp.clients >= MANY_CLIENTS => {
                Rc::clone(census)
            }
            kept => Rc::clone(&kept.insert((stamp, Rc::new(self.take_census()))).1),
        }
    }

    fn take_census(&self) -> Census {
        let by_thread = vec![0; self.config.network.io_threads];
        let mut census = Census { by_thread, ..Census::default() };
        for client in self.clients.iter() {
            if client.kind() == Some(ClientKind::Replica) {
                census.replica_bytes += client.heap_bytes();
            } else {
                census.connected += usize::from(client.kind().is_some());
                census.normal_bytes += client.heap_bytes();
                census.shared_bytes += client.shared_output_bytes();
            }
            if client.kind().is_some() {
                census.active += usize::from(self.now() - client.last_active < ACTIVE_MS);
                census.by_thread[usize::from(client.peer.io_thread)] += 1;
            }
        }
        census
    }
}
