//! Vector sets and KNN queries beside Redis: CPU at equal recall, and memory.
//!
//! The vectors lie in clusters of a thousand, far apart, and are compared by the cosine. Redis is asked with the
//! least `ef` that finds 95% of the ten nearest, and Ruddle with the least that finds as many as Redis then does.
//! CPU time is that of all threads. An index's memory is what the process holds beyond the same hashes without one.

use std::iter::zip;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, bail};
use fastrand::Rng;
use ruddle_harness::{Peer, Reply, Request, request};

use super::report::significant;
use super::{Bench, Contender, Report, Server, Target};

const CLUSTER_LEN: u64 = 1000;
const NEAREST: usize = 10;
const LEAST_RECALL: f64 = 0.95;
const RECALL_QUERIES: u64 = 200;
const TIMED_QUERIES: u64 = 3000;
const BATCH_REQUESTS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// With this quantisation.
    Set(&'static str),
    Index,
}

/// The kind, the dimensions and the number of vectors.
const CASES: [(Kind, usize, u64); 5] = [
    (Kind::Set("Q8"), 128, 30_000),
    (Kind::Set("Q8"), 768, 20_000),
    (Kind::Set("NOQUANT"), 128, 20_000),
    (Kind::Index, 128, 100_000),
    (Kind::Index, 768, 100_000),
];

/// Seeded vectors. Those below `len` are stored, and the later ones are queries.
struct Case {
    kind: Kind,
    len: u64,
    centres: Vec<Vec<f32>>,
}

/// The names of the vectors that are nearest to each query.
type Answers = Vec<Vec<String>>;

/// Times are in microseconds.
struct Figures {
    add_us: f64,
    bytes: f64,
    ef: usize,
    recall: f64,
    /// For each of [`Case::query_options`].
    query_us: Vec<f64>,
}

fn name(id: u64) -> String {
    format!("doc:{id}")
}

fn names_in(mut reply: Reply) -> Vec<String> {
    let mut names = Vec::new();
    reply.visit_leaves(&mut |leaf| {
        names.extend(leaf.as_bytes().filter(|text| text.starts_with(b"doc:")).map(|_| leaf.text()));
    });
    names
}

/// Returns the replies, and the server's CPU time for each in microseconds.
fn send(
    server: &Server,
    ids: Range<u64>,
    request: impl Fn(u64) -> Request,
) -> Result<(Vec<Reply>, f64)> {
    let (mut client, mut replies, before) =
        (server.client(), Vec::new(), server.settled_cpu_time()?);
    for batch in Vec::from_iter(ids).chunks(BATCH_REQUESTS) {
        replies.extend(client.try_pipeline(&Vec::from_iter(batch.iter().map(|&id| request(id))))?);
    }
    if let Some(error) = replies.iter().find(|reply| reply.is_error()) {
        bail!("the server replied {error:?}");
    }
    // Redis's search module goes on building its graph on other threads.
    let mut after = server.cpu_time()?;
    loop {
        std::thread::sleep(std::time::Duration::from_millis(50));
        let earlier = std::mem::replace(&mut after, server.cpu_time()?);
        if after.saturating_sub(earlier).as_millis() < 2 {
            let each_us = after.saturating_sub(before).as_secs_f64() * 1e6 / replies.len() as f64;
            return Ok((replies, each_us));
        }
    }
}

impl Case {
    fn new(kind: Kind, dimensions: usize, len: u64) -> Self {
        let mut rng = Rng::with_seed(u64::MAX);
        let centre = |_| (0..dimensions).map(|_| 2.0 * rng.f32() - 1.0).collect();
        Self { kind, len, centres: (0..len.div_ceil(CLUSTER_LEN)).map(centre).collect() }
    }

    fn name(&self) -> String {
        let kind = match self.kind {
            Kind::Set(quantization) => format!("{quantization} set"),
            Kind::Index => "HNSW index".into(),
        };
        format!("{kind}, {} x {}", self.len, self.centres[0].len())
    }

    fn vector(&self, id: u64) -> Vec<f32> {
        let (mut rng, centre) =
            (Rng::with_seed(id), &self.centres[id as usize % self.centres.len()]);
        centre.iter().map(|centre| centre + rng.f32() - rng.f32()).collect()
    }

    fn blob(&self, id: u64) -> Vec<u8> {
        Vec::from_iter(self.vector(id).into_iter().map(f32::to_le_bytes)).into_flattened()
    }

    fn add(&self, id: u64) -> Request {
        match self.kind {
            Kind::Set(quantization) => {
                request!["VADD", "set", "FP32", self.blob(id), name(id), quantization]
            }
            Kind::Index => request!["HSET", name(id), "v", self.blob(id)],
        }
    }

    /// Redis starts a thread for each `VSIM`, unless it is told not to.
    fn query_options(&self) -> &'static [&'static [&'static str]] {
        if self.kind == Kind::Index { &[&[]] } else { &[&[], &["NOTHREAD"]] }
    }

    fn query(&self, id: u64, ef: usize, options: &[&str]) -> Request {
        let request = match self.kind {
            Kind::Set(_) => {
                request!["VSIM", "set", "FP32", self.blob(id), "COUNT", NEAREST, "EF", ef]
            }
            Kind::Index => {
                let knn = format!("*=>[KNN {NEAREST} @v $q EF_RUNTIME {ef}]");
                request![
                    "FT.SEARCH",
                    "index",
                    knn,
                    "PARAMS",
                    2,
                    "q",
                    self.blob(id),
                    "NOCONTENT",
                    "DIALECT",
                    2
                ]
            }
        };
        request.with(options.iter().copied())
    }

