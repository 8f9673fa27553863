//! A tiny server that answers every command with its own arguments.
//!
//! It talks to a client of its own, so `cargo run -p ruddle-resp --example echo_server` needs nothing else.

use std::error::Error;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use ruddle_resp::{ReplyReader, RequestLimits, RequestParser, Writer};

fn serve(mut socket: TcpStream) -> io::Result<()> {
    let (mut parser, limits) = (RequestParser::new(), RequestLimits::default());
    let (mut input, mut arguments, mut output) = (Vec::new(), Vec::new(), Writer::default());
    let mut piece = [0; 4096];
    while let received @ 1.. = socket.read(&mut piece)? {
        input.extend_from_slice(&piece[..received]);
        let mut start = 0;
        while let Some(end) =
            parser.parse(&mut input, start, &limits, &mut arguments).map_err(io::Error::other)?
        {
            output.array(arguments.len());
            arguments.drain(..).for_each(|place| output.bulk(&input[place]));
            start = end;
        }
        input.drain(..start);
        socket.write_all(output.contiguous())?;
        output.clear();
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut client = TcpStream::connect(listener.local_addr()?)?;
    thread::spawn(move || serve(listener.accept()?.0));

    client.write_all(b"SET greeting 'hello, world'\r\n")?;
    let (mut reader, mut piece) = (ReplyReader::new(), [0; 4096]);
    while let received @ 1.. = client.read(&mut piece)? {
        reader.feed(&piece[..received]);
        if let Some(reply) = reader.read()? {
            for word in reply.as_slice().unwrap_or_default() {
                println!("{:?}", word.as_str().unwrap_or_default());
            }
            break;
        }
    }
    Ok(())
}
