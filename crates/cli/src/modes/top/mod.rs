//! `--top`: a live view of a server or a cluster.
//!
//! A [`Sampler`] reads the nodes' counters at each interval, and two readings make a
//! [`Figures`], which is drawn or printed as JSON. The sampler has a thread of its own, so a node
//! that hangs does not freeze the keys.

mod figures;
mod json;
mod reading;
mod sampler;
mod tables;
mod view;

use std::io::{self, IsTerminal};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ratatui::Terminal;
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;

use self::figures::Figures;
use self::sampler::Sampler;
use self::view::View;
use crate::format::Printer;
use crate::format::report::ToValue;
use crate::interrupt;
use crate::options::Options;
use crate::target::Target;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);

enum Event {
    Figures(Box<Figures>),
    Key(Key),
    /// The input has closed, or `-r` has run out.
    End,
}

pub(crate) fn run(target: &Target, options: &Options) -> Result<()> {
    let interval = options.interval.unwrap_or(DEFAULT_INTERVAL);
    ensure!(!interval.is_zero(), "--top needs an interval above 0");
    let is_json = options.output.is_json();
    ensure!(
        is_json || (io::stdin().is_terminal() && io::stdout().is_terminal()),
        "--top needs a terminal; with --json it prints a line for each interval"
    );
    let sampler = Sampler::start(target, options, interval)?;
    if is_json { print(sampler, options) } else { show(sampler, options) }
}

fn print(mut sampler: Sampler, options: &Options) -> Result<()> {
    let (printer, mut is_complete) = (Printer::new(&options.output), true);
    for _ in options.rounds(-1) {
        let figures = sampler.next_figures();
        is_complete &= figures.silent_nodes() == 0;
        printer.print(&figures.to_value())?;
    }
    ensure!(is_complete, "Some of the figures lack a node that did not answer");
    Ok(())
}

fn show(mut sampler: Sampler, options: &Options) -> Result<()> {
    interrupt::catch()?;
    // Dropping these two puts the terminal back.
    let screen = io::stdout().into_raw_mode().and_then(IntoAlternateScreen::into_alternate_screen);
    let mut terminal =
        Terminal::new(TermionBackend::new(screen.context("Cannot use the terminal")?))?;
    let mut view = View::new(sampler.address().to_string());

    let (sender, events) = mpsc::channel();
    let (keys, rounds) = (sender.clone(), options.rounds(-1));
    thread::spawn(move || {
        let figures = rounds.map(|_| Event::Figures(sampler.next_figures().into()));
        figures.chain([Event::End]).try_for_each(|event| sender.send(event))
    });
    thread::spawn(move || {
        // A sequence that is no known key is an error too.
        let pressed = io::stdin()
            .keys()
            .filter(|it| !it.as_ref().is_err_and(|it| it.raw_os_error().is_none()));
        pressed
            .map_while(Result::ok)
            .map(Event::Key)
            .chain([Event::End])
            .try_for_each(|event| keys.send(event))
    });

    let mut drawn_size = None;
    while interrupt::check().is_ok() {
        let size = terminal.size()?;
        if drawn_size.replace(size) != Some(size) {
            terminal.draw(|frame| view.draw(frame))?;
        }
        match events.recv_timeout(interrupt::CHECK_PERIOD) {
            Err(_) => continue,
            Ok(Event::End | Event::Key(Key::Char('q') | Key::Ctrl('c'))) => break,
            Ok(Event::Key(key)) => view.press(key),
            Ok(Event::Figures(figures)) => view.update(*figures),
        }
        drawn_size = None;
    }
    Ok(())
}
