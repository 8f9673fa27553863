//! What an item costs in process memory, how well a server keeps to `maxmemory`, and what it gives back.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use ruddle_bench::{Load, Until, Zipf};

use super::chart::Chart;
use super::report::significant;
use super::{Bench, Report, Server, Target, small_collections};

const MB: u64 = 1 << 20;

/// For a server to finish resizing its tables.
const RESIZE_WAIT: Duration = Duration::from_secs(1);

/// For Ruddle to make or split huge pages.
const HUGE_PAGE_WAIT: Duration = Duration::from_secs(10);

const SHAPES: &[(&str, &str)] = &[
    ("String", "SET key:{seq} val:{seq}"),
    ("String with a TTL", "SET key:{seq} val:{seq} EX 100000"),
    ("Counter", "INCR key:{seq}"),
    ("Field of a 5-field hash", "HSET key:{seq/5} fld:{seq%5} val:{seq}"),
    ("Field of a large hash", "HSET hash fld:{seq} val:{seq}"),
    ("Member of a large set", "SADD set mem:{seq}"),
    ("Member of a large sorted set", "ZADD zset {rand} mem:{seq}"),
    ("Element of a large list", "RPUSH list val:{seq}"),
    ("Entry of a large stream", "XADD stream * field val:{seq}"),
];

/// Apart from the mean and the chart: a second list, and arrays, which not every peer has.
const OTHER_SHAPES: &[(&str, &str)] = &[
    ("Element of a large list, with no common prefix", "RPUSH list {rand%1000000000000}:val"),
    ("Element of a large array", "ARINSERT array val:{seq}"),
    ("Integer in a large array", "ARINSERT array 1{rand}"),
    ("Element of a sparse array", "ARSET array 1{seq}000 val:{seq}"),
    ("Element of a 5-element array", "ARINSERT key:{seq/5} val:{seq}"),
];

pub(super) fn per_item(bench: &Bench, report: &mut Report) -> Result<()> {
    let (mut ratios, items) = (Vec::new(), bench.scaled(500_000));
    let row = |report: &mut Report, name: &str, bytes: &[f64]| {
        let ratio = bytes[0] / bytes[1..].iter().copied().fold(f64::INFINITY, f64::min);
        let cell = |&bytes: &f64| if bytes.is_nan() { String::new() } else { significant(bytes) };
        let cells = [name.into()].into_iter().chain(bytes.iter().map(cell));
        report.judged_row(cells.collect(), ratio, "x", Target::AtMost(1.0));
        ratio
    };
    let mut chart = Chart::new(bench, "Bytes of process memory an item");
    report.table(bench.columns("Bytes an item", &["Ratio", "Target"]));
    for &(name, template) in SHAPES.iter().filter(|(name, _)| bench.wants(name)) {
        let bytes = bytes_each(bench, [1000, items], |server, count| server.fill(template, count))?;
        ratios.push(row(report, name, &bytes));
        chart.add(name, &bytes);
    }
    for shape in small_collections::SHAPES.iter().filter(|shape| bench.wants(shape.name)) {
        let counts = [100, bench.scaled(shape.keys)];
        let bytes = bytes_each(bench, counts, |server, count| shape.fill(server, count))?;
        ratios.push(row(report, shape.name, &bytes));
        chart.add(shape.name, &bytes);
    }
    if ratios.len() == SHAPES.len() + small_collections::SHAPES.len() {
        let mean = ratios.iter().product::<f64>().powf(1.0 / ratios.len() as f64);
        let mut cells = vec!["Geometric mean".to_owned()];
        cells.resize(1 + bench.contenders.len(), String::new());
        report.judged_row(cells, mean, "x", Target::AtMost(0.7));
    }
    for &(name, template) in OTHER_SHAPES.iter().filter(|(name, _)| bench.wants(name)) {
        let bytes = bytes_each(bench, [1000, items], |server, count| server.fill(template, count))?;
        row(report, name, &bytes);
    }
    report.chart(chart);
    Ok(())
}

