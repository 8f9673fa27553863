//! Whether each command's cost grows as documented: its CPU time on collections of two sizes, one ten
//! times the other. Requests come in pairs where one alone would change the size.

use anyhow::{Context, Result};
use ruddle_bench::{Load, Until};

use super::report::significant;
use super::{Bench, Report, Server, Target, median};

/// The keyspace, and each of these collections, has as many items as the size says.
const FILLS: &[&str] = &[
    "SET key:{seq} val:{seq}",
    "APPEND string {x*16}",
    "RPUSH list val:{seq}",
    "HSET hash fld:{seq} val:{seq}",
    "HSETEX timed EX 100000 FIELDS 1 fld:{seq} val:{seq}",
    "SADD set mem:{seq} ; SADD set2 mem:{rand} ; SADD few mem:{seq%10}",
    // `SPOP` replaces more of the smaller set's members, so no other case may use its set.
    "SADD popped mem:{seq}",
    "ZADD zset {seq} mem:{seq} ; ZADD lex 0 mem:{seq} ; ZADD zfew 1 mem:{seq%10}",
    "GEOADD geo 10.{rand%1000000000000} 50.{rand%1000000000000} mem:{seq}",
    "XADD stream 1{seq}-0 field val:{seq}",
    "XADD jobs 1{seq}-0 field val:{seq}",
    "PFADD hll mem:{seq}",
];

/// What makes every entry of `jobs` pending.
const GROUP: [&str; 2] = ["XGROUP CREATE jobs group 0", "XREADGROUP GROUP group me STREAMS jobs >"];

const SUBLINEAR: &[&str] = &[
    "GET key:{rand}",
    "DEL key:{rand} ; SET key:{same} val:{same}",
    "EXPIRE key:{rand} 100000 ; PERSIST key:{same}",
    "RANDOMKEY",
    "SCAN 0",
    "DBSIZE",
    "RENAME hash moved ; RENAME moved hash",
    "EXPIRE zset 100000 ; PERSIST zset",
    "MEMORY USAGE hash",
    "STRLEN string",
    "GETRANGE string -20 -1",
    "SETRANGE string 100 patch",
    "SETBIT string 1000 1 ; GETBIT string 1000",
    "BITFIELD string INCRBY u8 800 1",
    "LPUSH list new ; LPOP list",
    "RPUSH list new ; RPOP list",
    "LMOVE list list LEFT RIGHT",
    "LLEN list",
    "LINDEX list -1",
    "LSET list 0 val:{rand}",
    "LRANGE list -10 -1",
    "LTRIM list 0 -1",
    "HGET hash fld:{rand}",
    "HDEL hash fld:{rand} ; HSET hash fld:{same} val:{same}",
    "HINCRBY hash count 1",
    "HLEN hash",
    "HRANDFIELD hash 5",
    "HSCAN hash 0",
    "HPEXPIREAT timed 4{rand%1000000000} FIELDS 1 fld:{rand}",
    "HTTL timed FIELDS 1 fld:{rand}",
    "SISMEMBER set mem:{rand}",
    "SREM set mem:{rand} ; SADD set mem:{same}",
    "SPOP popped ; SADD popped new:{seq}",
    "SRANDMEMBER set 5",
    "SINTER set few",
    "SDIFF few set",
    "SSCAN set 0",
    "ZSCORE zset mem:{rand}",
    "ZRANK zset mem:{rand}",
    "ZADD zset {rand} mem:{rand}",
    "ZREM zset mem:{rand} ; ZADD zset {same} mem:{same}",
    "ZCOUNT zset {rand} +inf",
    "ZRANGE zset {rand} +inf BYSCORE LIMIT 0 10",
    "ZRANGE zset -10 -1",
    "ZADD zset -1 new ; ZPOPMIN zset",
    "ZADD zset -1 new ; ZREMRANGEBYSCORE zset -1 -1",
    "ZRANDMEMBER zset 5",
    "ZINTER 2 zset zfew",
    "ZLEXCOUNT lex [mem:{rand} +",
    "ZRANGE lex [mem:{rand} + BYLEX LIMIT 0 10",
    "GEODIST geo mem:{rand} mem:{rand}",
    "GEOSEARCH geo FROMMEMBER mem:{rand} BYRADIUS 1 m",
    "XRANGE stream 1{rand} + COUNT 10",
    "XREVRANGE stream 1{rand} - COUNT 10",
    "XLEN stream",
    "XINFO STREAM stream",
    "XPENDING jobs group",
    "XPENDING jobs group 1{rand} + 10",
    "XCLAIM jobs group me 0 1{rand}-0",
    "XAUTOCLAIM jobs group me 0 1{rand} COUNT 5",
    "XACK jobs group 1{rand}-0 ; XCLAIM jobs group me 0 1{same}-0 FORCE",
    "PFADD hll mem:{rand} ; PFCOUNT hll",
];

