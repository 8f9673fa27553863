//! `tls-auto-reload-interval`: loading certificates again once their files have changed.
//!
//! Files are compared by content, since a mounted secret changes by the swap of a link, and may keep
//! its size and time. Each check runs on a thread of its own, so a slow disk delays no client.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ruddle_net::{TlsContext, TlsOptions};

/// A hash of the contents of all files that some options name.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Fingerprint(u64);

impl Fingerprint {
    fn of(options: &TlsOptions) -> Self {
        let identities = [&options.identity].into_iter().chain(&options.client_identity);
        let mut files: Vec<PathBuf> =
            identities.flat_map(|it| [it.certificate_file.clone(), it.key_file.clone()]).collect();
        files.extend(options.authority_file.clone());
        let entries = options.authority_dir.iter().flat_map(fs::read_dir).flatten().flatten();
        files.extend(entries.map(|entry| entry.path()).filter(|path| path.is_file()));
        files.sort();
        let mut hasher = DefaultHasher::new();
        files.iter().for_each(|file| fs::read(file).ok().hash(&mut hasher));
        Self(hasher.finish())
    }
}

/// What a check has found in files that have changed.
type Change = (Fingerprint, Result<TlsContext, String>);

pub(crate) struct Reloader {
    options: TlsOptions,
    interval: Duration,
    last_check: Instant,
    /// Of the files that are in force.
    loaded: Fingerprint,
    /// Of the files that could not be used, so that the log says so once.
    refused: Option<Fingerprint>,
    check: Option<JoinHandle<Option<Change>>>,
}

impl Reloader {
    pub(crate) fn new(options: TlsOptions, interval: Duration) -> Self {
        let loaded = Fingerprint::of(&options);
        Self { options, interval, last_check: Instant::now(), loaded, refused: None, check: None }
    }

    /// Starts a check if one is due, and returns the new certificates that the last one has loaded.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<TlsContext> {
        if self.check.is_none() && now.duration_since(self.last_check) >= self.interval {
            self.last_check = now;
            self.start_check();
        }
        let (fingerprint, loaded) = self.check.take_if(|it| it.is_finished())?.join().ok()??;
        match loaded {
            Ok(context) => {
                tracing::info!("TLS certificates reloaded, since their files have changed");
                (self.loaded, self.refused) = (fingerprint, None);
                Some(context)
            }
            Err(cause) => {
                if self.refused.replace(fingerprint) != Some(fingerprint) {
                    tracing::warn!(
                        "keeping the old TLS certificates, since the new cannot be used: {cause}"
                    );
                }
                None
            }
        }
    }

    fn start_check(&mut self) {
        let (options, loaded) = (self.options.clone(), self.loaded);
        let check = thread::Builder::new().name("tls_reload".into()).spawn(move || {
            let fingerprint = Some(Fingerprint::of(&options)).filter(|&it| it != loaded)?;
            Some((fingerprint, TlsContext::load(&options).map_err(|error| error.to_string())))
        });
        self.check =
            check.inspect_err(|error| tracing::warn!("cannot check the TLS files: {error}")).ok();
    }
}
