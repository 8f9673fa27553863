//! The figures of INFO and LATENCY that no transcript can pin down, and HELP.

use std::collections::BTreeSet;

use ruddle_harness::{request, wait_until};

use crate::start;

#[test]
fn every_line_is_a_title_or_a_field_with_a_name_of_its_own() {
    let server = start(&[]);
    let mut client = server.client();
    client.run(r#"EVAL "return redis.error_reply('A:B\\0# text')" 0"#);
    let text = client.ok("INFO everything").text();
    let mut names = BTreeSet::new();
    for line in text.split("\r\n").filter(|line| !line.is_empty() && !line.starts_with("# ")) {
        let (name, _) = line.split_once(':').expect(line);
        assert!(name.bytes().all(|byte| byte.is_ascii_graphic()), "{line}");
        // As in Redis, each module has a line of this name.
        assert!(names.insert(name) || name == "module", "{name} is there twice");
    }
}

#[test]
fn sections_are_chosen_as_in_redis() {
    let server = start(&[]);
    let titles = |line: &str| -> Vec<String> {
        let text = server.client().ok(line).text();
        text.lines().filter_map(|line| line.strip_prefix("# ")).map(str::to_owned).collect()
    };
    let usual = "Server Clients Memory Persistence Threads Stats Replication CPU Hotkeys Modules \
        Errorstats Cluster Keyspace Keysizes";
    assert_eq!(titles("INFO").join(" "), usual);
    assert_eq!(titles("INFO cpu SERVER cpu"), ["Server", "CPU"]);
    assert_eq!(titles("INFO default stages commandstats latencystats"), titles("INFO all"));
}

#[test]
fn the_server_describes_itself() {
    let mut server = start(&["--io-threads", "2"]);
    let mut client = server.client();
    let (port, run_id) = (server.address().port(), client.info("run_id"));
    assert_eq!(client.info_number("process_id"), u64::from(server.id()));
    assert_eq!(client.info("listener0"), format!("name=tcp,bind=127.0.0.1,port={port}"));
    assert!(client.info("mem_allocator").starts_with("jemalloc-5."));
    assert!(client.info_number("allocator_active") >= client.info_number("allocator_allocated"));
    assert!(client.info("used_cpu_user").parse::<f64>().is_ok());
    assert!(client.info("io_thread_1").starts_with("clients="));
    server.restart(&[]).unwrap();
    assert_eq!(run_id.len(), 40);
    assert_ne!(server.client().info("run_id"), run_id);
}

#[test]
fn time_is_charged_where_it_was_spent() {
    let server = start(&["--latency-monitor-threshold", "30"]);
    let mut client = server.client();
    client.ok("DEBUG SLEEP 0.05");
    for field in ["stage_execute_usec", "eventloop_duration_sum", "eventloop_duration_cmd_sum"] {
        assert!(client.info_number(field) >= 49_000, "{field}");
    }
    let percentiles = client.info("latency_percentiles_usec_debug");
    let median = percentiles.strip_prefix("p50=").unwrap().split(',').next().unwrap();
    assert!(median.parse::<f64>().unwrap() >= 49_000.0, "{percentiles}");
    let latest = client.ok("LATENCY LATEST");
    let spike = latest.items().iter().find(|it| it.items()[0] == "command").unwrap();
    assert!(spike.items()[3].integer() >= 49, "{spike}");
    let histogram = client.ok("LATENCY HISTOGRAM debug");
    let buckets = histogram.field("debug").unwrap().field("histogram_usec").unwrap().items();
    assert!([67_633, 135_266, 270_532, 541_065, 1_082_130].contains(&buckets[0].integer()));
    assert_eq!(buckets[1].integer(), 1);
    wait_until("the other stages have taken time", || {
        let stages = ["read", "parse", "reply", "cron"];
        stages.iter().all(|stage| client.info_number(&format!("stage_{stage}_usec")) > 0)
    });
}

#[test]
fn pipelines_are_measured_and_prefetched_as_far_as_lookahead_says() {
    let server = start(&[]);
    let mut client = server.client();
    for (lookahead, batches, entries) in [(32, 2, 40), (4, 10, 40), (1, 0, 0)] {
        client.ok(&format!("CONFIG SET lookahead {lookahead}"));
        client.ok("CONFIG RESETSTAT");
        // One small write, which arrives whole.
        client.send_bytes("GET key\r\n".repeat(40));
        (0..40).for_each(|_| assert!(client.read().is_null()));
        assert_eq!(client.info("avg_pipeline_length"), "20.50");
        assert_eq!(client.info_number("total_client_processing_events"), 3);
        assert_eq!(client.info_number("eventloop_cycles_with_clients_processing"), 4);
        assert_eq!(client.info_number("io_threaded_total_prefetch_batches"), batches);
        assert_eq!(client.info_number("io_threaded_total_prefetch_entries"), entries);
    }
    let mut other = server.client();
    other.send_bytes("PING\r\nCLIENT INFO\r\n");
    let (_, line) = (other.read(), other.read().text());
    assert!(line.contains("read-events=1 avg-pipeline-len-sum=2 avg-pipeline-len-cnt=1"), "{line}");
}

#[test]
fn clients_are_counted_exactly_however_many_and_rest_when_idle() {
    let server = start(&[]);
    let (mut client, mut others) = (server.client(), Vec::new());
    for count in 2..50 {
        others.push(server.client());
        others.last_mut().unwrap().ok("PING");
        assert_eq!(client.info_number("connected_clients"), count);
    }
    wait_until("only one is active", || client.info_number("active_clients") == 1);
}

#[test]
fn unsent_references_to_a_value_count_as_shared() {
    let server = start(&[]);
    let (mut client, mut reader) = (server.client(), server.client());
    client.ok("SETRANGE large 30000000 x");
    reader.send("GET large");
    wait_until("it waits", || client.info_number("mem_clients_normal_shared") > 1_000_000);
    let list = client.ok("CLIENT LIST").text();
    assert_eq!(list.matches(" omem-shared=0 ").count(), 1, "{list}");
    reader.read();
    wait_until("it is sent", || client.info_number("mem_clients_normal_shared") == 0);
}

#[test]
fn what_the_sweep_expires_is_told_from_what_commands_do() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    for line in ["SET met x PX 1", "SET swept x PX 1", "HSETEX hash PX 1 FIELDS 2 a 1 b 2"] {
        client.ok(line);
    }
    wait_until("the key expires", || client.run("GET met").is_null());
    client.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the rest is swept", || client.run("DBSIZE") == 0);
    let names = ["expired_keys", "expired_keys_active", "expired_subkeys_active"];
    assert_eq!(names.map(|name| client.info_number(name)), [2, 1, 2]);
}

