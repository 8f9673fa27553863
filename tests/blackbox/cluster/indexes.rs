//! Search indexes, which every shard has.

use ruddle_harness::cluster::{self, Router};
use ruddle_harness::{Process, request, wait_until};

use super::migration::{await_state, import, stores_keys};
use super::{configure, formed, migrate, node, set_slot};
use crate::search::figure;
use crate::support::assert_error;

#[test]
fn a_definition_reaches_every_node_and_figures_cover_every_shard() {
    let nodes @ [first, second, ..] = &formed::<4>(2);
    let mut clients = [first.client(), second.client()];
    clients[0].ok("FT.CREATE i SCHEMA tag TAG n NUMERIC");
    assert_error(&clients[1].run("FT.CREATE i SCHEMA tag TAG"), "SEARCH_INDEX_EXISTS");
    clients[1].ok("FT.ALIASADD alias i");
    clients[0].ok("HSET b tag x,y");
    clients[1].ok("HSET a tag y,z");
    clients[1].ok("HSET {a}bad n many");
    for client in &mut clients {
        assert_eq!(client.ok("FT.TAGVALS alias tag").to_string(), r#"["x", "y", "z"]"#);
        assert_eq!(
            [figure(client, "i", "num_docs"), figure(client, "i", "hash_indexing_failures")],
            [2, 1]
        );
    }
    let all_list =
        |count| nodes.iter().all(|node| node.client().ok("FT._LIST").items().len() == count);
    wait_until("the replicas have it", || all_list(1));
    clients[0].ok("FT.DROPINDEX alias DD");
    wait_until("all have dropped it", || all_list(0));
    assert_eq!(clients.map(|mut client| client.ok("DBSIZE").integer()), [0, 1]);
}

#[test]
fn a_new_shard_gets_the_indexes_with_its_first_slot() {
    let ([source], target) = (&formed(1), &node());
    source.client().ok("FT.CREATE i SCHEMA title TEXT");
    source.client().ok("FT.ALTER i SCHEMA ADD weight NUMERIC tag TAG");
    source.client().ok("FT.ALIASADD alias i");
    source.client().ok("HSET b tag moved");
    cluster::meet(target, source);
    cluster::wait_for_agreement([source, target]);
    import(target);
    await_state(target, "completed");
    wait_until("the source has trimmed the slot", || !stores_keys(source));
    cluster::wait_for_agreement([source, target]);
    for node in [source, target] {
        assert_eq!(node.client().ok("FT.TAGVALS alias tag").to_string(), r#"["moved"]"#);
        assert_eq!(figure(&mut node.client(), "i", "num_docs"), 1);
    }
    assert_eq!(source.client().info("search_total_num_docs_in_indexes"), "0");
}

#[test]
fn a_search_of_any_node_equals_that_of_one_server_with_all_the_keys() {
    let (nodes, single) = (formed::<4>(3), crate::start(&[]));
    let (mut router, mut alone) = (Router::new(nodes[0].address()), single.client());
    let create = "FT.CREATE i PAYLOAD_FIELD p SCHEMA t TEXT g TAG n NUMERIC name TAG SORTABLE \
        v VECTOR FLAT 6 TYPE UINT8 DIM 1 DISTANCE_METRIC L2";
    nodes[1].client().ok(create);
    alone.ok(create);
    for id in 0..60u32 {
        let (text, tag) = (["red fox", "red dogs run", "blue"][id as usize % 3], id % 4);
        let write = request!["HSET", format!("k:{id}"), "t", text, "g", tag, "n", id * 7 % 60]
            .with(["name".into(), format!("x{id}"), "p".into(), id.to_string()])
            .with([&b"v"[..], &[(id * 3) as u8]]);
        assert_eq!(router.call(&write), alone.call(&write));
    }
    let requests = [
        "FT.SEARCH i * SORTBY n",
        "FT.SEARCH i * LIMIT 0 0",
        "FT.SEARCH i nothing",
        "FT.SEARCH i 'red @g:{1|2}' SORTBY n DESC LIMIT 3 5 WITHSORTKEYS WITHPAYLOADS RETURN 1 t",
        "FT.SEARCH i 'dog|bl*' SORTBY name LIMIT 0 100 HIGHLIGHT",
        "FT.SEARCH i @n:[7,7] WITHSCORES SCORER DOCSCORE EXPLAINSCORE",
        r#"FT.SEARCH i '*=>[KNN 5 @v $v AS d]' PARAMS 2 v "\x40" DIALECT 2 SORTBY d"#,
        r#"FT.SEARCH i 'red=>[KNN 7 @v $v]' PARAMS 2 v "\x40" DIALECT 2 SORTBY n LIMIT 2 9"#,
        r#"FT.SEARCH i '*=>[KNN 5 @v $v]' PARAMS 2 v "\x40" DIALECT 2 LIMIT 0 0"#,
        "FT.SEARCH i '*=>[KNN 5 @v $v]' PARAMS 2 v long DIALECT 2",
        "FT.SEARCH i (",
        "FT.SEARCH none *",
    ];
    cluster::wait_for_replicas(&nodes);
    for hello in ["HELLO 2", "HELLO 3"] {
        alone.ok(hello);
        let requests = requests.map(|request| request.parse().unwrap());
        let expected = alone.pipeline(&requests);
        for mut client in nodes.iter().map(Process::client) {
            client.ok(hello);
            assert_eq!(client.pipeline(&requests), expected);
        }
    }
    let profile = nodes[0].client().ok("FT.PROFILE i SEARCH QUERY red");
    assert_eq!(profile.items()[0].items()[0], 40);
    assert_eq!(profile.items()[1].field("Shards").unwrap().items().len(), 3);
}

/// Two shards, with one document each.
fn indexed() -> [Process; 2] {
    let nodes = formed(2);
    nodes[0].client().ok("FT.CREATE i SCHEMA t TEXT");
    nodes[0].client().ok("HSET b t word");
    nodes[1].client().ok("HSET a t word");
    nodes
}

const COUNT: &str = "FT.SEARCH i word LIMIT 0 0";

#[test]
fn a_search_fails_rather_than_leave_a_shard_out() {
    let [first, mut second] = indexed();
    let mut client = first.client();
    assert_eq!(client.ok(COUNT).items(), [2]);

    let script = "EVAL \"return redis.call('FT.SEARCH', 'i', '*')\" 0";
    assert_error(&client.run(script), "ERR This command asks every shard");

    set_slot(&second, "IMPORTING", &first);
    set_slot(&first, "MIGRATING", &second);
    migrate(&first, &second, "b");
    for node in [&first, &second] {
        assert_error(&node.client().run(COUNT), "TRYAGAIN Slot 3300 is being moved");
    }
    client.ok("FT.ALIASADD alias i");
    set_slot(&second, "NODE", &second);
    set_slot(&first, "NODE", &second);
    cluster::wait_for_agreement([&first, &second]);
    assert_eq!(client.ok(COUNT).items(), [2]);

    second.client().ok("FLUSHALL");
    assert_error(&client.run(COUNT), "SEARCH_INDEX_NOT_FOUND");
    assert_error(&client.run("FT.CREATE i SCHEMA t TEXT"), "SEARCH_INDEX_EXISTS");
    assert_eq!(client.ok(COUNT).items(), [0]);

    second.signal("STOP").unwrap();
    configure([&first], "cluster-node-timeout 200");
    assert_error(&client.run(COUNT), "CLUSTERDOWN");
    second.kill();
    assert_error(&client.run(COUNT), "CLUSTERDOWN");
}

#[test]
fn a_search_follows_a_failover() {
    let nodes @ [first, _, _, replica] = &formed::<4>(2);
    let mut client = first.client();
    client.ok("FT.CREATE i SCHEMA t TEXT");
    Router::new(first.address()).call(&request!["HSET", "a", "t", "word"]);
    assert_eq!(client.ok(COUNT).items(), [1]);
    cluster::wait_for_replicas(nodes);
    replica.client().ok("CLUSTER FAILOVER");
    wait_until("the replica leads", || {
        let reply = client.run(COUNT);
        assert!(reply.is_error() || reply.items() == [1], "{reply:?}");
        cluster::is_primary(replica)
    });
    cluster::wait_for_agreement(nodes);
    replica.client().ok("HSET {a}2 t word");
    assert_eq!(client.ok(COUNT).items(), [2]);
}

#[test]
fn each_shard_applies_its_own_rules_for_the_callers_user() {
    let nodes @ [first, second] = &indexed();
    let (mut admins, mut user) = (nodes.each_ref().map(Process::client), first.client());
    admins[0].ok("ACL SETUSER user on nopass +@all ~*");
    user.ok("AUTH user any");
    assert_error(&user.run(COUNT), "ERR This shard has no user 'user'");
    for (rules, error) in
        [("+@all ~b*", "NOPERM User does not"), ("~* -@search", "NOPERM User user")]
    {
        admins[1].ok(&format!("ACL SETUSER user on nopass {rules}"));
        assert_error(&user.run(COUNT), error);
        assert_eq!(admins[0].ok(COUNT).items(), [2]);
    }
    admins[1].ok("ACL SETUSER user +@all");
    assert_eq!(user.ok(COUNT).items(), [2]);

    assert_error(&user.ok("SHARDCALL default GET b").items()[1], "ERR SHARDCALL runs only");
    admins[0].ok("ACL SETUSER user resetkeys ~a*");
    assert_error(&user.run("SHARDCALL default FT.SEARCH i *"), "NOPERM");

    admins[1].ok("ACL SETUSER node on >secret +shardcall");
    admins[1].ok("ACL SETUSER default resetpass >other");
    admins[1].ok("CLIENT KILL TYPE normal");
    wait_until("the link is refused", || {
        admins[0].run(COUNT).to_string().contains("Check masterauth")
    });
    admins[0].ok("CONFIG SET masteruser node masterauth secret");
    assert_eq!(admins[0].ok(COUNT).items(), [2]);
    assert_error(&second.client().run(COUNT), "NOAUTH");
}
