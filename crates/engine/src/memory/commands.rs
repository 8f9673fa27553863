//! MEMORY, and the memory section of INFO.

use ruddle_dispatch::{container, help};
use ruddle_keyspace::Database;

use super::sample::Sample;
use crate::info::{Decimal, Percent, Report, human, info_part};
use crate::machine::AllocatorUsage;
use crate::prelude::*;

/// Where the memory is. All in bytes.
struct Account {
    used: usize,
    peak: usize,
    fixed: usize,
    /// The keyspace's hash tables.
    tables: usize,
    /// Keys and values.
    dataset: usize,
    clients: usize,
    /// The part of `clients` that is references to values and messages.
    shared: usize,
    replicas: usize,
    aof: usize,
    resident: usize,
    keys: usize,
}

impl Account {
    fn of(cx: &Engine, sample: Sample) -> Self {
        let databases = || cx.db.databases().map(|(_, database)| database);
        let tables = databases().map(Database::table_bytes).sum();
        let census = cx.client_census();
        Self {
            used: cx.used_memory(),
            peak: cx.memory.stats.peak_memory.max(cx.used_memory()),
            fixed: cx.fixed_memory(),
            tables,
            dataset: cx.db.heap_bytes() + cx.family_bytes() - tables,
            clients: census.normal_bytes,
            shared: census.shared_bytes,
            replicas: census.replica_bytes,
            aof: cx.aof_buffer_bytes(),
            resident: sample.resident_bytes,
            keys: databases().map(Database::len).sum(),
        }
    }

    fn dataset_percent(&self) -> f64 {
        ratio(self.dataset, self.used - self.fixed) * 100.0
    }

    fn peak_percent(&self) -> f64 {
        ratio(self.used, self.peak) * 100.0
    }

    fn fragmentation(&self) -> f64 {
        ratio(self.resident, self.used)
    }

    fn fragmentation_bytes(&self) -> i64 {
        self.resident as i64 - self.used as i64
    }
}

/// What each layer from the allocator's pages to the process adds, as a ratio and in bytes.
fn overheads(usage: AllocatorUsage, resident: usize) -> [(f64, i64); 3] {
    [(usage.active, usage.allocated), (usage.resident, usage.active), (resident, usage.resident)]
        .map(|(outer, inner)| (ratio(outer, inner), outer as i64 - inner as i64))
}

