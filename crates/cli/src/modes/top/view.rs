//! The screen: three gauges over five tables, side by side as far as the terminal allows.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::termion::event::Key;
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, RenderDirection, Sparkline};

use super::figures::Figures;
use super::tables::{Panel, amount, bytes, duration, frame_titled};

/// More than a gauge is wide.
const HISTORY: usize = 300;
/// From this width on, things stand side by side.
const WIDE_COLUMNS: u16 = 100;
const GAUGE_LINES: u16 = 7;
/// A frame, a heading and two rows.
const MIN_TABLE_LINES: u16 = 5;

struct Gauge {
    title: &'static str,
    color: Color,
    /// The figure that its chart shows, and others.
    lines: [String; 2],
}

pub(super) struct View {
    address: String,
    figures: Option<Figures>,
    /// A point of each gauge's chart, the newest first.
    history: VecDeque<[u64; 3]>,
    /// The table that fills the screen, and its first row.
    zoom: Option<(Panel, usize)>,
    is_paused: bool,
}

impl View {
    pub(super) fn new(address: String) -> Self {
        Self { address, figures: None, history: VecDeque::new(), zoom: None, is_paused: false }
    }

    pub(super) fn update(&mut self, figures: Figures) {
        if !self.is_paused {
            let p99 = figures.latency.percentile_us(99.0).unwrap_or(0);
            self.history.push_front([
                figures.totals.commands_per_sec as u64,
                p99,
                figures.totals.used_memory,
            ]);
            self.history.truncate(HISTORY);
            self.figures = Some(figures);
        }
    }

    pub(super) fn press(&mut self, key: Key) {
        match (key, &mut self.zoom) {
            (Key::Char(digit @ '1'..='5'), zoom) => {
                let panel = Panel::ALL[digit as usize - '1' as usize];
                *zoom = zoom.is_none_or(|(shown, _)| shown != panel).then_some((panel, 0));
            }
            (Key::Esc | Key::Char('0'), zoom) => *zoom = None,
            (Key::Char(' '), _) => self.is_paused = !self.is_paused,
            (Key::Down, Some((_, scroll))) => *scroll += 1,
            (Key::Up, Some((_, scroll))) => *scroll = scroll.saturating_sub(1),
            _ => {}
        }
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let [title, body] = Layout::vertical([Length(1), Fill(1)]).areas(frame.area());
        self.draw_title(frame, title);
        let Some(figures) = &self.figures else {
            return frame.render_widget(" Measuring".dim(), body);
        };
        if let Some((panel, scroll)) = &mut self.zoom {
            *scroll = panel.draw(frame, body, figures, *scroll);
            return;
        }
        let is_wide = body.width >= WIDE_COLUMNS;
        let has_charts = is_wide && body.height >= GAUGE_LINES + 4 * MIN_TABLE_LINES;
        let node_lines = (figures.nodes.len() as u16)
            .saturating_add(3)
            .min(MIN_TABLE_LINES.max(body.height / 3));
        let heights =
            [Length(if has_charts { GAUGE_LINES } else { 3 }), Length(node_lines), Fill(1)];
        let [top, nodes, rest] = Layout::vertical(heights).areas(body);
        if has_charts {
            self.draw_charts(frame, top, figures);
        } else {
            let line = |Gauge { title, color, lines: [first, second] }| {
                Line::from_iter([
                    format!(" {title:<11}").fg(color).bold(),
                    clipped(&format!("{first}, {second}"), top.width.saturating_sub(12)).into(),
                ])
            };
            frame.render_widget(Paragraph::new(gauges(figures).map(line).to_vec()), top);
        }
        Panel::Nodes.draw(frame, nodes, figures, 0);

        // The tables that have no room are still a key away.
        let across = if body.width >= WIDE_COLUMNS * 4 / 5 { 2 } else { 1 };
        let shelves = Panel::ALL[1..].chunks(across).take((rest.height / MIN_TABLE_LINES).into());
        let areas = Layout::vertical(vec![Fill(1); shelves.len()]).split(rest);
        for (panels, shelf) in shelves.zip(areas.iter()) {
            let areas = Layout::horizontal(vec![Fill(1); across]).split(*shelf);
            panels
                .iter()
                .zip(areas.iter())
                .for_each(|(panel, area)| _ = panel.draw(frame, *area, figures, 0));
        }
    }

    fn draw_title(&self, frame: &mut Frame, area: Rect) {
        let mut title: Vec<Span> = vec![format!(" {} ", self.address).bold()];
        if let Some(figures) = &self.figures {
            let (silent, all) = (figures.silent_nodes(), figures.nodes.len());
            if silent > 0 {
                title.insert(
                    0,
                    format!(" No answer from {silent} of {all} ").white().on_red().bold(),
                );
            } else if all > 1 {
                title.push(format!(" cluster of {all} nodes ").into());
            }
        }
        if self.is_paused {
            title.insert(0, " Paused ".reversed());
        }
        let title = Line::from(title);
        let hints = match self.zoom {
            Some(_) => ["↑↓ scroll   0 back   space pause   q quit ", "0 back  q quit "],
            None => ["1-5 enlarge   space pause   q quit ", "q quit "],
        };
        let fits = |hint: &&str| title.width() + hint.chars().count() < area.width.into();
        frame.render_widget(
            Line::from(hints.into_iter().find(fits).unwrap_or_default()).dim().right_aligned(),
            area,
        );
        frame.render_widget(title, area);
    }

