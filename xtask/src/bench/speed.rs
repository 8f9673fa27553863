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
        case("SET, pipeline 64", SET, 64, 3.0),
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
    let cases = [
        Case {
            script: Some(unlock),
            fill: Fill::EachTurn("SET key:{seq} val:{seq}"),
            target: 2.0,
            ..Case::new("Compare and delete", "EVALSHA {sha} 1 key:{rand} val:{same}")
        },
        Case { script: Some(hundred), ..Case::new("100 calls", "EVALSHA {sha} 1 key:{rand}") },
    ];
    compare(bench, report, &cases).map(drop)
}

/// Name, request, fill, and how many times the fill is sent.
#[rustfmt::skip]
const FAMILIES: &[(&str, &str, &str, u64)] = &[
    ("MGET of 5", "MGET key:{rand} key:{rand} key:{rand} key:{rand} key:{rand}", "SET key:{seq} val:{seq}", 500_000),
    ("MSET of 3", "MSET key:{rand} val:{same} key:{rand} val:{same} key:{rand} val:{same}", "SET key:{seq} val:{seq}", 500_000),
    ("GET of 100 KB", "GET key:{rand}", "SET key:{seq} {x*102400}", 1000),
    ("SET of 100 KB", "SET key:{rand} {x*102400}", "SET key:{seq} {x*102400}", 1000),
    ("EXPIRE, TTL", "EXPIRE key:{rand} 1000 ; TTL key:{rand}", "SET key:{seq} val:{seq}", 500_000),
    ("SCAN of 100", "SCAN 0 COUNT 100", "SET key:{seq} val:{seq}", 100_000),
    ("RPUSH, LPOP", "RPUSH list val:{rand} ; LPOP list", "RPUSH list val:{seq}", 100_000),
    ("LRANGE of 100", "LRANGE list 500 599", "RPUSH list val:{seq}", 100_000),
    ("HGET", "HGET hash fld:{rand}", "HSET hash fld:{seq} val:{seq}", 500_000),
    ("HGETALL of 10", "HGETALL key:{rand%1000}", "HSET key:{seq/10} fld:{seq%10} val:{seq}", 100_000),
    ("SISMEMBER", "SISMEMBER set mem:{rand}", "SADD set mem:{seq}", 500_000),
    ("SINTER of 200", "SINTER key:{rand%50} key:{rand%50}", "SADD key:{seq/200} mem:{rand%2000}", 100_000),
    ("ZRANK", "ZRANK zset mem:{rand}", "ZADD zset {rand} mem:{seq}", 200_000),
    ("ZRANGE of 100 with scores", "ZRANGE zset {rand} +inf BYSCORE LIMIT 0 100 WITHSCORES", "ZADD zset {rand} mem:{seq}", 200_000),
    ("ZADD, ZPOPMIN", "ZADD zset {rand} new:{seq} ; ZPOPMIN zset", "ZADD zset {rand} mem:{seq}", 100_000),
    ("XRANGE of 100", "XRANGE stream 1{rand} + COUNT 100", "XADD stream 1{seq}-0 field val:{seq}", 100_000),
    ("SETBIT, GETBIT", "SETBIT key:{rand} 5000 1 ; GETBIT key:{rand} 4000", "SETBIT key:{seq} 8000 1", 50_000),
    ("BITCOUNT of 100 KB", "BITCOUNT key:{rand}", "SET key:{seq} {x*102400}", 100),
    ("PFADD", "PFADD key:{rand%10} mem:{rand}", "PFADD key:{seq%10} mem:{seq}", 200_000),
    ("GEOSEARCH", "GEOSEARCH geo FROMLONLAT 10.{rand%1000000000000} 50.{rand%1000000000000} BYRADIUS 1 km ASC", "GEOADD geo 10.{rand%1000000000000} 50.{rand%1000000000000} mem:{seq}", 100_000),
    ("SORT of 100", "SORT key:{rand%100}", "RPUSH key:{seq/100} 1{rand}", 100_000),
    ("MULTI, INCR, EXPIRE, EXEC", "MULTI ; INCR key:{rand} ; EXPIRE key:{same} 60 ; EXEC", "INCR key:{seq}", 500_000),
    ("PUBLISH", "PUBLISH key:{rand} val:{rand}", "PING", 1000),
];

pub(super) fn families(bench: &Bench, report: &mut Report) -> Result<()> {
    let case = |&(name, request, fill, keys): &(&'static str, _, _, _)| Case {
        fill: Fill::Once(fill),
        keys,
        ..Case::new(name, request)
    };
    compare(bench, report, &FAMILIES.iter().map(case).collect::<Vec<_>>()).map(drop)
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
