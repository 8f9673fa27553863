//! The throughput suites. Keys, members and values have 16 bytes unless a name says otherwise.

use anyhow::Result;
use ruddle_bench::{Load, Until, YesServer};

use super::report::significant;
use super::turns::{Case, Fill, compare};
use super::{Bench, Report, median};

const GET: &str = "GET key:{rand}";
const SET: &str = "SET key:{rand} val:{rand}";
const STRINGS: Fill = Fill::Once("SET key:{seq} val:{seq}");

pub(super) fn strings(bench: &Bench, report: &mut Report) -> Result<()> {
    let case = |name, request, pipeline, target| Case {
        pipeline,
        target,
        fill: STRINGS,
        ..Case::new(name, request)
    };
    let lock = "SET key:{rand} val:{rand} NX PX 30000";
    let cases = [
        case("GET, pipeline 64", GET, 64, 3.0),
        case("SET, pipeline 64", SET, 64, 3.3),
        case("GET, pipeline 16", GET, 16, 1.8),
        case("SET, pipeline 16", SET, 16, 1.8),
        Case { target: 1.8, ..Case::new("SET NX PX, pipeline 16", lock) },
        case("GET, unpipelined", GET, 1, 1.0),
        case("SET, unpipelined", SET, 1, 1.0),
    ];
    let chart = compare(bench, report, &cases)?;
    report.chart(chart);
    Ok(())
}

pub(super) fn collections(bench: &Bench, report: &mut Report) -> Result<()> {
    let cases = [
        ("HSET", "HSET hash fld:{rand} val:{rand}"),
        ("SADD", "SADD set mem:{rand}"),
        ("ZADD", "ZADD zset {rand} mem:{rand}"),
        ("LPUSH", "LPUSH list val:{rand}"),
        ("XADD", "XADD stream * field val:{rand}"),
        ("INCR", "INCR key:{rand}"),
    ];
    let cases = cases.map(|(name, request)| Case { target: 1.5, ..Case::new(name, request) });
    compare(bench, report, &cases).map(drop)
}

pub(super) fn scripts(bench: &Bench, report: &mut Report) -> Result<()> {
    let unlock = r#"if redis.call("get", KEYS[1]) == ARGV[1] then return redis.call("del", KEYS[1]) else return 0 end"#;
    let hundred =
        r#"for i = 1, 50 do redis.call("set", KEYS[1], i) redis.call("get", KEYS[1]) end"#;
    let compute = "local t, sum = {}, 0 for i = 1, 200 do t[i] = i * 37 % 101 end \
        for _, n in ipairs(t) do if n > 50 then sum = sum + math.floor(n / 2) end end return sum";
    let read = r#"return #redis.call("lrange", "records", 0, -1)"#;
    let record = r#"RPUSH records ["id","{seq}","{x*1000}"]"#;
    let cases = [
        Case {
            script: Some(unlock),
            fill: Fill::EachTurn("SET key:{seq} val:{seq}"),
            target: 2.0,
            ..Case::new("Compare and delete", "EVALSHA {sha} 1 key:{rand} val:{same}")
        },
        Case { script: Some(hundred), ..Case::new("100 calls", "EVALSHA {sha} 1 key:{rand}") },
        Case { script: Some(compute), ..Case::new("Only computing", "EVALSHA {sha} 0") },
        Case {
            script: Some(read),
            fill: Fill::Once(record),
            keys: 1_000,
            pipeline: 1,
            ..Case::new("Reading 1,000 records that differ in an id", "EVALSHA {sha} 0")
        },
    ];
    compare(bench, report, &cases).map(drop)
}

/// What the generator reaches when the server does nothing but read and write.
pub(super) fn generator(bench: &Bench, report: &mut Report) -> Result<()> {
    let server = bench.on(&[bench.server_cpu], || Ok(YesServer::start()?))?;
    report.table(["Against a server that only says +OK", "Thousands of requests a second"]);
    for pipeline in [64, 16, 1] {
        let (name, load) =
            (format!("SET, pipeline {pipeline}"), Load::new(SET)?.pipeline(pipeline));
        if bench.wants(&name) {
            let turn = |_| load.run(server.address(), Until::Elapsed(bench.turn_length()));
            let turns = (0..bench.options.rounds).map(turn).collect::<Result<Vec<_>, _>>()?;
            report.row([name, significant(median(turns.iter().map(|it| it.per_second() / 1e3)))]);
        }
    }
    Ok(())
}
