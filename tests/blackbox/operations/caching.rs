//! Where client-side caching goes further than in Redis. The rest is in the transcripts.

use ruddle_harness::{Client, Process, Protocol, wait_until};

use crate::start;

fn tracking(server: &Process, lines: &[&str]) -> Client {
    let mut client = Client::try_connect(server.address(), Protocol::Resp3).unwrap();
    lines.iter().for_each(|line| _ = client.ok(line));
    client
}

#[track_caller]
fn invalidated(client: &mut Client) -> Option<Vec<String>> {
    let push = client.read();
    let [kind, keys] = push.items() else { panic!("{push}") };
    assert_eq!(kind.text(), "invalidate");
    (!keys.is_null()).then(|| keys.items().iter().map(|key| key.text()).collect())
}

#[test]
fn a_broadcast_names_only_keys_of_the_users_patterns() {
    let server = start(&[]);
    let mut admin = server.client();
    admin.ok("ACL SETUSER shop on nopass +@all ~shop:*");
    let mut client = tracking(&server, &["AUTH shop any", "CLIENT TRACKING ON BCAST"]);
    admin.ok("SET session:1 x");
    admin.ok("MSET session:2 x shop:1 x");
    assert_eq!(invalidated(&mut client).unwrap(), ["shop:1"]);
}

#[test]
fn swapping_databases_drops_every_cache() {
    let server = start(&[]);
    let mut client = tracking(&server, &["CLIENT TRACKING ON", "GET a"]);
    server.client().ok("SWAPDB 0 1");
    assert_eq!(invalidated(&mut client), None);
}

#[test]
fn noloop_does_not_hide_an_eviction() {
    let server = start(&["--maxmemory-policy", "allkeys-random"]);
    let mut client = tracking(&server, &["CLIENT TRACKING ON NOLOOP", "SET a 1", "GET a"]);
    client.send_bytes("CONFIG SET maxmemory 1\r\nDBSIZE\r\n");
    assert_eq!(client.read(), "OK");
    assert_eq!(invalidated(&mut client).unwrap(), ["a"]);
    assert_eq!(client.read().integer(), 0);
}

#[test]
fn a_client_is_told_that_its_listener_has_gone() {
    let server = start(&[]);
    let (mut listener, mut admin) = (server.client(), server.client());
    let number = listener.ok("CLIENT ID").integer();
    let mut client =
        tracking(&server, &[&format!("CLIENT TRACKING ON REDIRECT {number}"), "GET a"]);
    admin.ok(&format!("CLIENT KILL ID {number}"));
    assert!(listener.is_closed());
    admin.ok("SET a 1");
    assert_eq!(client.read().to_string(), format!(r#"push["tracking-redir-broken", :{number}]"#));
}

#[test]
fn a_replica_passes_on_its_primarys_writes_and_a_full_sync() {
    let (primary, replica) = (start(&["--repl-diskless-sync-delay", "0"]), start(&[]));
    let mut client = tracking(&replica, &["CLIENT TRACKING ON", "GET a"]);
    let mut admin = replica.client();
    admin.ok(&format!("REPLICAOF 127.0.0.1 {}", primary.address().port()));
    assert_eq!(invalidated(&mut client), None);
    wait_until("the replica has synced", || admin.info("master_link_status") == "up");
    client.ok("GET a");
    primary.client().ok("SET a 1");
    assert_eq!(invalidated(&mut client).unwrap(), ["a"]);
}
