//! Batches of commands whose words have any width, which a [`Template`](crate::Template)'s have not.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;

/// Adds commands that are joined by `;`, with words parted by spaces, to `batch`. With a `script`,
/// each becomes that script's arguments, and its second word the script's key.
pub fn encode_commands(
    commands: &str,
    script: Option<&str>,
    batch: &mut Vec<u8>,
) -> io::Result<()> {
    for command in commands.split(';') {
        let mut words: Vec<_> = command.split_ascii_whitespace().collect();
        if let Some(script) = script {
            words.splice(0..0, ["EVAL", script, "1", words[1]]);
        }
        write!(batch, "*{}\r\n", words.len())?;
        words.iter().try_for_each(|word| write!(batch, "${}\r\n{word}\r\n", word.len()))?;
    }
    Ok(())
}

/// Reads up to a `PONG`, or to a replica's acknowledgement of `offset`. An error reply is a failure.
pub fn await_batch(socket: &mut BufReader<TcpStream>, offset: Option<usize>) -> io::Result<()> {
    let mut buffer = String::new();
    loop {
        buffer.clear();
        if socket.read_line(&mut buffer)? == 0 {
            return Err(io::Error::other("the server closed the connection"));
        }
        let line = buffer.trim_end();
        if line.starts_with('-') {
            return Err(io::Error::other(format!("the server answered {line}")));
        }
        let is_acknowledged = |offset| line.parse().is_ok_and(|ack: usize| ack >= offset);
        if offset.map_or(line == "+PONG", is_acknowledged) {
            return Ok(());
        }
    }
}
