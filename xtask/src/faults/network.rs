//! A proxy in front of each server, which can cut it off from any other, in either direction.
//!
//! All connections come from one address, so a proxy learns who has dialled from the password:
//! each server has its own [`password`], and the default user takes any.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock};
use std::thread;

const PASSWORD_PREFIX: &str = "sent-by-";

pub(super) fn password(server: usize) -> String {
    format!("{PASSWORD_PREFIX}{server}")
}

/// What happens between one server and another, in that direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cut {
    /// Its bytes wait until the cut heals, as when packets are dropped.
    Silent,
    /// The connections that it dials are closed. Those that the other dials work both ways.
    Reset,
}

#[derive(Default)]
struct Routes {
    targets: BTreeMap<usize, SocketAddr>,
    cuts: BTreeMap<(usize, usize), Cut>,
    /// How often a cut has held bytes back or closed a connection.
    interruptions: u64,
    is_closed: bool,
}

#[derive(Default)]
struct Shared {
    routes: Mutex<Routes>,
    healed: Condvar,
}

pub(super) struct Network {
    addresses: Vec<SocketAddr>,
    shared: Arc<Shared>,
}

impl Network {
    pub(super) fn start(servers: usize) -> io::Result<Self> {
        let mut network = Self { addresses: Vec::new(), shared: Arc::default() };
        for server in 0..servers {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            network.addresses.push(listener.local_addr()?);
            let shared = Arc::clone(&network.shared);
            thread::spawn(move || {
                let sockets = listener.incoming().take_while(|_| !shared.routes().is_closed);
                for socket in sockets.flatten() {
                    let shared = Arc::clone(&shared);
                    thread::spawn(move || shared.relay(&socket, server));
                }
            });
        }
        Ok(network)
    }

    /// Where the others reach a server.
    pub(super) fn address(&self, server: usize) -> SocketAddr {
        self.addresses[server]
    }

    /// Tells a proxy where its server listens.
    pub(super) fn route(&self, server: usize, target: SocketAddr) {
        self.shared.routes().targets.insert(server, target);
    }

    pub(super) fn cut(&self, from: usize, to: usize, cut: Cut) {
        self.shared.routes().cuts.insert((from, to), cut);
    }

    pub(super) fn heal(&self) {
        self.shared.routes().cuts.clear();
        self.shared.healed.notify_all();
    }

    pub(super) fn interruptions(&self) -> u64 {
        self.shared.routes().interruptions
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.shared.routes().is_closed = true;
        self.heal();
        // Wakes each listener, which then ends.
        self.addresses.iter().for_each(|address| drop(TcpStream::connect(address)));
    }
}

impl Shared {
    fn routes(&self) -> MutexGuard<'_, Routes> {
        self.routes.lock().expect("no thread panics with the routes")
    }

    fn relay(&self, near: &TcpStream, server: usize) -> io::Result<()> {
        let target = self.routes().targets.get(&server).copied();
        let far = &TcpStream::connect(target.ok_or(io::ErrorKind::NotConnected)?)?;
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let dialler = OnceLock::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                copy(far, near, |_| {
                    dialler
                        .get()
                        .is_none_or(|&dialler| self.admit((dialler, server), (server, dialler)))
                });
            });
            copy(near, far, |bytes| {
                let dialler =
                    dialler.get().or_else(|| sender(bytes).map(|it| dialler.get_or_init(|| it)));
                dialler.is_none_or(|&dialler| self.admit((dialler, server), (dialler, server)))
            });
        });
        Ok(())
    }

    /// Waits until bytes may `flow` on a connection that was `dialled`, or says that it must end.
    fn admit(&self, dialled: (usize, usize), flow: (usize, usize)) -> bool {
        let is_silent = |routes: &mut Routes| routes.cuts.get(&flow) == Some(&Cut::Silent);
        let mut routes = self.routes();
        let is_reset = routes.cuts.get(&dialled) == Some(&Cut::Reset);
        routes.interruptions += u64::from(is_reset || is_silent(&mut routes));
        !is_reset && self.healed.wait_while(routes, is_silent).is_ok()
    }
}

/// Copies what `admit` lets through. The end of the input has to pass it too, as no bytes.
fn copy(mut from: &TcpStream, mut to: &TcpStream, admit: impl Fn(&[u8]) -> bool) {
    let mut buffer = [0; 16 * 1024];
    loop {
        let len = from.read(&mut buffer).unwrap_or(0);
        if !admit(&buffer[..len]) || len == 0 || to.write_all(&buffer[..len]).is_err() {
            // Either fails only if it is closed already.
            let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
            return;
        }
    }
}

/// The server whose password is in these bytes.
fn sender(bytes: &[u8]) -> Option<usize> {
    String::from_utf8_lossy(bytes).split_once(PASSWORD_PREFIX)?.1.lines().next()?.parse().ok()
}