#[test]
fn payloads_and_failed_saves_are_counted() {
    let server = start(&[]);
    let mut client = server.client();
    client.ok("SET key x");
    let payload = client.ok("DUMP key");
    client.call(&request!["RESTORE", "copy", 0, payload.as_bytes().unwrap()]);
    assert_eq!(client.info_number("dump_payload_sanitizations"), 1);

    let obstacle = server.folder().join("dump.rdb");
    std::fs::create_dir(&obstacle).unwrap();
    client.run("BGSAVE");
    wait_until("it fails", || client.info_number("rdb_saves_consecutive_failures") > 0);
    std::fs::remove_dir(&obstacle).unwrap();
    client.ok("SAVE");
    assert_eq!(client.info_number("rdb_saves_consecutive_failures"), 0);
}

#[test]
fn rates_rise_and_fall() {
    let server = start(&[]);
    let mut client = server.client();
    let pings = vec![request!["PING"]; 1000];
    let mut rate = |pings: &[_]| {
        client.pipeline(pings);
        client.info_number("instantaneous_ops_per_sec")
    };
    wait_until("the rate rises", || rate(&pings) > 1000);
    wait_until("the rate falls", || rate(&[]) < 1000);
}

#[test]
fn every_container_lists_all_its_subcommands() {
    let server = start(&["--cluster-enabled", "yes"]);
    let mut client = server.client();
    let names = client.ok("COMMAND LIST");
    let names: Vec<_> = names.items().iter().map(|name| name.text().to_uppercase()).collect();
    let subcommands: Vec<_> = names.iter().filter_map(|name| name.split_once('|')).collect();
    assert!(subcommands.len() > 50);
    // As in Redis, the search commands have no such list: `FT.CONFIG HELP` describes a setting.
    for (container, subcommand) in subcommands.into_iter().filter(|it| !it.0.starts_with("FT.")) {
        let help = client.ok(&format!("{container} HELP"));
        let is_listed =
            help.items().iter().any(|it| it.text().split(' ').next() == Some(subcommand));
        assert!(is_listed, "{container} HELP lacks {subcommand}");
    }
}

#[test]
fn commandstats_count_the_calls_that_entered_the_slow_log() {
    let server = crate::start(&["--slowlog-log-slower-than", "-1"]);
    let mut client = server.client();
    for request in ["ECHO a", "PING", "CONFIG SET slowlog-log-slower-than 0", "PING"] {
        client.ok(request);
    }
    assert!(!client.info("cmdstat_echo").contains("slowlog"));
    assert!(client.info("cmdstat_ping").contains(",slowlog_count=1,slowlog_time_ms_sum="));
}
