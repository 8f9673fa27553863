use ruddle_config::{Config, Origin};

use crate::{Scratch, get, utf16};

const CONF: &str = "\
# Réglages
port 7000
bind 127.0.0.1 -::1
requirepass \"pa ss#é\"
save 900 1
save 60 5
maxmemory 2gb
appendonly yes
unixsocketperm 770
client-output-buffer-limit pubsub 1mb 1k 3
hash-max-ziplist-entries 7
slaveof example.test 6379
user alice on >pw ~a:* +get
rename-command FLUSHALL \"\"
";

const TOML: &str = "\
# Réglages
port = 7000
requirepass = 'pa ss#é'
save = [[900, 1], [60, 5]]
appendonly = true
client_output_buffer_limit = 'pubsub 1mb 1k 3'
user = ['alice on >pw ~a:* +get']
rename-command = [['FLUSHALL', '']]
encoding.hash-max-listpack-entries = 7

[network]
bind = ['127.0.0.1', '-::1']
unixsocketperm = 0o770

[Memory]
maxmemory = '2gb'
replicaof = 'example.test 6379'
";

fn without_origins(mut config: Config) -> Config {
    config.file = None;
    for line in config.users.iter_mut().chain(&mut config.renamed_commands) {
        line.origin = Origin::Program;
    }
    config
}

#[test]
fn redis_conf_is_read() {
    let config = Scratch::new().load("redis.conf", CONF);
    assert_eq!(config.network.port, 7000);
    assert!(config.network.bind[1].optional);
    assert_eq!(get(&config, "requirepass"), "pa ss#é");
    assert_eq!(get(&config, "save"), "900 1 60 5");
    assert_eq!(config.limits.client_output_buffer_limit.pubsub.soft_bytes, 1000);
    assert_eq!(config.encoding.hash_max_listpack_entries, 7);
    assert_eq!(config.users[0].words.join(&b' '), b"alice on >pw ~a:* +get");
    assert!(config.users[0].origin.to_string().ends_with("redis.conf:13"));
    assert_eq!(config.renamed_commands[0].words, [&b"FLUSHALL"[..], b""]);
}

#[test]
fn both_formats_say_the_same_however_they_are_stored() {
    let scratch = Scratch::new();
    let expected = without_origins(scratch.load("redis.conf", CONF));
    for (name, text) in [("redis.conf", CONF), ("ruddle.toml", TOML)] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for (variant, bytes) in [
            ("plain", text.into()),
            ("CR", text.replace('\n', "\r").into()),
            ("BOM and CRLF", marked.clone().into()),
            ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
            ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
            ("Latin-1 comment", [b"# d\xe9j\xe0 vu\n", text.as_bytes()].concat()),
            ("tabs and case", text.replace("port ", "\tPORT\t").replace("2gb", "2GB").into()),
            ("no final newline", text.trim_end().into()),
        ] {
            let config = Config::load(scratch.write_bytes(name, &bytes));
            assert_eq!(config.map(without_origins).as_ref(), Ok(&expected), "{name}: {variant}");
        }
    }
}

#[test]
fn includes_apply_in_order() {
    let scratch = Scratch::new();
    scratch.write("1.part", "port 1\nhz 1\ndatabases 1\n");
    scratch.write("2.part", "port 2\n");
    let conf = "dir $DIR\nhz 9\ninclude *.part\ninclude *.none\ndatabases 3\n";
    let config = scratch.load("redis.conf", conf);
    assert_eq!((config.network.port, config.general.hz, config.general.databases), (2, 1, 3));

    let config = scratch.load("ruddle.toml", "hz = 9\ninclude = '$DIR/1.part'\n");
    assert_eq!((config.network.port, config.general.hz), (1, 9));
}

#[test]
fn a_save_after_an_include_replaces_the_save_points() {
    let scratch = Scratch::new();
    scratch.write("base.conf", "save 1 1\n");
    for (lines, points) in [
        ("include base.conf\nsave 2 2", "2 2"),
        ("include base.conf\nsave 2 2\nsave 3 3", "2 2 3 3"),
        ("save 2 2\ninclude base.conf", "2 2 1 1"),
        ("save 2 2\ninclude base.conf\nsave 3 3", "3 3"),
    ] {
        let config = scratch.load("redis.conf", &format!("dir $DIR\n{lines}"));
        assert_eq!(get(&config, "save"), points, "{lines}");
    }
}

