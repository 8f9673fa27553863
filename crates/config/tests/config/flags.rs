use std::ffi::OsString;

use ruddle_config::{Config, Invocation, redact_arguments};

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
        (&["--save", "\"\""], "save", ""),
        (&["--save", "''"], "save", ""),
        (&["--save", "\"60\" '01'"], "save", "60 1"),
        (&["--bind", "\"127.0.0.1\" \"::1\""], "bind", "127.0.0.1 ::1"),
        (&["", "--port", "1"], "port", "1"),
        (&["--requirepass #1"], "requirepass", "#1"),
        (&["--array-slice-size", "512"], "array-slice-size", "512"),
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
    assert_eq!(parse(&["-p", "1"]).unwrap_err(), "command line: unexpected \"-p\" (see --help)");
    assert_eq!(parse(&["--port"]).unwrap_err(), "command line: port: needs a value (0 to 65535)");
}

#[test]
fn the_version_of_redis_comes_first() {
    let Ok(Invocation::Print(text)) = parse(&["--version"]) else { panic!() };
    assert!(text.starts_with("Ruddle server v=8.8.0 ruddle_version="), "{text}");
}

#[test]
fn every_spelling_of_a_secret_is_redacted() {
    for (args, shown) in [
        ("--port,1,--sentinel,--requirepass,", None),
        ("a.conf,--requirepass,--x,--port,1", Some("a.conf,--requirepass,*,--port,1")),
        ("--MasterAuth=x,--primaryauth xy", Some("--masterauth,*,--primaryauth,*")),
        ("--user,a,on,>x,--rename-command,config,x,-", Some("--user,*,--rename-command,*,-")),
        ("--sentinel,auth-pass,m,x,--sentinel,myid,1", Some("--sentinel,*,--sentinel,myid,1")),
        ("--tls-key-file-pass,x", Some("--tls-key-file-pass,*")),
    ] {
        let args: Vec<_> =
            ["server"].into_iter().chain(args.split(',')).map(OsString::from).collect();
        let redacted = redact_arguments(&args).map(|args| args[1..].join(&b','));
        assert_eq!(redacted.as_deref(), shown.map(str::as_bytes), "{args:?}");
    }
}
