//! A module that adds a lock with a fencing token.
//!
//! A holder can stall past its lease and then write as if it still had the lock. Each grant here comes
//! with a greater number than the last, so the guarded resource can refuse the stale holder.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use ruddle_server::Server;
use ruddle_server::module::{Command, CommandError, Host, Keys, Module, Value};

struct FencingLock;

static COMMANDS: [Command; 1] = [Command::writing("fence.lock", 5, Keys::FirstTwo).described(
    "lock counter owner milliseconds",
    "Takes a lock and returns its fencing token, or null if it is held.",
)];

impl Module for FencingLock {
    fn name(&self) -> &'static str {
        "fence"
    }

    fn commands(&self) -> &'static [Command] {
        &COMMANDS
    }

    /// The AOF and replicas get a plain `SET` and `INCR`, in one transaction.
    fn run(&mut self, host: &mut Host, _: &str, words: &[&[u8]]) -> Result<Value, CommandError> {
        let &[lock, counter, owner, lease] = words else { unreachable!("the arity is 5") };
        if host.call(&[b"SET", lock, owner, b"NX", b"PX", lease])?.is_null() {
            return Ok(Value::Null);
        }
        // Without a token the lock is of no use to its holder.
        host.call(&[b"INCR", counter]).or_else(|error| host.call(&[b"DEL", lock]).and(Err(error)))
    }
}

/// Sends an inline command whose reply is one line.
fn ask(client: &mut BufReader<TcpStream>, command: &str) -> io::Result<String> {
    client.get_mut().write_all(format!("{command}\r\n").as_bytes())?;
    let mut reply = String::new();
    client.read_line(&mut reply)?;
    println!("{command} -> {}", reply.trim_end());
    Ok(reply.trim_end().to_owned())
}

fn main() -> Result<(), Box<dyn Error>> {
    let server = Server::builder().module(FencingLock).stopped_clock().start()?;
    let mut client = BufReader::new(TcpStream::connect(server.address())?);

    assert_eq!(ask(&mut client, "FENCE.LOCK {stock} {stock}:token first 30000")?, ":1");
    assert_eq!(ask(&mut client, "FENCE.LOCK {stock} {stock}:token second 30000")?, "$-1");
    server.advance_clock(Duration::from_secs(31));
    assert_eq!(ask(&mut client, "FENCE.LOCK {stock} {stock}:token second 30000")?, ":2");
    Ok(())
}