    fn recall_queries(&self) -> Range<u64> {
        self.len..self.len + RECALL_QUERIES
    }

    fn answers(&self, server: &Server, ef: usize, options: &[&str]) -> Result<Answers> {
        let (replies, _) = send(server, self.recall_queries(), |id| self.query(id, ef, options))?;
        Ok(replies.into_iter().map(names_in).collect())
    }

    /// By a scan of each query's own cluster, since no vector of another is near.
    fn exact_answers(&self) -> Answers {
        let dot = |a: &[f32], b: &[f32]| zip(a, b).map(|(a, b)| a * b).sum::<f32>();
        let clusters = self.centres.len() as u64;
        let mut answers = vec![Vec::new(); RECALL_QUERIES as usize];
        for cluster in 0..clusters {
            let members =
                Vec::from_iter((cluster..self.len).step_by(clusters as usize).map(|id| {
                    let vector = self.vector(id);
                    (id, dot(&vector, &vector).sqrt(), vector)
                }));
            for (id, answer) in
                zip(self.recall_queries(), &mut answers).filter(|it| it.0 % clusters == cluster)
            {
                let query = self.vector(id);
                let mut scores = Vec::from_iter(
                    members.iter().map(|(id, norm, it)| (dot(it, &query) / norm, *id)),
                );
                scores.sort_by(|a, b| b.0.total_cmp(&a.0));
                answer.extend(scores.iter().take(NEAREST).map(|&(_, id)| name(id)));
            }
        }
        answers
    }

    /// Without `truth`, a set is judged by its own scan, so that what quantisation loses does not count.
    fn measure(
        &self,
        bench: &Bench,
        contender: &Contender,
        truth: Option<&Answers>,
        least_recall: f64,
    ) -> Result<Figures> {
        let start = || bench.start(contender, &["--save", ""]);
        let mut server = start()?;
        if self.kind == Kind::Index {
            send(&server, 0..self.len, |id| self.add(id))?;
        }
        let bytes_without = server.resident_bytes()?;
        if self.kind == Kind::Index {
            server = start()?;
            let dimensions = self.centres[0].len();
            server.run(&format!(
                "FT.CREATE index SCHEMA v VECTOR HNSW 6 TYPE FLOAT32 DIM {dimensions} DISTANCE_METRIC COSINE"
            ))?;
        }
        let (_, add_us) = send(&server, 0..self.len, |id| self.add(id))?;
        let bytes = server.resident_bytes()?.saturating_sub(bytes_without) as f64 / self.len as f64;

        let truth = truth
            .map_or_else(|| self.answers(&server, NEAREST, &["TRUTH"]), |it| Ok(it.clone()))?;
        let mut ef = NEAREST;
        let recall = loop {
            let answers = self.answers(&server, ef, &[])?;
            let hits = zip(&answers, &truth)
                .flat_map(|(found, truth)| truth.iter().filter(|it| found.contains(it)));
            let recall = hits.count() as f64 / truth.iter().map(Vec::len).sum::<usize>() as f64;
            if recall >= least_recall {
                break recall;
            }
            if ef > 2000 {
                bail!("{}: {} finds only {recall} of the nearest", self.name(), contender.name);
            }
            ef += ef / 8;
        };
        let timed = self.len..self.len + TIMED_QUERIES;
        let time = |options: &&[&str]| {
            Ok(send(&server, timed.clone(), |id| self.query(id, ef, options))?.1)
        };
        let query_us = self.query_options().iter().map(time).collect::<Result<_>>()?;
        Ok(Figures { add_us, bytes, ef, recall, query_us })
    }
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let (plain, with_modules) =
        (Contender::peer(Path::new(Peer::REFERENCE.name()))?, bench.with_modules()?);
    report.table(["Case", "Ruddle", &plain.name, "Ratio", "Target"]);
    for (kind, dimensions, len) in CASES {
        let case = Case::new(kind, dimensions, bench.scaled(len));
        let (peer, truth, add, query) = match (kind, &with_modules) {
            _ if !bench.wants(&case.name()) => continue,
            (Kind::Set(_), _) => (&plain, None, "VADD", "VSIM"),
            (Kind::Index, Some(bench)) => {
                (&bench.contenders[1], Some(case.exact_answers()), "HSET", "KNN")
            }
            (Kind::Index, None) => continue,
        };
        let theirs = case.measure(bench, peer, truth.as_ref(), LEAST_RECALL)?;
        let ours = case.measure(bench, bench.ruddle(), truth.as_ref(), theirs.recall)?;

        let cells = |what: &str, ours, theirs| {
            vec![format!("{}: {what}", case.name()), significant(ours), significant(theirs)]
        };
        let twice = Target::AtLeast(2.0);
        report.judged_row(
            cells(&format!("{add}, µs"), ours.add_us, theirs.add_us),
            theirs.add_us / ours.add_us,
            "x",
            twice,
        );
        for (options, (&ours, &theirs)) in
            zip(case.query_options(), zip(&ours.query_us, &theirs.query_us))
        {
            let what = format!("{}, µs", [&[query], *options].concat().join(" "));
            report.judged_row(cells(&what, ours, theirs), theirs / ours, "x", twice);
        }
        let [our_recall, their_recall] =
            [&ours, &theirs].map(|it| format!("{:.3} at {}", it.recall, it.ef));
        report.row([
            format!("{}: recall and ef", case.name()),
            our_recall,
            their_recall,
            String::new(),
            String::new(),
        ]);
        let share = ours.bytes / theirs.bytes;
        report.judged_row(
            cells("bytes a vector", ours.bytes, theirs.bytes),
            share,
            "",
            Target::AtMost(1.0),
        );
    }
    Ok(())
}
