//! The cluster bus, `nodes.conf` and the replies of a migration's source. Whatever a node comes to believe, it must be able to restart.

use ruddle_cluster::{Action, Channel, Cluster, Replication, Scope, Settings, Slot, UnixMs};

const START: UnixMs = 1_800_000_000_000;
const MEMBERS: usize = 4;

/// The file of one of three primaries and a replica.
fn conf(myself: usize) -> String {
    let id = |number: usize| number.to_string().repeat(40);
    let mut text = String::new();
    for (number, slots) in ["0-5000", "5001-10000", "10001-16383", ""].into_iter().enumerate() {
        let (role, primary) =
            if slots.is_empty() { ("slave", id(0)) } else { ("master", "-".into()) };
        let flag = if number == myself { "myself," } else { "" };
        let (address, epoch) = (format!("127.0.0.1:700{number}@1700{number}"), number % 3 + 1);
        text += &format!(
            "{} {address} {flag}{role} {primary} 0 0 {epoch} connected {slots}\n",
            id(number)
        );
    }
    text + "vars currentEpoch 3 lastVoteEpoch 0\n"
}

fn member(myself: usize) -> Cluster {
    Cluster::from_conf(&conf(myself), Settings::default(), 1, START).expect("the file is valid")
}

/// Lets the node act at each of a few moments, and returns what it sends.
fn live(node: &mut Cluster) -> Vec<Vec<u8>> {
    let mut sent = Vec::new();
    for later_ms in [0, 100, 2000, 16_000, 17_000] {
        node.observe(START + later_ms, Replication::default());
        node.settle();
        node.saved();
        while let Some(action) = node.next_action() {
            match action {
                Action::Dial(link, _) => node.connected(link),
                Action::Send(_, bytes) => sent.push(bytes.into()),
                _ => {}
            }
        }
    }
    let text = node.to_conf();
    if let Err(error) = Cluster::from_conf(&text, Settings::default(), 1, START) {
        panic!("{error:?} in\n{text}");
    }
    sent
}

pub(crate) fn bus(input: &[u8]) {
    for myself in [0, MEMBERS - 1] {
        let mut node = member(myself);
        let link = node.accepted("127.0.0.1".into(), "127.0.0.1".into());
        input.chunks(1500).for_each(|piece| node.received(link, piece));
        live(&mut node);
    }
}

/// What the members send by themselves, and the same under each other kind of message.
pub(crate) fn bus_seeds() -> Vec<Vec<u8>> {
    const KIND_AT: usize = 13;
    let mut seeds = Vec::new();
    for myself in 1..MEMBERS {
        let mut node = member(myself);
        let ping = live(&mut node).swap_remove(0);
        seeds.extend(
            (0..=10).map(|kind| [&ping[..KIND_AT], &[kind], &ping[KIND_AT + 1..]].concat()),
        );
        node.publish(Scope::Cluster, b"channel", b"message");
        seeds.extend(live(&mut node).into_iter().take(3));
    }
    seeds
}

pub(crate) fn nodes_conf(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(mut node) = Cluster::from_conf(&text, Settings::default(), 1, START) {
        live(&mut node);
    }
}

pub(crate) fn nodes_conf_seeds() -> Vec<Vec<u8>> {
    let moving =
        conf(0).replace("0-5000", &format!("0-5000 [7->-{0}] [6000-<-{0}]", "1".repeat(40)));
    (0..MEMBERS)
        .map(|myself| member(myself).to_conf())
        .chain([moving, conf(0).replace("vars", "vars foreignSlots 7-9,6000-6000")])
        .map(String::into_bytes)
        .collect()
}

/// The input is what a source answers, on both channels, to a target that has heard from it on the bus.
pub(crate) fn migration(input: &[u8]) {
    let mut target = member(0);
    let link = target.accepted("127.0.0.1".into(), "127.0.0.1".into());
    target.received(link, &live(&mut member(1))[0]);
    target.import(Slot::new(6000).into_iter().collect(), None).expect("the slot is another's");
    for piece in input.chunks(7) {
        let rest = target.channel_received(Channel::Main, piece);
        target.channel_received(Channel::Snapshot, rest);
    }
    target.snapshot_applied();
    target.claim_imported_slots();
    live(&mut target);
}

pub(crate) fn migration_seeds() -> Vec<Vec<u8>> {
    let whole =
        "+OK\r\n+OK\r\n+RDBCHANNELSYNCSLOTS\r\n+OK\r\n\n+SLOTSSNAPSHOT\r\n*1\r\n$4\r\nPING\r\n";
    [whole, "+OK\r\n-NOAUTH Authentication required.\r\n"].map(Vec::from).into()
}
