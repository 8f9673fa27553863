//! A suite's results: printed as they come, and kept as Markdown for the docs.

use std::fmt::{self, Display};
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use ruddle_harness::workspace_root;

use super::chart::Picture;

/// One of these has the markers of each suite.
const PAGES: [&str; 2] = ["docs/performance.md", "docs/measurements.md"];
/// The width of the first column at a terminal.
const NAME_WIDTH: usize = 56;

/// What a figure must keep to.
#[derive(Clone, Copy)]
pub(super) enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, limit) = match self {
            Self::AtLeast(limit) => ('≥', limit),
            Self::AtMost(limit) => ('≤', limit),
        };
        write!(out, "{sign} {}", (limit * 1000.0).round() / 1000.0)
    }
}

pub(super) struct Report {
    suite: &'static str,
    markdown: String,
    widths: Vec<usize>,
    /// A table's header waits for its first row, since a filter may leave it none.
    header: Option<Vec<String>>,
    chart: Option<Picture>,
    missed: Vec<String>,
}

impl Report {
    pub(super) fn new(suite: &'static str) -> Self {
        let (markdown, widths, missed) = Default::default();
        Self { suite, markdown, widths, header: None, chart: None, missed }
    }

    /// Begins a table.
    pub(super) fn table(&mut self, columns: impl IntoIterator<Item = impl Into<String>>) {
        self.header = Some(columns.into_iter().map(Into::into).collect());
    }

    /// Adds a row to the last table.
    pub(super) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        if let Some(header) = self.header.take() {
            self.widths = header.iter().map(|title| title.chars().count().max(10)).collect();
            println!();
            self.markdown.push('\n');
            self.line(&header);
            self.markdown += &format!("|---|{}\n", "--:|".repeat(header.len() - 1));
        }
        self.line(&cells.into_iter().collect::<Vec<_>>());
    }

    /// Adds a row of `cells` and two more: `figure` with its unit, and its target.
    pub(super) fn judged_row(
        &mut self,
        mut cells: Vec<String>,
        figure: f64,
        unit: &str,
        target: Target,
    ) {
        let is_met = match target {
            Target::AtLeast(limit) => figure >= limit,
            Target::AtMost(limit) => figure <= limit,
        };
        let figure = format!("{}{unit}", significant(figure));
        if !is_met {
            self.missed.push(format!("{}: {}: {figure}, not {target}", self.suite, cells[0]));
        }
        cells.extend([figure, format!("{target}{unit}{}", if is_met { "" } else { ", missed" })]);
        self.row(cells);
    }

    /// Shows a chart above the tables in the page.
    pub(super) fn chart(&mut self, chart: impl Into<Picture>) {
        self.chart = Some(chart.into());
    }

    fn line(&mut self, cells: &[String]) {
        self.markdown += &format!("| {} |\n", cells.join(" | "));
        self.print_row(cells);
    }

    /// Shows a row at the terminal, and keeps it out of the page.
    pub(super) fn print_row(&self, cells: &[String]) {
        let rest = cells.iter().zip(&self.widths).skip(1);
        let rest: String = rest.map(|(cell, width)| format!("  {cell:>width$}")).collect();
        println!("{:NAME_WIDTH$}{rest}", cells[0]);
    }

    /// Replaces what stands between this suite's markers in the page.
    pub(super) fn write(&self) -> Result<()> {
        let (path, mut text) = (page_of(self.suite)?, self.markdown.clone());
        if let Some(chart) = &self.chart {
            let (folder, name) = (path.with_file_name("charts"), format!("{}.svg", self.suite));
            fs::create_dir_all(&folder)?;
            fs::write(folder.join(&name), &chart.svg)?;
            text.insert_str(0, &format!("\n![{}](charts/{name})\n", chart.title));
        }
        Ok(fs::write(&path, splice(&fs::read_to_string(&path)?, self.suite, &text)?)?)
    }

    pub(super) fn into_missed(self) -> Vec<String> {
        self.missed
    }
}

fn page_of(suite: &str) -> Result<PathBuf> {
    let has_markers = |path: &PathBuf| {
        fs::read_to_string(path).is_ok_and(|page| splice(&page, suite, "").is_ok())
    };
    let mut paths = PAGES.iter().map(|page| workspace_root().join(page));
    paths.find(has_markers).with_context(|| format!("no page has markers for {suite}"))
}

fn splice(page: &str, suite: &str, text: &str) -> Result<String> {
    let (open, close) = (format!("<!-- bench {suite} -->"), format!("<!-- end {suite} -->"));
    let around = || {
        let (before, rest) = page.split_once(&open)?;
        Some((before, rest.split_once(&close)?.1))
    };
    let (before, after) = around().with_context(|| format!("the page lacks {open} and {close}"))?;
    Ok(format!("{before}{open}\n{text}\n{close}{after}"))
}

/// A figure to three significant digits, or whole if it has more.
pub(super) fn significant(figure: f64) -> String {
    let decimals = [99.95, 9.995, 0.9995].iter().filter(|&&limit| figure.abs() < limit).count();
    format!("{figure:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_the_suites_markers_is_replaced() {
        let page = "a <!-- bench x -->old<!-- end x --> <!-- bench y -->kept<!-- end y -->";
        assert_eq!(
            splice(page, "x", "new").unwrap(),
            "a <!-- bench x -->\nnew\n<!-- end x --> <!-- bench y -->kept<!-- end y -->"
        );
        assert!(splice(page, "z", "new").is_err());
    }

    #[test]
    fn a_page_has_markers_for_every_suite() {
        for suite in crate::bench::SUITES {
            page_of(suite.name).unwrap();
        }
    }
}
