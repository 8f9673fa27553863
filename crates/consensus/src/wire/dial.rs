//! Making links, and keeping idle ones.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ruddle_net::{Dial, TlsContext, Transport};
use ruddle_quorum::Address;
use tokio::net::TcpStream;

use super::link::{Link, malformed, within};
use super::{Hello, Reply, Request, Standing, VERSION};
use crate::store::Store;
use crate::types::{MemberId, QuorumId};
use crate::{Credentials, lock};

/// For entries, heartbeats, and a vote or a snapshot.
const IDLE_LINKS: usize = 3;

/// TCP's probes keep a firewall from forgetting an idle link.
const KEEPALIVE: Duration = Duration::from_secs(15);

/// What a member proves itself with. It can change while the member runs.
#[derive(Clone)]
pub(crate) struct Secrets {
    pub(crate) credentials: Option<Credentials>,
    pub(crate) tls: Option<TlsContext>,
}

pub(crate) struct Dialler {
    name: String,
    secrets: Arc<Mutex<Secrets>>,
    store: Store,
    /// How long another member may be silent before its link is given up.
    pub(super) patience: Duration,
    idle: Mutex<BTreeMap<MemberId, Vec<Link>>>,
    /// The last failure to ask each address, which is logged only once.
    failures: Mutex<BTreeMap<Address, String>>,
}

impl Dialler {
    pub(crate) fn new(
        name: String,
        secrets: Arc<Mutex<Secrets>>,
        store: Store,
        patience: Duration,
    ) -> Self {
        Self { name, secrets, store, patience, idle: Mutex::default(), failures: Mutex::default() }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    /// Asks who is at an address.
    pub(crate) async fn ask(&self, address: &Address) -> io::Result<Standing> {
        let answer = within(self.patience, self.dial(address, None)).await;
        let mut failures = lock(&self.failures);
        match &answer {
            Ok(_) => drop(failures.remove(address)),
            Err(error) => {
                let text = error.to_string();
                if failures.insert(address.clone(), text.clone()).as_ref() != Some(&text) {
                    tracing::warn!("The member at {address} cannot be reached: {text}");
                }
            }
        }
        answer.map(|(_, standing)| standing)
    }

    /// An idle link to a member, or a new one.
    pub(super) async fn link(&self, id: MemberId, address: &Address) -> io::Result<Link> {
        while let Some(mut link) = lock(&self.idle).get_mut(&id).and_then(Vec::pop) {
            if link.is_usable() {
                return Ok(link);
            }
        }
        let quorum = self.store.quorum().ok_or(io::ErrorKind::NotConnected)?;
        Ok(within(self.patience, self.dial(address, Some((quorum, id)))).await?.0)
    }

    /// Takes back a link on which every request has had its reply.
    pub(super) fn keep(&self, id: MemberId, link: Link) {
        let mut idle = lock(&self.idle);
        let links = idle.entry(id).or_default();
        if links.len() < IDLE_LINKS {
            links.push(link);
        }
    }

    /// Closes the idle links to some members.
    pub(crate) fn close_links(&self, should: impl Fn(MemberId) -> bool) {
        lock(&self.idle).retain(|&id, _| !should(id));
    }

    async fn dial(
        &self,
        address: &Address,
        to: Option<(QuorumId, MemberId)>,
    ) -> io::Result<(Link, Standing)> {
        let Secrets { credentials, tls } = lock(&self.secrets).clone();
        let (host, port) = (address.host.clone(), address.port);
        let stream = TcpStream::connect((host.as_str(), port)).await?.into_std()?;
        let dial = Dial { host, port, source: None, keepalive: Some(KEEPALIVE), tls };
        let mut link = Link::new(Transport::dialled(stream, &dial)?)?;
        let auth = credentials.map(|it| [Some(b"AUTH".to_vec()), it.user, Some(it.password)]);
        let auth = auth.map(|argv| argv.into_iter().flatten().collect());
        for argv in auth.into_iter().chain([vec![b"QUORUM".to_vec(), b"LINK".to_vec()]]) {
            let mut request = Vec::new();
            ruddle_resp::encode::command(&mut request, &argv);
            link.send_plain(&request);
            link.expect_ok().await?;
        }
        let hello = Hello { version: VERSION, name: self.name.clone(), to };
        match link.call(&Request::Hello(hello)).await? {
            Reply::Welcome(standing) => Ok((link, standing)),
            _ => Err(malformed()),
        }
    }
}
