//! The sections about the process: what it is, and where its time goes.

use std::path::Path;
use std::time::Duration;

use super::{Decimal, Report, info_part};
use crate::machine::CpuTime;
use crate::{Engine, REDIS_VERSION};

info_part!(Server, server);

fn server(cx: &Engine, report: &mut Report) {
    let (config, uptime_secs) = (&cx.config, cx.stopwatch.age().as_secs());
    let network = &config.network;
    report.field("redis_version", REDIS_VERSION);
    report.field("ruddle_version", env!("CARGO_PKG_VERSION"));
    // As in a Redis that was built from a release archive.
    report.field("redis_git_sha1", "00000000");
    report.field("redis_git_dirty", 0);
    report.field("redis_build_id", concat!("ruddle-", env!("CARGO_PKG_VERSION")));
    report.field("redis_mode", cx.mode_name());
    report.field("os", &cx.info.system_name);
    report.field("arch_bits", usize::BITS);
    report.field("monotonic_clock", "POSIX clock_gettime");
    report.field("multiplexing_api", if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    report.field("process_id", std::process::id());
    report.field("process_supervised", cx.monitoring.supervisor().unwrap_or("no"));
    report.field("run_id", &cx.run_id);
    report.field("tcp_port", if network.port == 0 { config.tls.tls_port } else { network.port });
    report.field("server_time_usec", cx.now_us);
    report.field("uptime_in_seconds", uptime_secs);
    report.field("uptime_in_days", uptime_secs / 86_400);
    report.field("hz", config.general.hz);
    report.field("configured_hz", config.general.hz);
    report.field("lru_clock", (cx.now() / 1000) % (1 << 24));
    report.field("executable", &cx.info.executable);
    report
        .field("config_file", config.file.as_ref().map_or(Path::new(""), |it| &it.path).display());
    report.flag("io_threads_active", network.io_threads > 1);
    config
        .general
        .availability_zone
        .as_ref()
        .inspect(|zone| report.field("availability_zone", zone));

    let binds: String = network.bind.iter().map(|bind| format!(",bind={bind}")).collect();
    if network.port != 0 {
        report.field("listener0", format_args!("name=tcp{binds},port={}", network.port));
    }
    if let Some(path) = &network.unixsocket {
        report.field("listener1", format_args!("name=unix,bind={}", path.display()));
    }
    if config.tls.tls_port != 0 {
        report.field("listener2", format_args!("name=tls{binds},port={}", config.tls.tls_port));
    }
}

info_part!(Cpu, cpu);

fn cpu(_: &Engine, report: &mut Report) {
    let seconds = |time: Duration| Decimal(time.as_secs_f64(), 6);
    for (system_name, user_name, time) in [
        ("used_cpu_sys", "used_cpu_user", CpuTime::of_process()),
        ("used_cpu_sys_children", "used_cpu_user_children", CpuTime::of_children()),
        ("used_cpu_sys_main_thread", "used_cpu_user_main_thread", CpuTime::of_thread()),
    ] {
        let Some(CpuTime { system, user }) = time else { continue };
        report.field(system_name, seconds(system));
        report.field(user_name, seconds(user));
    }
}