fn layers(usage: AllocatorUsage) -> [(&'static str, usize); 4] {
    let AllocatorUsage { allocated, active, resident, muzzy, .. } = usage;
    [("allocated", allocated), ("active", active), ("resident", resident), ("muzzy", muzzy)]
}

fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

info_part!(Memory, info);

fn info(cx: &Engine, report: &mut Report) {
    let sample = Sample::recent(cx);
    let account = Account::of(cx, sample);
    report.size("used_memory", account.used);
    report.size("used_memory_rss", account.resident);
    report.size("used_memory_peak", account.peak);
    let peak_time = if account.peak > cx.memory.stats.peak_memory {
        cx.now()
    } else {
        cx.memory.stats.peak_memory_time
    };
    report.field("used_memory_peak_time", peak_time / 1000);
    report.field("used_memory_peak_perc", Percent(account.peak_percent()));
    report.field("used_memory_overhead", account.fixed + account.tables);
    report.field("used_memory_startup", account.fixed);
    report.field("used_memory_dataset", account.dataset);
    report.field("used_memory_dataset_perc", Percent(account.dataset_percent()));
    report.size("total_system_memory", sample.system_bytes);
    report.size("maxmemory", cx.memory.eviction.limit_bytes);
    report.field("maxmemory_policy", cx.config.memory.maxmemory_policy.name());
    if let Some(usage) = sample.allocator {
        for (name, bytes) in layers(usage) {
            report.field(["allocator_", name], bytes);
        }
        let names = ["allocator_frag", "allocator_rss", "rss_overhead"];
        for (name, (ratio, bytes)) in names.into_iter().zip(overheads(usage, account.resident)) {
            report.field([name, "_ratio"], Decimal(ratio, 2));
            report.field([name, "_bytes"], bytes);
        }
    }
    report.field("mem_fragmentation_ratio", Decimal(account.fragmentation(), 2));
    report.field("mem_fragmentation_bytes", account.fragmentation_bytes());
    // `used_memory` is exactly what counts.
    report.field("mem_not_counted_for_evict", 0);
    report.field("mem_clients_slaves", account.replicas);
    report.field("mem_clients_normal", account.clients);
    report.field("mem_clients_normal_shared", account.shared);
    report.field("mem_aof_buffer", account.aof);
    report.field("mem_allocator", cx.memory.allocator_name.as_deref().unwrap_or("unknown"));
    report.field("mem_overhead_db_hashtable_rehashing", sample.outgoing_table_bytes);
    report.field("active_defrag_running", cx.memory.defrag.effort_percent());
    report.field("lazyfree_pending_objects", cx.db.pending_frees());
    report.field(
        "lazyfreed_objects",
        cx.db.background_frees() - cx.memory.stats.earlier_background_frees,
    );
}

command! {
    name: "memory", arity: -2, flags: [], acl: [],
    syntax: "subcommand [argument ...]",
    summary: "Shows where memory goes.",
    run_on_data: container,
}

command! {
    name: "memory|help", arity: 2, flags: [LOADING, STALE], acl: [],
    syntax: "",
    summary: "Lists the subcommands.",
    run_on_data: help,
}

command! {
    name: "memory|usage", arity: -3, flags: [READONLY], acl: [], keys: [at(2, RO)],
    syntax: "key [SAMPLES count]",
    summary: "Returns the bytes of a key and its value. The figure is exact, so SAMPLES changes nothing.",
    run: usage,
}

fn usage(cx: &mut Engine, mut args: Args) -> Outcome {
    let key = args.key()?;
    while args.flag("SAMPLES") {
        if args.integer()? < 0 {
            return Err(Error::Syntax);
        }
    }
    args.finish()?;
    match cx.db.peek(key) {
        Some(entry) => cx.reply.count(entry.heap_bytes()),
        None => cx.reply.null(),
    }
    Ok(())
}

command! {
    name: "memory|stats", arity: 2, flags: [], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    syntax: "",
    summary: "Breaks the server's memory down.",
    run: stats,
}

fn stats(cx: &mut Engine, _: Args) -> Outcome {
    let sample = Sample::recent(cx);
    let account = Account::of(cx, sample);
    let databases: Vec<_> =
        cx.db.databases().filter(|(_, database)| !database.is_empty()).collect();
    let scripting = &cx.scripting;
    let usage = sample.allocator;
    let sizes = [
        ("peak.allocated", account.peak),
        ("total.allocated", account.used),
        ("startup.allocated", account.fixed),
        ("replication.backlog", cx.backlog_bytes()),
        // A full sync uses one connection, so a replica buffers nothing.
        ("replica.fullsync.buffer", 0),
        ("clients.slaves", account.replicas),
        ("clients.normal", account.clients),
        ("clients.normal.shared", account.shared),
        ("cluster.links", cx.bus_bytes()),
        ("aof.buffer", account.aof),
        ("lua.caches", scripting.script_source_bytes()),
        ("functions.caches", scripting.function_source_bytes()),
        ("script.VMs", scripting.lua_bytes()),
        ("overhead.db.hashtable.lut", account.tables),
        ("overhead.db.hashtable.rehashing", sample.outgoing_table_bytes),
        ("overhead.total", account.fixed + account.tables),
        ("db.dict.rehashing.count", sample.resizing_tables),
        ("keys.count", account.keys),
        (
            "keys.bytes-per-key",
            (account.used - account.fixed).checked_div(account.keys).unwrap_or(0),
        ),
        ("dataset.bytes", account.dataset),
    ];
    let reply = &mut cx.reply;
    reply.map(sizes.len() + databases.len() + if usage.is_some() { 14 } else { 4 });
    sizes.into_iter().for_each(|(name, bytes)| reply.field(name).count(bytes));
    for (index, database) in databases {
        reply.field(&format!("db.{index}")).map(2);
        reply.field("overhead.hashtable.main").count(database.table_bytes());
        // Deadlines are inside the entries, and have no table.
        reply.field("overhead.hashtable.expires").count(0);
    }
    reply.field("dataset.percentage").double(account.dataset_percent());
    reply.field("peak.percentage").double(account.peak_percent());
    if let Some(usage) = usage {
        for (name, bytes) in layers(usage) {
            reply.field(&format!("allocator.{name}")).count(bytes);
        }
        let names = ["allocator-fragmentation", "allocator-rss", "rss-overhead"];
        for (name, (ratio, bytes)) in names.into_iter().zip(overheads(usage, account.resident)) {
            reply.field(&format!("{name}.ratio")).double(ratio);
            reply.field(&format!("{name}.bytes")).integer(bytes);
        }
    }
    reply.field("fragmentation").double(account.fragmentation());
    reply.field("fragmentation.bytes").integer(account.fragmentation_bytes());
    Ok(())
}

command! {
    name: "memory|doctor", arity: 2, flags: [], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    syntax: "",
    summary: "Looks for signs of wasted memory.",
    run: doctor,
}

fn doctor(cx: &mut Engine, _: Args) -> Outcome {
    /// Below this, an excess is just the size of a running program.
    const NOTEWORTHY_BYTES: usize = 64 << 20;
    let Account { used, peak, resident, clients, .. } = Account::of(cx, Sample::recent(cx));
    let is_far_above = |bytes: usize| bytes > used + (used / 2).max(NOTEWORTHY_BYTES);
    let mut findings = Vec::new();
    if is_far_above(resident) {
        findings.push(format!(
            "The process holds {} for {} of data. MEMORY PURGE returns what is free.",
            human(resident),
            human(used)
        ));
    }
    if is_far_above(peak) {
        findings.push(format!(
            "The data once took {}. What is left may be spread thinly over those pages; activedefrag packs it.",
            human(peak)
        ));
    }
    if clients > NOTEWORTHY_BYTES {
        findings.push(format!(
            "Clients hold {}. CLIENT LIST shows which; maxmemory-clients limits them.",
            human(clients)
        ));
    }
    if cx.memory.eviction.is_out_of_memory {
        findings.push(
            "maxmemory is reached and the policy can evict nothing, so writes are refused.".into(),
        );
    }
    cx.reply.verbatim(
        if findings.is_empty() { "No sign of wasted memory.".into() } else { findings.join("\n") }
            + "\n",
    );
    Ok(())
}

command! {
    name: "memory|malloc-stats", arity: 2, flags: [], acl: [],
    tips: ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    syntax: "",
    summary: "Returns the allocator's own report.",
    run: malloc_stats,
}

fn malloc_stats(cx: &mut Engine, _: Args) -> Outcome {
    cx.reply.verbatim(cx.memory.allocator.as_ref().ok_or(Error::NoAllocator)?.report());
    Ok(())
}

command! {
    name: "memory|purge", arity: 2, flags: [], acl: [],
    tips: ["request_policy:all_shards", "response_policy:all_succeeded"],
    syntax: "",
    summary: "Gives unused pages back to the system now.",
    run: purge,
}

fn purge(cx: &mut Engine, _: Args) -> Outcome {
    cx.memory.allocator.as_ref().ok_or(Error::NoAllocator)?.purge().map_err(Error::PurgeFailed)?;
    cx.memory.sample.set(None);
    cx.reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn sizes_are_abbreviated_from_a_kilobyte() {
        assert_eq!(
            [0, 1023, 1024, 3 << 19, 5 << 40].map(super::human),
            ["0B", "1023B", "1.00K", "1.50M", "5.00T"]
        );
    }
}
