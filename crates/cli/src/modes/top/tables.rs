//! The tables of the view. A table that is too narrow for all its columns drops the least useful.

use ratatui::Frame;
use ratatui::layout::{Alignment, Constraint, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, BorderType, Padding, Paragraph, Row, Table, Wrap};

use super::figures::{Figures, Ranking};
use crate::format::report::printable;

const COLUMN_GAP: u16 = 2;
/// How narrow a column of long texts may get before another column is dropped.
const MIN_TEXT_COLUMNS: usize = 21;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Panel {
    Nodes,
    Commands,
    HotKeys,
    Clients,
    SlowLog,
}

/// A heading, and a rank: the column with the highest is the first to go.
#[derive(Clone, Copy)]
enum Column {
    Text(&'static str, u8),
    Number(&'static str, u8),
}

use Column::{Number, Text};

struct Contents {
    columns: &'static [Column],
    /// Each with whether it is a cause for worry.
    rows: Vec<(Vec<String>, bool)>,
    refusal: Option<String>,
}

impl Contents {
    fn of<T>(
        columns: &'static [Column],
        ranking: &Ranking<T>,
        cells: impl Fn(&T) -> Vec<String>,
    ) -> Self {
        let rows = ranking.rows.iter().map(|row| (cells(row), false)).collect();
        Self { columns, rows, refusal: ranking.refusal.clone() }
    }
}

impl Panel {
    pub(super) const ALL: [Self; 5] =
        [Self::Nodes, Self::Commands, Self::HotKeys, Self::Clients, Self::SlowLog];

    fn title(self) -> &'static str {
        match self {
            Self::Nodes => "1 Nodes",
            Self::Commands => "2 Commands",
            Self::HotKeys => "3 Hot keys",
            Self::Clients => "4 Clients",
            Self::SlowLog => "5 Slow log",
        }
    }

    fn contents(self, figures: &Figures) -> Contents {
        let share = |us_per_sec: f64| format!("{:.1}%", us_per_sec / 10_000.0);
        let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".into());
        match self {
            Self::Nodes => Contents {
                columns: &[
                    Text("Node", 0),
                    Text("Role", 1),
                    Number("Cmd/s", 1),
                    Number("CPU", 4),
                    Number("Ping", 5),
                    Number("Memory", 2),
                    Number("Keys", 6),
                    Number("Clients", 7),
                    Text("Replication", 3),
                ],
                rows: Vec::from_iter(figures.nodes.iter().map(|node| {
                    let mut cells = vec![node.address.clone()];
                    cells.extend(match &node.error {
                        Some(error) => {
                            ["DOWN", "-", "-", "-", "-", "-", "-", error].map(Into::into)
                        }
                        None => [
                            node.role().into(),
                            amount(node.commands_per_sec),
                            format!("{:.0}%", node.cpu_percent),
                            duration(node.round_trip_us as f64),
                            bytes(node.used_memory as f64),
                            amount(node.keys as f64),
                            amount(node.clients as f64),
                            node.replication.clone(),
                        ],
                    });
                    (cells, node.error.is_some() || node.is_cut_off)
                })),
                refusal: None,
            },
            Self::Commands => Contents {
                columns: &[
                    Text("Command", 0),
                    Number("Calls/s", 0),
                    Number("CPU", 1),
                    Number("Mean", 3),
                    Number("p99", 2),
                ],
                rows: Vec::from_iter(figures.commands.iter().map(|it| {
                    let p99 = or_dash(it.latency.percentile_us(99.0).map(|it| duration(it as f64)));
                    let mean = duration(it.us_per_sec / it.calls_per_sec);
                    (
                        vec![
                            it.name.clone(),
                            amount(it.calls_per_sec),
                            share(it.us_per_sec),
                            mean,
                            p99,
                        ],
                        false,
                    )
                })),
                refusal: None,
            },
            Self::HotKeys => Contents::of(
                &[Text("Key", 0), Number("CPU", 0), Number("Traffic/s", 1)],
                &figures.hot_keys,
                |it| {
                    vec![
                        printable(&it.key),
                        share(it.us_per_sec),
                        or_dash(it.bytes_per_sec.map(bytes)),
                    ]
                },
            ),
            Self::Clients => Contents::of(
                &[
                    Text("Client", 0),
                    Number("Cmd/s", 0),
                    Number("Memory", 2),
                    Text("Last", 1),
                    Text("User", 3),
                    Text("Address", 4),
                    Text("Node", 5),
                ],
                &figures.clients,
                |it| {
                    let name = [it.line.text("name"), it.line.text("addr")]
                        .into_iter()
                        .find(|it| !it.is_empty());
                    vec![
                        name.unwrap_or_default().into(),
                        or_dash(it.commands_per_sec.map(amount)),
                        bytes(it.line.number("tot-mem") as f64),
                        it.line.text("cmd").replace('|', " ").to_uppercase(),
                        it.line.text("user").into(),
                        it.line.text("addr").into(),
                        it.node.clone(),
                    ]
                },
            ),
            Self::SlowLog => Contents::of(
                &[
                    Text("Command", 0),
                    Number("Took", 0),
                    Number("Ago", 1),
                    Text("Client", 2),
                    Text("Node", 3),
                ],
                &figures.slow_log,
                |it| {
                    let took = duration(it.duration_us as f64);
                    vec![
                        printable(&it.command),
                        took,
                        age(it.age_secs),
                        printable(&it.client),
                        it.node.clone(),
                    ]
                },
            ),
        }
    }

    /// Draws the rows from `scroll` on, or the last ones if there are fewer. Returns the first row drawn.
    pub(super) fn draw(
        self,
        frame: &mut Frame,
        area: Rect,
        figures: &Figures,
        scroll: usize,
    ) -> usize {
        let Contents { columns, rows, refusal } = self.contents(figures);
        let mut block = frame_titled(self.title());
        let inner = block.inner(area);
        match refusal {
            Some(refusal) if rows.is_empty() => {
                frame.render_widget(
                    Paragraph::new(refusal).dim().wrap(Wrap { trim: true }).block(block),
                    area,
                );
                return 0;
            }
            Some(refusal) => {
                block = block.title_bottom(format!(" Not all nodes: {refusal} ").red())
            }
            None => {}
        }
        let height = usize::from(inner.height.saturating_sub(1));
        let scroll = scroll.min(rows.len().saturating_sub(height));
        if let more @ 1.. = rows.len().saturating_sub(scroll + height) {
            block = block.title_top(Line::from(format!(" {more} more ")).right_aligned());
        }

        let heading = |index: usize| match columns[index] {
            Text(name, rank) => (name, rank, Alignment::Left),
            Number(name, rank) => (name, rank, Alignment::Right),
        };
        let natural = |index: usize| {
            let cells = rows.iter().map(|(cells, _)| Line::raw(&cells[index]).width());
            cells.fold(heading(index).0.len(), usize::max)
        };
        let least = |index: usize| natural(index).min(MIN_TEXT_COLUMNS) as u16;
        let needed = |shown: &[usize]| {
            shown.iter().map(|&it| least(it) + COLUMN_GAP).sum::<u16>() - COLUMN_GAP
        };
        let mut shown: Vec<_> = (0..columns.len()).collect();
        while shown.len() > 2 && needed(&shown) > inner.width {
            let worst = shown.iter().copied().max_by_key(|&it| heading(it).1);
            shown.retain(|&index| Some(index) != worst);
        }
        // The column with the longest text takes the room that is left, and gives what is lacking.
        let elastic = shown
            .iter()
            .copied()
            .filter(|&it| heading(it).2 == Alignment::Left)
            .max_by_key(|&it| natural(it));
        let widths = shown.iter().map(|&it| {
            if Some(it) == elastic { Constraint::Fill(1) } else { Constraint::Length(least(it)) }
        });
        let row = |cells: Vec<String>| {
            Row::new(shown.iter().map(|&it| Line::from(cells[it].clone()).alignment(heading(it).2)))
        };
        let header = row((0..columns.len()).map(|it| heading(it).0.into()).collect()).bold();
        let lines = rows.iter().skip(scroll).take(height);
        let lines = lines.map(|(cells, is_bad)| {
            row(cells.clone()).fg(if *is_bad { Color::Red } else { Color::Reset })
        });
        frame.render_widget(
            Table::new(lines, widths).header(header).column_spacing(COLUMN_GAP).block(block),
            area,
        );
        scroll
    }
}

pub(super) fn frame_titled(title: &str) -> Block<'static> {
    let block =
        Block::bordered().border_type(BorderType::Rounded).border_style(Style::new().dark_gray());
    block.title(format!(" {title} ").cyan().bold()).padding(Padding::horizontal(1))
}

/// Three digits and the largest unit that fits, each unit being `step` times the last.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    let decimals = if unit == 0 || value >= 99.95 {
        0
    } else if value >= 9.995 {
        1
    } else {
        2
    };
    format!("{value:.decimals$}{}", units[unit])
}

pub(super) fn amount(count: f64) -> String {
    scaled(count, 1000.0, &["", "k", "M", "G"])
}

pub(super) fn bytes(count: f64) -> String {
    scaled(count, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

pub(super) fn duration(us: f64) -> String {
    if us < 9.95 { format!("{us:.1} µs") } else { scaled(us, 1000.0, &[" µs", " ms", " s"]) }
}

fn age(secs: u64) -> String {
    let (length, unit) = [(86_400, "d"), (3600, "h"), (60, "min")]
        .into_iter()
        .find(|it| secs >= it.0)
        .unwrap_or((1, "s"));
    format!("{} {unit}", secs / length)
}
