//! A host program that does nothing but embed a server. It takes settings as `--name value`.

use std::{env, thread};

use ruddle_server::{Error, Server};

fn main() -> Result<(), Error> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let (settings, _) = arguments.as_chunks::<2>();
    if settings.is_empty() {
        println!("`cargo xtask bench ways` runs this program");
        return Ok(());
    }
    let builder = settings.iter().fold(Server::builder(), |builder, [name, value]| {
        builder.set(name.trim_start_matches('-'), value)
    });
    let _server = builder.start()?;
    loop {
        thread::park();
    }
}
