//! Every command in the table, on each encoding, by the server's CPU time for a request.

mod plan;

use anyhow::{Context, Result, ensure};
use ruddle_bench::{Load, Until};

use self::plan::{DataSet, Plan, Step};
use super::cost::{self, Costs, Player};
use super::report::significant;
use super::{Bench, Contender, Report, Server, Target, chart, profile};
use crate::table;

const PIPELINE: usize = 64;
/// The sweep has hundreds of cases, so its turns are this many times shorter, and fewer.
const SHORTER: u32 = 8;
const FEWER: u64 = 3;
/// How many of the worst cases are reported whatever their ratio.
const WORST: usize = 10;

struct Outcome {
    name: String,
    costs: Costs,
    ratio: f64,
}

pub(super) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let plan = Plan::read()?;
    let (mut outcomes, mut failures) = (Vec::new(), Vec::new());
    for set in &plan.data_sets {
        for outcome in sweep(bench, set).unwrap_or_else(|error| vec![Err(error)]) {
            match outcome {
                Ok(outcome) => outcomes.push(outcome),
                Err(error) => failures.push(format!("{}: {error:#}", set.name)),
            }
        }
    }
    outcomes.sort_by(|a, b| a.ratio.total_cmp(&b.ratio));
    if !outcomes.is_empty() {
        summarize(bench, report, &outcomes);
    }
    let commands = table::read(&*bench.start(bench.ruddle(), &[])?)?;
    failures.extend(plan.check_covers(&commands).err().map(|error| error.to_string()));
    ensure!(failures.is_empty(), "\n{}", failures.join("\n"));
    Ok(())
}

/// A server that holds a data set.
struct Prepared {
    server: Server,
    /// The replies that `let` has kept, as fields of a template.
    variables: Vec<(String, String)>,
}

impl Prepared {
    fn new(bench: &Bench, contender: &Contender, set: &DataSet) -> Result<Self> {
        let flags: Vec<_> = set.flags.iter().map(String::as_str).collect();
        let (server, mut variables) = (bench.start(contender, &flags)?, Vec::new());
        for step in &set.steps {
            match step {
                Step::ForEachMember(text) => {
                    server.fill(&set.in_order(text, set.members), set.keys * set.members)?;
                }
                Step::ForEachKey(text) => server.fill(&set.in_order(text, 1), set.keys)?,
                Step::Once { request, variable } => {
                    let reply = server.run(request).with_context(|| request.clone())?;
                    let bytes = reply.as_bytes().unwrap_or_default();
                    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
                    let field = format!("{{hex:{hex}}}");
                    variables
                        .extend(variable.iter().map(|name| (format!("${name}"), field.clone())));
                }
            }
        }
        Ok(Self { server, variables })
    }

    fn load(&self, set: &DataSet, case: &str) -> Result<Load> {
        let bind = |text: String, (name, field): &(String, String)| text.replace(name, field);
        let load = Load::new(&set.at_random(&self.variables.iter().fold(case.into(), bind)))?;
        Ok(load.pipeline(PIPELINE).greeting(set.greeting.as_deref().unwrap_or("PING"))?)
    }

    /// Fails if the server refuses the case.
    fn player(&self, set: &DataSet, case: &str) -> Result<Player<'_>> {
        let mut load = self.load(set, case)?.connect(self.server.address())?;
        load.run(Until::Sent(1))?;
        let work = Box::new(move |units| Ok(load.run(Until::Sent(units))?.requests));
        Ok(Player { server: &self.server, work })
    }
}

/// Times the cases of one data set. One that fails does not stop the others.
fn sweep(bench: &Bench, set: &DataSet) -> Result<Vec<Result<Outcome>>> {
    let cases: Vec<_> = set.cases.iter().filter(|case| bench.wants(&set.name_of(case))).collect();
    if cases.is_empty() {
        return Ok(Vec::new());
    }
    let ruddle = Prepared::new(bench, bench.ruddle(), set)?;
    if bench.options.profile {
        for case in cases {
            profile::flame_graph(&set.name_of(case), &ruddle.server, &ruddle.load(set, case)?)?;
        }
        return Ok(Vec::new());
    }
    // A peer that lacks a type or a command sits out.
    let mut contenders = bench.contenders[1..].to_vec();
    if set.is_of_a_module() {
        let Some(with_modules) = bench.with_modules()? else { return Ok(Vec::new()) };
        contenders[0] = with_modules.contenders[1].clone();
    }
    let peers: Vec<_> = contenders.iter().map(|it| Prepared::new(bench, it, set)).collect();
    let (length, rounds) = (bench.turn_length() / SHORTER, bench.options.rounds.div_ceil(FEWER));
    let time = |case: &str| -> Result<Outcome> {
        let mut players = vec![Some(ruddle.player(set, case)?)];
        players.extend(peers.iter().map(|peer| peer.as_ref().ok()?.player(set, case).ok()));
        let costs = cost::compare(&mut players, length, rounds)?;
        let ratio = costs.ratio().context("no peer takes it")?;
        Ok(Outcome { name: set.name_of(case), costs, ratio })
    };
    Ok(cases.into_iter().map(|case| time(case).with_context(|| case.clone())).collect())
}

/// `outcomes` has the worst first.
fn summarize(bench: &Bench, report: &mut Report, outcomes: &[Outcome]) {
    let ratios: Vec<_> = outcomes.iter().map(|outcome| outcome.ratio).collect();
    let title = format!("Speed over the better peer's in {} cases, by server CPU", ratios.len());
    report.chart(chart::ratios(&title, &ratios));

    report.table(bench.columns("The worst cases, in CPU ns a request", &["Ratio", "Target"]));
    for (place, Outcome { name, costs, ratio }) in outcomes.iter().enumerate() {
        let mut cells: Vec<_> = [name.clone()].into_iter().chain(costs.cells()).collect();
        if place < WORST || *ratio < 1.0 {
            report.judged_row(cells, *ratio, "x", Target::AtLeast(1.0));
        } else {
            cells.push(format!("{}x", significant(*ratio)));
            report.print_row(&cells);
        }
    }
    let mean = (ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp();
    let mut cells = vec![String::new(); bench.contenders.len() + 1];
    cells[0] = "Geometric mean of all".into();
    report.judged_row(cells, mean, "x", Target::AtLeast(2.5));
}
