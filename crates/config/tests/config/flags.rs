use ruddle_config::{Config, Invocation};

use crate::{Scratch, get};

fn parse(args: &[&str]) -> Result<Invocation, String> {
    Invocation::parse(["ruddle-server"].iter().chain(args)).map_err(|error| error.to_string())
}

fn serve(args: &[&str]) -> Config {
    match parse(args) {
        Ok(Invocation::Serve(config)) => *config,
        other => panic!("{other:?}"),
    }
}

#[test]
fn flags_take_the_forms_that_redis_server_takes() {
    for (args, name, value) in [
        (&["--save", ""][..], "save", ""),
        (&["--save", "--port", "1"], "save", ""),
        (&["--save", "1 2", "--save", "3", "4"], "save", "1 2 3 4"),
        (&["--port 7000"], "port", "7000"),
        (&["--port=7000"], "port", "7000"),
        (&["--requirepass", "--help"], "requirepass", "--help"),
        (&["--requirepass", "a \"b"], "requirepass", "a \"b"),
        (&["--bind", "127.0.0.1", "-::1"], "bind", "127.0.0.1 -::1"),
        (&["--replicaof", "h", "1"], "replicaof", "h 1"),
        (&["--sentinel"], "port", "26379"),
    ] {
        assert_eq!(get(&serve(args), name), value, "{args:?}");
    }
}

#[test]
fn flags_override_the_file() {
    let scratch = Scratch::new();
    let path = scratch.write("ruddle.toml", "port = 1\nhz = 2");
    let config = serve(&[path.to_str().unwrap(), "--port", "3"]);
    assert_eq!((config.network.port, config.general.hz), (3, 2));
    assert_eq!(config.file.unwrap().path, path);
}

#[test]
fn sentinel_lines_need_sentinel_mode() {
    let scratch = Scratch::new();
    let path = scratch.write("s.conf", "sentinel monitor m 127.0.0.1 6379 2");
    let path = path.to_str().unwrap();
    assert_eq!(serve(&[path, "--sentinel"]).sentinel[0].words.len(), 5);
    assert!(
        parse(&[path]).unwrap_err().ends_with(":1: sentinel: this line needs the --sentinel flag")
    );
}

#[test]
fn help_and_mistakes_are_explained() {
    let Ok(Invocation::Print(help)) = parse(&["--help", "maxmemory-pol"]) else { panic!() };
    assert!(help.starts_with("--maxmemory-policy <volatile-lru, "), "{help}");
    assert!(matches!(parse(&["-v"]), Ok(Invocation::Print(text)) if text.contains("v=8.2.0")));
    assert_eq!(parse(&["-p", "1"]).unwrap_err(), "command line: unexpected \"-p\" (see --help)");
    assert_eq!(parse(&["--port"]).unwrap_err(), "command line: port: needs a value (0 to 65535)");
}