const LINEAR: &[&str] = &[
    "KEYS none*",
    "COPY hash copy REPLACE",
    "BITCOUNT string",
    "BITOP XOR copy string string",
    "LRANGE list 0 -1",
    "LPOS list none",
    "LREM list 0 none",
    "LINSERT list BEFORE none new",
    "SORT list ALPHA LIMIT 0 1",
    "HGETALL hash",
    "SMEMBERS set",
    "SUNIONSTORE copy set set2",
    "SINTERCARD 2 set set2",
    "SDIFF set set2",
    "ZRANGE zset 0 -1",
    "ZRANGESTORE copy zset 0 -1",
    "ZUNIONSTORE copy 2 zset lex",
    "ZINTERSTORE copy 2 zset lex",
    "ZDIFF 2 zset lex",
    "XRANGE stream - +",
];

/// Name, requests, their pipeline, and the most growth allowed. That is well below the next class's
/// 10 or 100, and leaves room for the larger data's cache misses.
const CLASSES: [(&str, &[&str], usize, f64); 2] =
    [("O(1) or O(log N)", SUBLINEAR, 64, 3.0), ("O(N) or O(N log N)", LINEAR, 1, 30.0)];

/// The two sizes take so many short turns each, one after the other, and the median ratio counts.
const PAIRS: usize = 9;

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let sizes = [bench.scaled(10_000), bench.scaled(100_000)];
    let start = |size| -> Result<Server> {
        let server = bench.start(bench.ruddle(), &[])?;
        FILLS.iter().try_for_each(|template| server.fill(template, size))?;
        GROUP.iter().try_for_each(|request| server.fill(request, 1))?;
        Ok(server)
    };
    let servers = [start(sizes[0])?, start(sizes[1])?];

    report.table(["Documented", "Cases", "Median growth", "Steepest", "Its growth", "Target"]);
    for (class, requests, pipeline, limit) in CLASSES {
        let mut growths = Vec::new();
        for &request in requests.iter().filter(|request| bench.wants(request)) {
            let load = Load::new(request)?.connections(1).pipeline(pipeline);
            let cost = |index: usize| {
                cpu_per_request(bench, &servers[index], &load.clone().keys(sizes[index]))
            };
            let pairs = (0..PAIRS).map(|_| Ok(cost(1)? / cost(0)?));
            let growth = median(pairs.collect::<Result<Vec<_>>>().context(request)?);
            if growth > limit {
                println!("{request}: {}x", significant(growth));
            }
            growths.push((growth, request));
        }
        let Some(&(steepest, request)) = growths.iter().max_by(|a, b| a.0.total_cmp(&b.0)) else {
            continue;
        };
        let typical = format!("{}x", significant(median(growths.iter().map(|it| it.0))));
        let command = request.split(' ').next().unwrap_or_default();
        let cells = vec![class.into(), growths.len().to_string(), typical, format!("`{command}`")];
        report.judged_row(cells, steepest, "x", Target::AtMost(limit));
    }
    Ok(())
}

fn cpu_per_request(bench: &Bench, server: &Server, load: &Load) -> Result<f64> {
    let before = server.cpu_time()?;
    let seen = load.run(server.address(), Until::Elapsed(bench.turn_length() / 15))?;
    Ok((server.cpu_time()? - before).as_secs_f64() / seen.requests as f64)
}
