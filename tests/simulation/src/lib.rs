//! A seeded model of a network, for testing protocol state machines. Internal to Ruddle's tests.
//!
//! Time is virtual, and one seed decides every delay and loss, so a failure can be replayed.
//!
//! ```
//! use ruddle_simulation::Network;
//!
//! let mut network = Network::new(7);
//! network.partition(&[0]);
//! network.send(0, 1, "lost");
//! network.stream(0, 1, "late");
//! assert!(network.next_until(100).is_none());
//!
//! network.heal();
//! assert_eq!(network.next_until(200).unwrap().message, "late");
//! ```

mod network;
mod seeds;

pub use fastrand::Rng;
pub use network::{Conditions, Delivery, Network, Node};
pub use seeds::for_each_seed;
