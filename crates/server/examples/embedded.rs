//! Starts a server in this process, takes a lock, and moves the clock until the lock has expired.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use ruddle_server::Server;

/// Sends an inline command whose reply is one line.
fn ask(client: &mut BufReader<TcpStream>, command: &str) -> io::Result<String> {
    client.get_mut().write_all(format!("{command}\r\n").as_bytes())?;
    let mut reply = String::new();
    client.read_line(&mut reply)?;
    println!("{command} -> {}", reply.trim_end());
    Ok(reply.trim_end().to_owned())
}

fn main() -> Result<(), Box<dyn Error>> {
    let server = Server::builder().stopped_clock().start()?;
    let mut client = BufReader::new(TcpStream::connect(server.address())?);

    assert_eq!(ask(&mut client, "SET lock first NX PX 30000")?, "+OK");
    assert_eq!(ask(&mut client, "SET lock second NX PX 30000")?, "$-1");
    server.advance_clock(Duration::from_secs(31));
    assert_eq!(ask(&mut client, "SET lock second NX PX 30000")?, "+OK");
    Ok(())
}
