//! Counts the lines that another thread sends, and reports on a timer until the stream ends.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use ruddle_ae::{EventLoop, FileEvent, Handler, Interest, TimerId, Token};

const REPORT_INTERVAL: Duration = Duration::from_millis(20);

struct LineCounter {
    input: UnixStream,
    lines: usize,
}

impl Handler for LineCounter {
    fn on_file_event(&mut self, event_loop: &mut EventLoop, _: FileEvent) {
        let mut buffer = [0; 4096];
        // Events are edge-triggered, so read until nothing is left.
        loop {
            match self.input.read(&mut buffer) {
                Ok(len @ 1..) => {
                    self.lines += buffer[..len].iter().filter(|&&b| b == b'\n').count()
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(0) | Err(_) => return event_loop.stop(),
            }
        }
    }

    fn on_timer(&mut self, event_loop: &mut EventLoop, _: TimerId) {
        println!("{} lines so far", self.lines);
        event_loop.add_timer(REPORT_INTERVAL);
    }
}

fn main() -> io::Result<()> {
    let (mut output, input) = UnixStream::pair()?;
    thread::spawn(move || {
        (0..100).try_for_each(|number| {
            thread::sleep(Duration::from_millis(1));
            writeln!(output, "line {number}")
        })
    });

    let mut event_loop = EventLoop::new()?;
    input.set_nonblocking(true)?;
    event_loop.registry().register(&input, Token(0), Interest::Read)?;
    event_loop.add_timer(REPORT_INTERVAL);

    let mut counter = LineCounter { input, lines: 0 };
    event_loop.run(&mut counter)?;
    println!("{} lines in all", counter.lines);
    Ok(())
}
