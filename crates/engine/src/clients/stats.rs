//! The counts of connections and their traffic, and what INFO says of clients.

use std::collections::VecDeque;
use std::time::Instant;

use crate::Engine;
use crate::info::{Decimal, Report, info_part};
use crate::monitoring::rates::{Rate, SAMPLE_INTERVAL};

/// The most that `io-threads` can be.
const MAX_THREADS: usize = 128;

/// The recent peaks span this many samples.
const PEAK_SAMPLES: usize = 80;

/// The times that one thread has read from, and written to, a client.
#[derive(Clone, Copy, Default)]
pub(super) struct IoCounts {
    pub(super) reads: u64,
    pub(super) writes: u64,
}

/// The reads that brought whole requests, and how many they brought.
#[derive(Clone, Copy, Default)]
pub(super) struct Pipelines {
    pub(super) reads: u64,
    pub(super) requests: u64,
}

impl Pipelines {
    #[inline]
    pub(super) fn add(&mut self, requests: usize) {
        self.reads += 1;
        self.requests += requests as u64;
    }
}

/// The largest buffers of any one client.
#[derive(Clone, Copy, Default)]
pub(super) struct Peaks {
    input_bytes: usize,
    output_bytes: usize,
}

impl Peaks {
    #[inline]
    pub(super) fn raise(&mut self, input_bytes: usize, output_bytes: usize) {
        self.input_bytes = self.input_bytes.max(input_bytes);
        self.output_bytes = self.output_bytes.max(output_bytes);
    }
}

/// Everything here starts again at `CONFIG RESETSTAT`.
#[derive(Default)]
pub(super) struct ConnectionStats {
    pub(super) connections_received: u64,
    pub(super) connections_rejected: u64,
    /// By thread; 0 is the executor.
    pub(super) io: Vec<IoCounts>,
    pub(super) input_bytes: u64,
    pub(super) output_bytes: u64,
    pub(super) input_limit_disconnections: u64,
    pub(super) output_limit_disconnections: u64,
    pub(super) evicted_clients: u64,
    pub(super) pipelines: Pipelines,
    /// The turns of the loop in which any client's requests ran, and the last of them.
    processing_turns: u64,
    last_processing_turn: Option<u64>,
    /// Since the last sample.
    pub(super) peaks: Peaks,
    /// Newest first.
    earlier_peaks: VecDeque<(Instant, Peaks)>,
    input_rate: Rate,
    output_rate: Rate,
}

impl ConnectionStats {
    pub(super) fn new() -> Self {
        Self { io: vec![IoCounts::default(); MAX_THREADS], ..Self::default() }
    }

    #[inline]
    pub(super) fn count_processing(&mut self, turn: u64) {
        self.processing_turns += u64::from(self.last_processing_turn.replace(turn) != Some(turn));
    }

    pub(super) fn sample(&mut self) {
        self.input_rate.sample(self.input_bytes);
        self.output_rate.sample(self.output_bytes);
        if self.earlier_peaks.front().is_none_or(|(last, _)| last.elapsed() >= SAMPLE_INTERVAL) {
            self.earlier_peaks.truncate(PEAK_SAMPLES - 1);
            self.earlier_peaks.push_front((Instant::now(), std::mem::take(&mut self.peaks)));
        }
    }

    fn recent_peaks(&self) -> Peaks {
        let mut peaks = self.peaks;
        self.earlier_peaks.iter().for_each(|(_, it)| peaks.raise(it.input_bytes, it.output_bytes));
        peaks
    }
}

impl super::Clients {
    pub(crate) fn reset_stats(&mut self) {
        self.stats = ConnectionStats::new();
    }

    /// Counts a client that another subsystem has closed for its unsent output.
    pub(crate) fn count_output_limit_disconnection(&mut self) {
        self.stats.output_limit_disconnections += 1;
    }
}

info_part!(Clients, clients);

fn clients(cx: &Engine, report: &mut Report) {
    let (census, peaks) = (cx.client_census(), cx.clients.stats.recent_peaks());
    report.field("connected_clients", census.connected);
    report.field("active_clients", census.active);
    report.field("maxclients", cx.config.limits.maxclients);
    report.field("client_recent_max_input_buffer", peaks.input_bytes);
    report.field("client_recent_max_output_buffer", peaks.output_bytes);
}

info_part!(Stats, traffic);

fn traffic(cx: &Engine, report: &mut Report) {
    let stats = &cx.clients.stats;
    let kilobytes = |rate: &Rate| Decimal(rate.per_second() / 1024.0, 2);
    report.field("total_connections_received", stats.connections_received);
    report.field("total_net_input_bytes", stats.input_bytes);
    report.field("total_net_output_bytes", stats.output_bytes);
    report.field("instantaneous_input_kbps", kilobytes(&stats.input_rate));
    report.field("instantaneous_output_kbps", kilobytes(&stats.output_rate));
    report.field("evicted_clients", stats.evicted_clients);
    report.field("rejected_connections", stats.connections_rejected);
    let io = &stats.io[..cx.config.network.io_threads];
    for (prefix, threads) in [("total", io), ("io_threaded", &io[1..])] {
        let (reads, writes) =
            threads.iter().fold((0, 0), |(r, w), it| (r + it.reads, w + it.writes));
        report.field([prefix, "_reads_processed"], reads);
        report.field([prefix, "_writes_processed"], writes);
    }
    report.field("client_query_buffer_limit_disconnections", stats.input_limit_disconnections);
    report.field("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
    let Pipelines { reads, requests } = stats.pipelines;
    report.field("eventloop_cycles_with_clients_processing", stats.processing_turns);
    report.field("total_client_processing_events", io.iter().map(|it| it.reads).sum::<u64>());
    report.field("avg_pipeline_length_sum", requests);
    report.field("avg_pipeline_length_cnt", reads);
    report.field("avg_pipeline_length", Decimal(requests as f64 / reads.max(1) as f64, 2));
}

info_part!(Threads, threads);

fn threads(cx: &Engine, report: &mut Report) {
    let census = cx.client_census();
    for (thread, (clients, io)) in census.by_thread.iter().zip(&cx.clients.stats.io).enumerate() {
        report.field(
            format_args!("io_thread_{thread}"),
            format_args!("clients={clients},reads={},writes={}", io.reads, io.writes),
        );
    }
}
