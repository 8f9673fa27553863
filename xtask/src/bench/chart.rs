//! Charts in SVG.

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

/// A chart that has been drawn.
pub(super) struct Picture {
    pub(super) title: String,
    pub(super) svg: String,
}

impl From<Chart> for Picture {
    fn from(chart: Chart) -> Self {
        Self { svg: chart.svg(), title: chart.title }
    }
}

/// A group of bars for each case, with a bar for each server.
pub(super) struct Chart {
    title: String,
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

    fn svg(&self) -> String {
        let group_height = (self.servers.len() + 1) * BAR_HEIGHT;
        let height = TOP + self.cases.len() * group_height;
        let largest = self.cases.iter().flat_map(|case| &case.1).fold(0.0, |a, &b| b.max(a));
        let mut svg = blank(height, &self.title);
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

/// A column for each ratio, in the order given, rising or falling from 1x on a logarithmic scale.
pub(super) fn ratios(title: &str, ratios: &[f64]) -> Picture {
    const LEFT: f64 = 50.0;
    const DOUBLING: f64 = 45.0;
    let scale = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0];
    let y = |ratio: f64| 45.0 + (scale[5] / ratio.clamp(scale[0], scale[5])).log2() * DOUBLING;
    let plot_width = WIDTH as f64 - LEFT - 20.0;
    let mut svg = blank(y(scale[0]) as usize + 20, title);
    for ratio in scale {
        let _ = writeln!(svg, "<path d='M{LEFT} {}h{plot_width}' stroke='#cbd5e1'/>", y(ratio));
        text(&mut svg, 42, y(ratio) as usize + 4, "text-anchor='end'", &format!("{ratio}x"));
    }
    let step = plot_width / ratios.len() as f64;
    let outline: String = ratios.iter().map(|&it| format!("V{:.0}h{step:.3}", y(it))).collect();
    let (base, colour) = (y(1.0), COLOURS[0]);
    let _ = writeln!(svg, "<path d='M{LEFT} {base}{outline}V{base}z' fill='{colour}'/>");
    Picture { title: title.into(), svg: svg + "</svg>\n" }
}

/// The start of a picture.
fn blank(height: usize, title: &str) -> String {
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         font-family='sans-serif' font-size='12' fill='#1e293b'>\n\
         <rect width='100%' height='100%' fill='white'/>\n"
    );
    text(&mut svg, 12, 22, "font-size='15' font-weight='bold'", title);
    svg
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
