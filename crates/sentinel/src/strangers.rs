//! What a sentinel takes from a caller on another host that has given no password.
//!
//! Other sentinels are such callers, so hellos and requests for votes cannot simply be refused. But a
//! forged hello could send every client, and the servers' password, to any address, and a forged
//! request could use up the epochs. So a sentinel is first met through the servers' hello channel,
//! which the servers guard, and its own connections are then known by the address that they come from.

use std::net::IpAddr;

use crate::group::Group;
use crate::hello::Hello;
use crate::peer::Peer;
use crate::{Epoch, Sentinel};

/// How much of `IS-MASTER-DOWN-BY-ADDR` a caller gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The answer for an unknown primary. A name is not looked up, since that could stall the sentinel.
    Nothing,
    /// Whether the primary is down.
    Opinion,
    /// That, and its request for a vote is considered.
    Vote,
}

impl Peer {
    fn is_at(&self, ip: IpAddr) -> bool {
        self.address.ip.is_some_and(|own| own.to_canonical() == ip.to_canonical())
    }
}

impl Sentinel {
    /// Takes a hello only if it comes from where its sender is known to be. Any other sentinel's hello
    /// also arrives through the servers.
    pub fn hear_hello_from(&mut self, from: IpAddr, message: &[u8]) {
        let is_from_its_sender = |hello: Hello<'_>| {
            let (host, port) = hello.sender;
            let mut peers = self.groups.get(hello.group).into_iter().flat_map(|it| &it.peers);
            peers.any(|it| it.id == hello.id && it.is_at(from) && it.address.is_spelled(host, port))
        };
        if Hello::parse(message).is_some_and(is_from_its_sender) {
            self.hear_hello(message);
        }
    }

    /// What the caller at `from` gets for its question about the primary at `host` and `port`.
    ///
    /// A sentinel behind NAT calls from another address than its own. It gets a vote in an epoch that
    /// has been heard of through the servers, or in the next if the primary looks down from here too.
    pub fn standing(
        &mut self,
        from: IpAddr,
        (host, port): (&str, u16),
        epoch: Epoch,
        candidate: &str,
    ) -> Standing {
        let local = &mut self.local;
        let is_meant = |group: &&Group| match group.peers.iter().any(|peer| peer.is_at(from)) {
            true => local.denotes(host, port, &group.primary.address),
            false => group.primary.address.is_spelled(host, port),
        };
        let Some(group) = self.groups.values().find(is_meant) else { return Standing::Nothing };
        let last_epoch = local.epoch + Epoch::from(group.primary.is_down());
        match group.peers.iter().find(|peer| peer.id == candidate) {
            Some(peer) if peer.is_at(from) || epoch <= last_epoch => Standing::Vote,
            _ => Standing::Opinion,
        }
    }
}
