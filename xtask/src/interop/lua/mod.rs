//! Seeded random scripts, run on Ruddle and on Redis 8.8, must give the same replies.

mod cases;
mod values;

use anyhow::{Result, ensure};
use fastrand::Rng;
use ruddle_harness::{Client, Peer, Process, Protocol, Request, request};

use super::Ruddle;

const SEED: u64 = 1;
const SCRIPTS: usize = 2000;
const SHOWN_DIFFERENCES: usize = 5;

/// `show` spells values exactly, with tables in the order that `pairs` walks them.
const SHOW: &str = "local function show(...) local parts = {} \
    for i = 1, select('#', ...) do local v = select(i, ...) \
    if type(v) == 'number' then v = string.format('%.17g', v) \
    elseif type(v) == 'string' then v = '<' .. v .. '>' \
    elseif type(v) == 'table' then local t = {} for k, x in pairs(v) do t[#t + 1] = show(k, x) end \
    v = '{' .. table.concat(t, ', ') .. '}' end \
    parts[i] = tostring(v) end return table.concat(parts, ' ') end ";

const DATA: &[&str] = &[
    "SET text hello",
    "HSET hash a 1 b 2",
    "SADD set 1 2 3",
    "ZADD rank 1.5 a inf b 3 c",
    "XADD stream 1-1 a 1",
];

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    let servers = [ruddle.start(&[])?, Process::start(&Peer::REFERENCE.binary()?, &[])?];
    for server in &servers {
        DATA.iter().for_each(|line| drop(server.client().ok(line)));
    }
    let (mut rng, mut differences) = (Rng::with_seed(SEED), 0);
    for (subject, case) in cases::ALL {
        let (mut differing, mut errors) = (0, 0);
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            let bodies: Vec<String> = (0..SCRIPTS / 2).map(|_| case(&mut rng)).collect();
            let eval = |body| request!["EVAL", format!("{SHOW}{body}"), 0];
            let requests: Vec<Request> = bodies.iter().map(eval).collect();
            let [ours, theirs] = servers.each_ref().map(|server| {
                Client::try_connect(server.address(), protocol)?.try_pipeline(&requests)
            });
            for ((body, ours), theirs) in bodies.iter().zip(ours?).zip(theirs?) {
                errors += usize::from(theirs.is_error());
                differing += usize::from(ours != theirs);
                if ours != theirs && differing <= SHOWN_DIFFERENCES {
                    println!("{body}\n  Ruddle: {ours}\n  Redis:  {theirs}");
                }
            }
        }
        println!("{subject}: {SCRIPTS} scripts, {errors} errors from Redis, {differing} differ");
        ensure!(errors < SCRIPTS * 3 / 4, "too few scripts test {subject}");
        differences += differing;
    }
    ensure!(differences == 0, "{differences} replies differ");
    Ok(())
}