    fn draw_charts(&self, frame: &mut Frame, area: Rect, figures: &Figures) {
        let areas: [_; 3] = Layout::horizontal([Fill(1); 3]).areas(area);
        for (index, (Gauge { title, color, lines: [first, second] }, area)) in
            gauges(figures).into_iter().zip(areas).enumerate()
        {
            let block = frame_titled(title);
            let [text, chart] = Layout::vertical([Length(2), Fill(1)]).areas(block.inner(area));
            frame.render_widget(block, area);
            frame.render_widget(
                Paragraph::new(vec![
                    Line::from(clipped(&first, text.width)).bold(),
                    clipped(&second, text.width).into(),
                ]),
                text,
            );
            let points = self.history.iter().take(chart.width.into()).map(|point| point[index]);
            frame.render_widget(
                Sparkline::default().data(points).direction(RenderDirection::RightToLeft).fg(color),
                chart,
            );
        }
    }
}

/// As many of the figures between the commas as fit whole, since a number that is cut is another number.
fn clipped(text: &str, width: u16) -> String {
    let mut text = text;
    while text.chars().count() > width.into() {
        text = text.rsplit_once(", ").map_or("", |(rest, _)| rest);
    }
    text.into()
}

fn gauges(Figures { totals, latency, .. }: &Figures) -> [Gauge; 3] {
    let percentile =
        |percent| latency.percentile_us(percent).map_or("-".into(), |it| duration(it as f64));
    let reads = totals.hits_per_sec + totals.misses_per_sec;
    let hits = if reads > 0.0 {
        format!("{:.0}%", 100.0 * totals.hits_per_sec / reads)
    } else {
        "-".into()
    };
    let limit =
        totals.maxmemory.map(|limit| format!(" of {}", bytes(limit as f64))).unwrap_or_default();
    let [input, output] = [totals.input_bytes_per_sec, totals.output_bytes_per_sec].map(bytes);
    let [commands, errors, evicted, expired] = [
        totals.commands_per_sec,
        totals.errors_per_sec,
        totals.evicted_per_sec,
        totals.expired_per_sec,
    ]
    .map(amount);
    [
        Gauge {
            title: "Throughput",
            color: Color::Green,
            lines: [
                format!("{commands} cmd/s, {errors} errors/s"),
                format!("in {input}/s, out {output}/s"),
            ],
        },
        Gauge {
            title: "Latency",
            color: Color::Yellow,
            lines: [
                format!("p99 {}, p50 {}", percentile(99.0), percentile(50.0)),
                format!("p99.9 {}, {} clients blocked", percentile(99.9), totals.blocked_clients),
            ],
        },
        Gauge {
            title: "Memory",
            color: Color::Magenta,
            lines: [
                format!(
                    "{}{limit}, {} keys",
                    bytes(totals.used_memory as f64),
                    amount(totals.keys as f64)
                ),
                format!("hits {hits}, evicted {evicted}/s, expired {expired}/s"),
            ],
        },
    ]
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::figures::{Client, HotKey, NodeFigures, SlowCommand};
    use super::*;
    use crate::info::Info;

    const HOSTILE: &str = "\x1b]0;x\x07\u{9b}2J";

    fn view() -> View {
        let mut figures = Figures::default();
        figures.nodes.push(NodeFigures { address: "db:6379".into(), ..NodeFigures::default() });
        let (key, node) = (Vec::from(HOSTILE), String::new);
        figures.hot_keys.rows.push(HotKey {
            key: key.repeat(999),
            us_per_sec: 1.0,
            bytes_per_sec: None,
        });
        let line = Info::of_parts(&format!("name={HOSTILE} user={HOSTILE}"), ' ');
        figures.clients.rows.push(Client { node: node(), line, commands_per_sec: None });
        let (command, client) = (key.clone(), key);
        figures.slow_log.rows.push(SlowCommand {
            node: node(),
            age_secs: 0,
            duration_us: 0,
            command,
            client,
        });
        let mut view = View::new("db:6379".into());
        view.update(figures);
        view
    }

    fn screen(view: &mut View, width: u16, height: u16) -> String {
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        let frame = terminal.draw(|frame| view.draw(frame)).unwrap();
        frame.buffer.content().iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn the_text_of_users_is_shown_escaped() {
        let screen = screen(&mut view(), 200, 40);
        assert!(!screen.contains(char::is_control));
        assert!(screen.matches(r"\x1b]0;x\x07\xc2\x9b").count() >= 5, "{screen}");
    }

    #[test]
    fn every_table_is_a_key_away_at_any_size() {
        for (width, height) in [(0, 0), (1, 1), (5, 60), (150, 2), (40, 12), (80, 24)] {
            let mut view = view();
            screen(&mut view, width, height);
            for (key, title) in
                ('1'..).zip(["Nodes", "Commands", "Hot keys", "Clients", "Slow log"])
            {
                [Key::Char(key), Key::Down].into_iter().for_each(|key| view.press(key));
                assert!(
                    screen(&mut view, width, height).contains(title) || width < 40 || height < 3
                );
            }
        }
    }
}