#[test]
fn a_relative_dir_starts_from_the_one_before() {
    let scratch = Scratch::new();
    let expected = format!("{}/data", scratch.dir());
    std::fs::create_dir(&expected).unwrap();
    assert_eq!(get(&scratch.load("redis.conf", "dir $DIR\ndir data\ndir ./"), "dir"), expected);
}

#[test]
fn bytes_that_are_not_utf8_stay_in_a_password_and_nulls_are_refused() {
    let scratch = Scratch::new();
    let config = Config::load(scratch.write_bytes("a.conf", b"requirepass d\xe9j\xe0")).unwrap();
    assert_eq!(config.get("requirepass").unwrap(), b"d\xe9j\xe0");
    let unmarked = Config::load(scratch.write_bytes("a.conf", &utf16(CONF, u16::to_le_bytes)));
    assert!(unmarked.unwrap_err().message.ends_with("(save it as UTF-8 text)"));
}

#[test]
fn inert_settings_are_kept_and_listed() {
    let config = Scratch::new().load("redis.conf", "dynamic-hz no\ndisable-thp yes\n");
    assert_eq!(get(&config, "dynamic-hz"), "no");
    assert_eq!(format!("{:?}", config.inert_changes()), "[dynamic-hz]");
}

#[test]
fn faults_name_the_line_the_cause_and_the_way_out() {
    let scratch = Scratch::new();
    for (line, message) in [
        ("maxmemory 3 gigs", "maxmemory: \"3 gigs\" is not a size (try 3gb)"),
        ("maxmemory 1.5G", "maxmemory: \"1.5G\" is not a size (try 1536mb)"),
        ("maxmemory \"\"", "maxmemory: needs a value (size or percentage)"),
        ("maxmemroy 1", "unknown setting \"maxmemroy\" (did you mean maxmemory?)"),
        ("appendonly true", "appendonly: \"true\" is not yes or no"),
        ("loglevel warn1ng", "loglevel: \"warn1ng\" is not a choice (did you mean warning?)"),
        ("port 70000", "port: \"70000\" is not between 0 and 65535"),
        ("port 1 # one", "port: a comment needs a line of its own"),
        ("port = 1", "port: leave out the \"=\", or name the file *.toml"),
        ("requirepass=hunter2", "requirepass: put a space between the name and the value"),
        ("requirepass a b", "requirepass: takes one value (put quotes around one with spaces)"),
        ("requirepass \"a", "a quote is not closed at the end of a word"),
        ("include $DIR/a.conf", "include: a.conf includes itself"),
        ("include $DIR/b.conf", "can't read b.conf: No such file or directory (os error 2)"),
    ] {
        assert_eq!(scratch.error("a.conf", &format!("\n{line}\n")), format!("a.conf:2: {message}"));
    }
    let modules = "loadmodule /modules/rejson.so\nloadmodule x.so\nloadmodule redisbloom.so";
    assert!(scratch.error("a.conf", modules).starts_with("a.conf:2: loadmodule: "));
    assert!(scratch.error("a.conf", modules).contains("C modules cannot be loaded"));
    assert!(
        scratch.error("a.conf", "loadmodule redisearch.so TIMEOUT 0").contains("search-timeout")
    );
    for (text, message) in [
        ("[memroy]\nhz = 1", "a.toml:2: unknown table [memroy] (did you mean [memory]?)"),
        ("\n\nport = 1.5", "a.toml:3: port: \"1.5\" is not a whole number in plain digits"),
        ("hz = 1\nhz = 2", "a.toml:2: duplicate key"),
    ] {
        assert_eq!(scratch.error("a.toml", text), message);
    }
    let legacy = Config::load(scratch.write_bytes("a.toml", b"requirepass = '\xe9'"));
    assert!(legacy.unwrap_err().message.contains("not UTF-8"));
}
