//! A session cache whose entries expire. rustls's own only has a size.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::server::{ServerSessionMemoryCache, StoresServerSessions};

/// Stores each session followed by the time at which it was made.
#[derive(Debug)]
pub(super) struct ExpiringSessions {
    sessions: Arc<ServerSessionMemoryCache>,
    lifetime: Duration,
    epoch: Instant,
}

impl ExpiringSessions {
    pub(super) fn new(capacity: usize, lifetime: Duration) -> Self {
        // The cache reserves its room up front, so "no limit" (0) needs one too.
        const LARGEST: usize = 1 << 20;

        let capacity = if capacity == 0 { LARGEST } else { capacity.min(LARGEST) };
        Self { sessions: ServerSessionMemoryCache::new(capacity), lifetime, epoch: Instant::now() }
    }

    fn if_fresh(&self, stored: Vec<u8>) -> Option<Vec<u8>> {
        let (session, made_ms) = stored.split_last_chunk()?;
        let made = self.epoch + Duration::from_millis(u64::from_le_bytes(*made_ms));
        (made.elapsed() < self.lifetime).then(|| session.to_vec())
    }
}

impl StoresServerSessions for ExpiringSessions {
    fn put(&self, key: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend((self.epoch.elapsed().as_millis() as u64).to_le_bytes());
        self.sessions.put(key, session)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(self.sessions.get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(self.sessions.take(key)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_is_resumed_only_within_its_lifetime() {
        for (lifetime, expected) in [(Duration::MAX, Some(vec![2])), (Duration::ZERO, None)] {
            let sessions = ExpiringSessions::new(8, lifetime);
            sessions.put(vec![1], vec![2]);
            assert_eq!(sessions.take(&[1]), expected);
        }
    }
}
