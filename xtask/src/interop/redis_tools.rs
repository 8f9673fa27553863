//! What people try first: redis-cli, redis-benchmark and a line typed into telnet.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Ruddle, script};
use crate::tools;

pub(super) fn run(ruddle: &Ruddle) -> Result<()> {
    for threads in ["1", "4"] {
        let server = ruddle.start(&["--io-threads", threads])?;
        let port = server.address().port().to_string();
        let tool = |program: &str, arguments: &str, input: &str| {
            let mut command = Command::new(tools::debian(program, "redis-tools")?);
            command.args(["-h", "127.0.0.1", "-p", &port]).args(arguments.split(' '));
            let printed = script::capture(&mut command, input.as_bytes())?;
            ensure!(printed.is_success && printed.errors.is_empty(), "{arguments}: {printed:?}");
            anyhow::Ok(printed.output)
        };

        let mut telnet = TcpStream::connect(server.address())?;
        telnet.write_all(b"set greeting \"hello world\"\r\nget greeting\r\nquit\r\n")?;
        let mut screen = String::new();
        telnet.read_to_string(&mut screen)?;
        assert_eq!(screen, "+OK\r\n$11\r\nhello world\r\n+OK\r\n");

        let cli = |arguments: &str, input: &str| tool("redis-cli", arguments, input);
        assert_eq!(cli("--raw", "get greeting\nhset h f v\n")?, "hello world\n1\n");
        assert_eq!(cli("-3 --no-raw hgetall h", "")?, "1# \"f\" => \"v\"\n");
        let piped = cli("--pipe", &"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n".repeat(10_000))?;
        assert!(piped.ends_with("errors: 0, replies: 10000\n"), "{piped}");
        assert_eq!(cli("--scan --pattern gr*", "")?, "greeting\n");
        assert!(cli("--bigkeys", "")?.contains("greeting\"' has 11 bytes"));

        for pipeline in [1, 16] {
            let arguments = format!("--csv -n 800 -r 1000 -P {pipeline}");
            let table = tool("redis-benchmark", &arguments, "")?;
            assert!(table.contains("\"PING_INLINE\"") && table.contains("\"MSET"), "{table}");
        }
        assert_eq!(server.client().info_number("total_error_replies"), 0);
    }
    Ok(())
}
