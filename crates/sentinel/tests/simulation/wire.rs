//! Connections over the simulated network. Node `n` listens on port `n + 1` of one address.

use std::collections::BTreeMap;

use ruddle_resp::Writer;
use ruddle_simulation::{Network, Node};

pub(crate) const HOST: &str = "127.0.0.1";

/// Names a connection at both of its ends.
pub(crate) type Socket = u64;

pub(crate) enum Packet {
    Open,
    Opened,
    Request(Vec<String>),
    Output(Vec<u8>),
    Reset,
}

pub(crate) struct Wire {
    pub(crate) network: Network<(Socket, Packet)>,
    last_socket: Socket,
}

pub(crate) fn port(node: Node) -> u16 {
    node as u16 + 1
}

pub(crate) fn node(port: u16) -> Node {
    usize::from(port) - 1
}

impl Wire {
    pub(crate) fn new(seed: u64) -> Self {
        Self { network: Network::new(seed), last_socket: 0 }
    }
}

/// The open connections of one process, each with the node at its other end.
pub(crate) struct Sockets {
    pub(crate) node: Node,
    open: BTreeMap<Socket, Node>,
}

impl Sockets {
    pub(crate) fn new(node: Node) -> Self {
        Self { node, open: BTreeMap::new() }
    }

    pub(crate) fn dial(&mut self, wire: &mut Wire, port: u16) -> Socket {
        wire.last_socket += 1;
        self.open.insert(wire.last_socket, node(port));
        self.send(wire, wire.last_socket, Packet::Open);
        wire.last_socket
    }

    /// Does what the kernel does with a packet, and returns whether the process hears of it.
    pub(crate) fn admit(
        &mut self,
        wire: &mut Wire,
        from: Node,
        socket: Socket,
        packet: &Packet,
    ) -> bool {
        match packet {
            Packet::Open => {
                self.open.insert(socket, from);
                self.send(wire, socket, Packet::Opened);
                false
            }
            Packet::Reset => self.open.remove(&socket).is_some(),
            _ if self.open.contains_key(&socket) => true,
            _ => {
                wire.network.stream(self.node, from, (socket, Packet::Reset));
                false
            }
        }
    }

    pub(crate) fn peer(&self, socket: Socket) -> Node {
        self.open[&socket]
    }

    pub(crate) fn all(&self) -> Vec<Socket> {
        self.open.keys().copied().collect()
    }

    pub(crate) fn send(&self, wire: &mut Wire, socket: Socket, packet: Packet) {
        if let Some(&to) = self.open.get(&socket) {
            wire.network.stream(self.node, to, (socket, packet));
        }
    }

    pub(crate) fn reply(&self, wire: &mut Wire, socket: Socket, write: impl FnOnce(&mut Writer)) {
        let mut reply = Writer::default();
        write(&mut reply);
        self.send(wire, socket, Packet::Output(reply.contiguous().to_vec()));
    }

    pub(crate) fn close(&mut self, wire: &mut Wire, socket: Socket) {
        self.send(wire, socket, Packet::Reset);
        self.open.remove(&socket);
    }
}
