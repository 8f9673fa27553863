//! Messages in flight between numbered nodes.
//!
//! Messages from one node to another arrive in the order sent, as over TCP. Those of different
//! pairs overtake each other freely.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;

use fastrand::Rng;

/// How long a stream waits before it sends a lost message again.
const RETRANSMIT_MS: u64 = 200;

/// A node's number, which the simulation chooses.
pub type Node = usize;

/// How well the network carries messages where it is not cut.
#[derive(Clone, Debug)]
pub struct Conditions {
    /// The time that a message takes, drawn evenly.
    pub delay_ms: RangeInclusive<u64>,
    /// The chance, below 1, that a message is lost.
    pub loss: f64,
}

impl Default for Conditions {
    /// A healthy local network.
    fn default() -> Self {
        Self { delay_ms: 1..=3, loss: 0.0 }
    }
}

/// A message that has arrived.
#[derive(Debug)]
pub struct Delivery<M> {
    /// Its sender.
    pub from: Node,
    /// Its receiver.
    pub to: Node,
    /// What was sent.
    pub message: M,
}

/// What becomes of a message that cannot get through.
#[derive(Clone, Copy, PartialEq)]
enum Service {
    Dropped,
    Retried,
}

/// The network and its clock, which starts at 0.
pub struct Network<M> {
    /// Applies to messages sent from now on.
    pub conditions: Conditions,
    rng: Rng,
    now_ms: u64,
    sent: u64,
    /// By arrival time, then by the order of sending.
    in_flight: BTreeMap<(u64, u64), (Service, Delivery<M>)>,
    last_arrival_ms: HashMap<(Node, Node), u64>,
    /// Stream messages that met a cut, in the order of their arrival at it.
    held: Vec<((u64, u64), Delivery<M>)>,
    cuts: BTreeSet<(Node, Node)>,
    islands: Vec<BTreeSet<Node>>,
}

impl<M> Network<M> {
    /// A healthy network.
    pub fn new(seed: u64) -> Self {
        Self {
            conditions: Conditions::default(),
            rng: Rng::with_seed(seed),
            now_ms: 0,
            sent: 0,
            in_flight: BTreeMap::new(),
            last_arrival_ms: HashMap::new(),
            held: Vec::new(),
            cuts: BTreeSet::new(),
            islands: Vec::new(),
        }
    }

    /// The virtual time.
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// The source of all chance in this run, for the simulation's own choices too.
    pub fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    /// Sends a message that is gone for good if it is lost or meets a cut.
    pub fn send(&mut self, from: Node, to: Node, message: M) {
        if self.reaches(from, to) && !self.loses() {
            self.launch(Service::Dropped, 0, Delivery { from, to, message });
        }
    }

    /// Sends a message as TCP does: loss delays it, and a cut holds it until [`heal`](Self::heal).
    pub fn stream(&mut self, from: Node, to: Node, message: M) {
        let mut extra_ms = 0;
        while self.loses() {
            extra_ms += RETRANSMIT_MS;
        }
        self.launch(Service::Retried, extra_ms, Delivery { from, to, message });
    }

    /// Moves the clock to the next arrival and returns it, or to `deadline_ms` if that is sooner.
    pub fn next_until(&mut self, deadline_ms: u64) -> Option<Delivery<M>> {
        while let Some(next) = self.in_flight.first_entry().filter(|it| it.key().0 <= deadline_ms) {
            let (place, (service, delivery)) = next.remove_entry();
            self.now_ms = self.now_ms.max(place.0);
            if self.reaches(delivery.from, delivery.to) {
                return Some(delivery);
            }
            if service == Service::Retried {
                self.held.push((place, delivery));
            }
        }
        self.now_ms = self.now_ms.max(deadline_ms);
        None
    }

    /// Cuts `island` off from every other node, in both directions. Partitions add up.
    pub fn partition(&mut self, island: &[Node]) {
        self.islands.push(island.iter().copied().collect());
    }

    /// Cuts one direction between two nodes.
    pub fn cut(&mut self, from: Node, to: Node) {
        self.cuts.insert((from, to));
    }

    /// Mends every cut and partition, and lets the held messages through.
    pub fn heal(&mut self) {
        self.cuts.clear();
        self.islands.clear();
        for (place, delivery) in self.held.drain(..) {
            self.in_flight.insert(place, (Service::Retried, delivery));
        }
    }

    /// Whether no cut lies on the way from one node to another.
    pub fn reaches(&self, from: Node, to: Node) -> bool {
        !self.cuts.contains(&(from, to))
            && self.islands.iter().all(|island| island.contains(&from) == island.contains(&to))
    }

    fn loses(&mut self) -> bool {
        self.conditions.loss > 0.0 && self.rng.f64() < self.conditions.loss
    }

    fn launch(&mut self, service: Service, extra_ms: u64, delivery: Delivery<M>) {
        let earliest_ms = self.now_ms + extra_ms + self.rng.u64(self.conditions.delay_ms.clone());
        let arrival_ms = self.last_arrival_ms.entry((delivery.from, delivery.to)).or_default();
        *arrival_ms = earliest_ms.max(*arrival_ms);
        self.sent += 1;
        self.in_flight.insert((*arrival_ms, self.sent), (service, delivery));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(network: &mut Network<u32>) -> Vec<u32> {
        let deadline_ms = network.now_ms() + 60_000;
        std::iter::from_fn(|| network.next_until(deadline_ms)).map(|it| it.message).collect()
    }

    #[test]
    fn a_stream_keeps_its_order_through_loss_and_a_partition() {
        let mut network = Network::new(1);
        network.conditions = Conditions { delay_ms: 1..=500, loss: 0.3 };
        network.partition(&[1]);
        (0..50).for_each(|number| network.stream(0, 1, number));
        assert!(drain(&mut network).is_empty());
        (50..100).for_each(|number| network.stream(0, 1, number));
        network.heal();
        assert_eq!(drain(&mut network), (0..100).collect::<Vec<_>>());
    }

    #[test]
    fn the_seed_decides_what_is_lost() {
        let run = |seed| {
            let mut network = Network::new(seed);
            network.conditions.loss = 0.5;
            (0..100).for_each(|number| network.send(0, 1, number));
            drain(&mut network)
        };
        assert_eq!(run(1), run(1));
        assert_ne!(run(1), run(2));
    }

    #[test]
    fn a_cut_stops_one_direction_and_what_is_already_on_its_way() {
        let mut network = Network::new(1);
        network.send(0, 1, 1);
        network.cut(0, 1);
        network.send(1, 0, 2);
        assert_eq!(drain(&mut network), [2]);
    }
}