/// How much a new server of each contender grows for each of the `count` items that `fill` adds.
/// It is NaN for a peer that refuses them.
pub(super) fn bytes_each(
    bench: &Bench,
    [warm_up, count]: [u64; 2],
    fill: impl Fn(&Server, u64) -> Result<()>,
) -> Result<Vec<f64>> {
    // Pages of the executable are left out: the kernel reads and drops them as it likes.
    let resident_data = |server: &Server| server.status_bytes("RssAnon");
    let mut filled = Vec::new();
    for contender in &bench.contenders {
        let server = bench.start(contender, &[])?;
        // The first requests load code and make buffers, which no item should be charged for.
        match fill(&server, warm_up) {
            Err(_) if !filled.is_empty() => {
                filled.push(None);
                continue;
            }
            warmed_up => warmed_up?,
        }
        server.run("FLUSHALL SYNC")?;
        let before = resident_data(&server)?;
        fill(&server, count)?;
        filled.push(Some((server, before)));
    }
    thread::sleep(RESIZE_WAIT);
    let cost = |(server, before): &(Server, u64)| {
        Ok(resident_data(server)?.saturating_sub(*before) as f64 / count as f64)
    };
    filled.iter().map(|filled| filled.as_ref().map_or(Ok(f64::NAN), cost)).collect()
}

pub(super) fn eviction(bench: &Bench, report: &mut Report) -> Result<()> {
    overfill(bench, report)?;
    hit_rates(bench, report)
}

/// Writes three times what `maxmemory` holds. Each third has one size of value.
fn overfill(bench: &Bench, report: &mut Report) -> Result<()> {
    const KEY_BYTES: u64 = 16;
    let limit = bench.scaled(1024 * MB);
    let title = format!("Three times a limit of {} MB", limit / MB);
    report.table([title.as_str(), "Seconds", "Peak MB", "Ratio", "Target"]);
    for (name, sizes, other_settings) in [
        ("Values of 100 bytes", [100, 100, 100], ""),
        ("Values of 10 KB", [10_240, 10_240, 10_240], ""),
        ("Values of 200, then 1,000, then 500 bytes", [200, 1000, 500], ""),
        ("The same with `maxmemory-defrag no`", [200, 1000, 500], "--maxmemory-defrag no"),
    ] {
        if !bench.wants(name) {
            continue;
        }
        let flags = format!("--maxmemory {limit} --maxmemory-policy allkeys-lru {other_settings}");
        let server = bench.start(bench.ruddle(), &Vec::from_iter(flags.split_whitespace()))?;
        let (started, mut written) = (Instant::now(), 0);
        for size in sizes {
            let load = Load::new(&format!("SET key:{{seq}} {{x*{size}}}"))?.connections(8);
            let count = limit / (KEY_BYTES + size);
            load.pipeline(64).starting_at(written).run(server.address(), Until::Sent(count))?;
            written += count;
        }
        let peak = server.status_bytes("VmHWM")?;
        let seconds = significant(started.elapsed().as_secs_f64());
        let (cells, ratio) =
            (vec![name.into(), seconds, (peak / MB).to_string()], peak as f64 / limit as f64);
        if other_settings.is_empty() {
            report.judged_row(cells, ratio, "x", Target::AtMost(1.25));
        } else {
            report.row(cells.into_iter().chain([significant(ratio) + "x", String::new()]));
        }
    }
    Ok(())
}

/// Against the first peer, each with the `maxmemory` that gives its process the same size.
fn hit_rates(bench: &Bench, report: &mut Report) -> Result<()> {
    const VALUE_BYTES: usize = 100;
    const ZIPF_EXPONENT: f64 = 0.99;
    let (limit, reads) = (bench.scaled(48 * MB), bench.scaled(2_000_000));
    let pair = &bench.contenders[..2];
    report.table(["Hit rate on a Zipf load", &pair[0].name, &pair[1].name, "Ratio", "Target"]);
    for policy in ["allkeys-lru", "allkeys-lfu"].into_iter().filter(|it| bench.wants(it)) {
        let mut keys = Zipf::new(bench.scaled(5_000_000), ZIPF_EXPONENT);
        let mut play = |limits: [u64; 2], rounds: usize| -> Result<_> {
            let start = |index: usize| {
                let limit = limits[index].to_string();
                bench.start(&pair[index], &["--maxmemory", &limit, "--maxmemory-policy", policy])
            };
            let (servers, mut rates) = ([start(0)?, start(1)?], Vec::new());
            let addresses = servers.each_ref().map(|server| server.address());
            for _ in 0..rounds {
                rates = keys.hit_rates(&addresses, reads, VALUE_BYTES)?;
            }
            Ok((rates, [servers[0].resident_bytes()?, servers[1].resident_bytes()?]))
        };
        // A trial shows how much each process holds beyond its limit. Ruddle's limit is then set to
        // leave its process a little smaller than the peer's.
        let (_, [ours, theirs]) = play([limit, limit], 1)?;
        let matched = (limit + theirs).saturating_sub(ours + theirs / 25).max(MB);
        let (rates, sizes) = play([matched, limit], 2)?;

        let percent = |rate: f64| format!("{:.2}%", rate * 100.0);
        let cells = vec![policy.into(), percent(rates[0]), percent(rates[1])];
        report.judged_row(cells, rates[0] / rates[1], "x", Target::AtLeast(1.0));
        let [ours, theirs] = sizes.map(|bytes| bytes as f64 / MB as f64);
        let cells = vec![format!("{policy}, process MB"), significant(ours), significant(theirs)];
        report.judged_row(cells, ours / theirs, "x", Target::AtMost(1.0));
    }
    Ok(())
}

