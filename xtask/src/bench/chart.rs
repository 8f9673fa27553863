//! A bar chart in SVG: a group of bars for each case, a bar for each server.

use std::fmt::Write;

use super::Bench;
use super::report::significant;

const WIDTH: usize = 760;
const LABEL_WIDTH: usize = 230;
const LONGEST_BAR: f64 = 460.0;
const BAR_HEIGHT: usize = 14;
const TOP: usize = 62;
/// Ruddle's first.
const COLOURS: [&str; 4] = ["#c2410c", "#64748b", "#a8b3c2", "#334155"];

pub(super) struct Chart {
    pub(super) title: String,
    servers: Vec<String>,
    cases: Vec<(String, Vec<f64>)>,
}

impl Chart {
    pub(super) fn new(bench: &Bench, title: &str) -> Self {
        let servers = bench.contenders.iter().map(|contender| contender.name.clone()).collect();
        Self { title: title.into(), servers, cases: Vec::new() }
    }

    /// Adds a case, with a figure for each contender.
    pub(super) fn add(&mut self, case: &str, figures: &[f64]) {
        self.cases.push((case.into(), figures.to_vec()));
    }

    pub(super) fn svg(&self) -> String {
        let group_height = (self.servers.len() + 1) * BAR_HEIGHT;
        let height = TOP + self.cases.len() * group_height;
        let largest = self.cases.iter().flat_map(|case| &case.1).fold(0.0, |a, &b| b.max(a));
        let mut svg = format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
             font-family='sans-serif' font-size='12' fill='#1e293b'>\n\
             <rect width='100%' height='100%' fill='white'/>\n"
        );
        text(&mut svg, 12, 22, "font-size='15' font-weight='bold'", &self.title);
        for (index, server) in self.servers.iter().enumerate() {
            let x = LABEL_WIDTH + index * 120;
            bar(&mut svg, x, 36, BAR_HEIGHT, index);
            text(&mut svg, x + BAR_HEIGHT + 5, 47, "", server);
        }
        for (row, (case, figures)) in self.cases.iter().enumerate() {
            let top = TOP + row * group_height;
            text(&mut svg, LABEL_WIDTH - 8, top + group_height / 2 - 3, "text-anchor='end'", case);
            for (index, &figure) in figures.iter().enumerate() {
                let (y, length) = (top + index * BAR_HEIGHT, figure / largest * LONGEST_BAR);
                bar(&mut svg, LABEL_WIDTH, y, length as usize, index);
                text(&mut svg, LABEL_WIDTH + length as usize + 5, y + 11, "", &significant(figure));
            }
        }
        svg + "</svg>\n"
    }
}

fn bar(svg: &mut String, x: usize, y: usize, width: usize, server: usize) {
    let (height, colour) = (BAR_HEIGHT - 1, COLOURS[server % COLOURS.len()]);
    let _ =
        writeln!(svg, "<rect x='{x}' y='{y}' width='{width}' height='{height}' fill='{colour}'/>");
}

fn text(svg: &mut String, x: usize, y: usize, style: &str, words: &str) {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    let _ = writeln!(svg, "<text x='{x}' y='{y}' {style}>{words}</text>");
}
