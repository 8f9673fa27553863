//! One sentinel alone, with files, hellos and replies that are unusual or make no sense.

use std::iter;

use ruddle_resp::Writer;
use ruddle_sentinel::{Action, Identity, Line, Sentinel, Standing};
use ruddle_simulation::{Rng, for_each_seed};

use crate::watcher::{Bare, GROUP, lines};

fn start(file: &[Line]) -> Sentinel {
    Sentinel::new(file, Identity::default(), Box::new(Bare), 1, 0).unwrap()
}

fn hello(sentinel: &mut Sentinel, port: u16, id: &str, group: &str) {
    let id = id.repeat(40);
    sentinel.hear_hello(format!("10.0.0.9,{port},{id},0,{group},10.0.0.1,1,0").as_bytes());
}

fn peer_fields(sentinel: &Sentinel, group: &[u8], name: &str) -> Vec<String> {
    let fields = sentinel.peers(group).unwrap().into_iter().flat_map(|fields| fields.0);
    fields.filter(|(field, _)| *field == name).map(|(_, value)| value).collect()
}

#[test]
fn a_file_in_any_order_is_written_back_whole() {
    let file = lines(&format!(
        "myid {}
         deny-scripts-reconfig no
         announce-ip ::1
         sentinel-pass secret
         monitor shop 10.0.0.1 1 2
         down-after-milliseconds shop 5
         failover-timeout shop 6
         parallel-syncs shop 7
         master-reboot-down-after-period shop 8
         auth-user shop me
         auth-pass shop mine
         rename-command shop CONFIG other
         config-epoch shop 3
         leader-epoch shop 4
         known-replica shop 10.0.0.2 1
         known-sentinel shop 10.0.0.3 1 {}
         current-epoch 9",
        "a".repeat(40),
        "b".repeat(40)
    ));
    for_each_seed(10, |seed| {
        let mut shuffled = file.clone();
        Rng::with_seed(seed).shuffle(&mut shuffled);
        assert_eq!(start(&shuffled).lines(), file);
    });
}

#[test]
fn a_peer_that_moves_or_is_replaced_is_never_counted_twice() {
    let mut sentinel = start(&lines("monitor shop 10.0.0.1 1 2\nmonitor other 10.0.0.1 1 2"));
    hello(&mut sentinel, 1, "a", "shop");
    hello(&mut sentinel, 1, "a", "other");
    assert_eq!(peer_fields(&sentinel, GROUP, "link-refcount"), ["2"]);

    hello(&mut sentinel, 2, "a", "shop");
    assert_eq!(peer_fields(&sentinel, b"other", "port"), ["2"]);

    hello(&mut sentinel, 2, "b", "shop");
    assert_eq!(peer_fields(&sentinel, GROUP, "runid"), ["b".repeat(40)]);
    assert!(sentinel.peers(b"other").unwrap().is_empty());
}

#[test]
fn no_hello_or_reply_panics_it_or_spoils_its_file() {
    let (a, b, last) = ("a".repeat(40), "b".repeat(40), i64::MAX.to_string());
    let numbers =
        ["0", "1", "2", "-1", "65536", &last, "-9223372036854775808", "99999999999999999999", ""];
    let hosts = ["10.0.0.1", "10.0.0.2", "::1", "name", "a b", "x\ny", ""];
    for_each_seed(20, |seed| {
        let rng = &mut Rng::with_seed(seed);
        let patience = rng.choice(["1", "100", &last]).unwrap();
        let mut sentinel = start(&lines(&format!(
            "monitor shop 10.0.0.1 1 1
             down-after-milliseconds shop {patience}
             failover-timeout shop {patience}"
        )));
        let (mut now, ip) = (0, "10.0.0.7".parse().unwrap());
        for _ in 0..300 {
            now += rng.i64(-1..400);
            sentinel.set_time(now);
            sentinel.tick();
            let [n1, n2, n3, n4] = [(); 4].map(|()| rng.choice(numbers).unwrap());
            let [h1, h2] = [(); 2].map(|()| rng.choice(hosts).unwrap());
            let id = rng.choice([&a, &b, "short"]).unwrap();
            sentinel.hear_hello(format!("{h1},{n1},{id},{n2},shop,{h2},{n3},{n4}").as_bytes());
            sentinel.saved();

            for action in iter::from_fn(|| sentinel.next_action()).collect::<Vec<_>>() {
                let mut reply = Writer::default();
                match rng.u8(..12) {
                    0 => reply.error("BUSY"),
                    1 => reply.raw(format!("*3\r\n:1\r\n+{id}\r\n:{n1}\r\n").as_bytes()),
                    2..6 => reply.status("PONG"),
                    _ => reply.bulk(format!(
                        "run_id:{id}\nrole:{}\nmaster_host:{h1}\nmaster_port:{n1}\n\
                         master_link_down_since_seconds:{n2}\nslave_repl_offset:{n3}\n\
                         slave0:ip={h2},port={n4}",
                        rng.choice(["master", "slave", "other"]).unwrap()
                    )),
                }
                match action {
                    Action::Dial { link, .. } => sentinel.connected(link, ip, ip),
                    Action::Send(link, _) => sentinel.received(link, reply.contiguous()),
                    _ => {}
                }
            }
        }
        assert_eq!(start(&sentinel.lines()).lines(), sentinel.lines());
    });
}

#[test]
fn names_that_do_not_resolve_yet_are_kept_and_dialled() {
    let id = "b".repeat(40);
    let mut sentinel = start(&lines(&format!(
        "resolve-hostnames yes
         monitor shop primary.invalid 1 2
         known-replica shop replica.invalid 1
         known-sentinel shop peer.invalid 1 {id}"
    )));
    sentinel.tick();
    let actions: Vec<_> = iter::from_fn(|| sentinel.next_action()).collect();
    for action in actions {
        if let Action::Dial { link, host, .. } = action {
            let ip = [10, 0, 0, host.len() as u8].into();
            sentinel.connected(link, ip, ip);
        }
    }
    assert_eq!(sentinel.primary_address(GROUP).unwrap().0, "10.0.0.15");
    assert_eq!(peer_fields(&sentinel, GROUP, "ip"), ["10.0.0.12"]);

    sentinel.hear_hello(format!("peer.invalid,1,{id},1,shop,new.invalid,1,1").as_bytes());
    assert_eq!(sentinel.primary_address(GROUP).unwrap().0, "new.invalid");
}

#[test]
fn a_sentinel_behind_nat_gets_a_vote_in_an_epoch_that_the_servers_have_carried() {
    let (mut sentinel, id) = (start(&lines("monitor shop 10.0.0.1 1 2")), "a".repeat(40));
    sentinel.hear_hello(format!("10.0.0.9,1,{id},4,shop,10.0.0.1,1,0").as_bytes());
    let mut ask = |host, epoch| sentinel.standing([172, 17, 0, 1].into(), (host, 1), epoch, &id);
    assert_eq!(ask("10.0.0.1", 4), Standing::Vote);
    assert_eq!(ask("10.0.0.1", 5), Standing::Opinion);
    assert_eq!(ask("other.invalid", 4), Standing::Nothing);
}
