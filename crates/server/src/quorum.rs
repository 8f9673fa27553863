//! Quorum mode: finds this server among the members, and gives the engine its log.

use std::net::{IpAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use ruddle_config::Config;
use ruddle_consensus::{Credentials, Log, Options};
use ruddle_engine::Engine;
use ruddle_net::TlsContext;
use ruddle_quorum::Address;

use crate::network::QuorumLinks;
use crate::stages::Stages;

/// Makes the server a member of the quorum that its settings name.
pub(crate) fn join_quorum(engine: &mut Engine, stages: &Stages) -> Result<(), String> {
    let (config, mut network) = (engine.config(), stages.network.borrow_mut());
    let members = members(config)?;
    let address = own_address(config, &members)?;
    let (own, waker) = (&config.quorum, stages.event_loop.borrow().waker());
    let log = Log::new(Options {
        folder: config.path(&own.dirname),
        members,
        address: address.clone(),
        name: own.name.clone(),
        election_timeout: Duration::from_millis(own.election_timeout_ms),
        log_bytes: own.log_bytes,
        simulates_disk_faults: own.simulates_disk_faults,
        credentials: credentials(config),
        tls: tls(config, network.ports.tls.as_ref()),
        wake: Arc::new(move || waker.wake()),
    });
    let login = log.login();
    network.quorum = Some(QuorumLinks {
        owner: log.new_owner(),
        renew_login: Box::new(move |config, context| {
            login.set(credentials(config), tls(config, context))
        }),
    });
    engine.join_quorum(address, Box::new(log));
    Ok(())
}

fn credentials(config: &Config) -> Option<Credentials> {
    let own = &config.replication;
    let password = own.masterauth.as_ref()?.expose().to_vec();
    Some(Credentials { user: own.masteruser.clone().map(String::into_bytes), password })
}

fn tls(config: &Config, context: Option<&TlsContext>) -> Option<TlsContext> {
    context.filter(|_| config.tls.tls_replication).cloned()
}

fn members(config: &Config) -> Result<Vec<Address>, String> {
    let mut members = Vec::new();
    for text in config.quorum.members.iter().flat_map(|words| words.split_whitespace()) {
        let address = Address::parse(text).ok_or_else(|| {
            format!("quorum-members: {text:?} is not an address (try db1.example:6379)")
        })?;
        if members.contains(&address) {
            return Err(format!("quorum-members: {address} is named twice"));
        }
        members.push(address);
    }
    if members.len() < 3 {
        return Err("quorum-members: name at least three members, so that one may fail".into());
    }
    Ok(members)
}

/// The one member that has this server's port and its announced host, or else a host that it listens on.
fn own_address(config: &Config, members: &[Address]) -> Result<Address, String> {
    let port = config.announced_port();
    let mut own = members.iter().filter(|member| {
        member.port == port
            && match &config.replication.replica_announce_ip {
                Some(announced) => announced.eq_ignore_ascii_case(&member.host),
                None => listens_on(config, &member.host),
            }
    });
    let problem = match (own.next(), own.next()) {
        (Some(address), None) => return Ok(address.clone()),
        (None, _) => "none",
        (Some(_), Some(_)) => "more than one",
    };
    Err(format!(
        "quorum-members: {problem} of them is this server, on port {port} \
         (set replica-announce-ip and replica-announce-port to say which)"
    ))
}

fn listens_on(config: &Config, host: &str) -> bool {
    let is_bound = |ip: IpAddr| {
        let mut bound = config.network.bind.iter().map(|it| it.host.parse::<IpAddr>());
        bound.any(|bound| bound.ok().is_none_or(|bound| bound == ip || bound.is_unspecified()))
    };
    // Only an address of this machine can be bound. Nothing is sent.
    let is_local = |ip: IpAddr| UdpSocket::bind((ip, 0)).is_ok();
    let mut addresses = (host, 0).to_socket_addrs().into_iter().flatten();
    addresses.any(|address| is_bound(address.ip()) && is_local(address.ip()))
}