/// Deletes three keys in four, and has the server defragment once.
pub(super) fn defrag(bench: &Bench, report: &mut Report) -> Result<()> {
    const FLAGS: &[&str] =
        &["--active-defrag-ignore-bytes", "1mb", "--active-defrag-cycle-min", "25"];
    const TIMEOUT: Duration = Duration::from_secs(300);
    let keys = bench.scaled(4_000_000);
    let (mut figures, mut held_mb) = (Vec::new(), Vec::new());
    for contender in &bench.contenders {
        let server = bench.start(contender, FLAGS)?;
        server.fill(
            "MSET k:{seq} {x*100} a:{seq} {x*100} b:{seq} {x*100} c:{seq} {x*100}",
            keys / 4,
        )?;
        thread::sleep(HUGE_PAGE_WAIT);
        server.fill("DEL a:{seq} b:{seq} c:{seq}", keys / 4)?;
        thread::sleep(RESIZE_WAIT);
        let resident_mb = || -> Result<f64> {
            server.run("MEMORY PURGE")?;
            Ok(server.resident_bytes()? as f64 / MB as f64)
        };
        let (before, cpu, started) = (resident_mb()?, server.cpu_time()?, Instant::now());
        server.run("CONFIG SET activedefrag yes")?;
        let client = &mut server.client();
        while client.info_number("active_defrag_hits") == 0
            || client.info_number("active_defrag_running") > 0
        {
            ensure!(started.elapsed() < TIMEOUT, "{} has not finished", contender.name);
            thread::sleep(Duration::from_millis(100));
        }
        let (seconds, cpu) = (started.elapsed(), server.cpu_time()? - cpu);
        figures.push([before, resident_mb()?, seconds.as_secs_f64(), cpu.as_secs_f64()]);
        thread::sleep(HUGE_PAGE_WAIT);
        let with_server = partly_freed_mb();
        drop(server);
        thread::sleep(RESIZE_WAIT);
        held_mb.extend(with_server.zip(partly_freed_mb()).map(|(with, without)| with - without));
    }
    report.table(bench.columns("Defragmenting", &[]));
    let names = ["Process MB before", "Process MB after", "Seconds", "Seconds of CPU"];
    for (index, name) in names.into_iter().enumerate() {
        report
            .row([name.into()].into_iter().chain(figures.iter().map(|it| significant(it[index]))));
    }
    if held_mb.len() == figures.len() {
        report.table(bench.columns("Held by the kernel", &["Ruddle", "Target"]));
        let cells = held_mb.iter().map(|&it| significant(it));
        let cells = ["MB of huge pages that are partly freed".into()].into_iter().chain(cells);
        report.judged_row(cells.collect(), held_mb[0], " MB", Target::AtMost(4.0));
    }
    Ok(())
}

/// The whole system's huge pages of which a part is freed, and so in no process's RSS. Linux counts them
/// since 6.12.
fn partly_freed_mb() -> Option<f64> {
    const COUNT: &str =
        "/sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon_partially_mapped";
    fs::read_to_string(COUNT).ok()?.trim().parse().ok().map(|pages: f64| pages * 2.0)
}
