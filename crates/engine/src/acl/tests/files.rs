//! Users in files, and the guards that only a file or flag can set.

use std::fs;

use ruddle_config::Config;
use tempfile::TempDir;

use super::Rig;
use crate::{Clock, Engine, Peer};

const OK: &str = "+OK\r\n";

struct Files(TempDir);

impl Files {
    fn new(conf: &str, acl: &[u8]) -> Self {
        let files = Self(TempDir::new().unwrap());
        files.write("redis.conf", format!("dir \"{}\"\n{conf}", files.0.path().display()));
        files.write("users.acl", acl);
        files
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn config(&self) -> Config {
        Config::load(self.0.path().join("redis.conf")).unwrap()
    }

    fn start(&self) -> Rig {
        Rig::with(self.config())
    }
}

impl Rig {
    fn users(&self) -> Vec<String> {
        self.engine.acl.users().map(|user| user.line().escape_ascii().to_string()).collect()
    }
}

#[test]
fn users_survive_a_restart_from_either_file() {
    for (conf, store) in
        [("aclfile users.acl", "acl save"), ("acl-pubsub-default allchannels", "config rewrite")]
    {
        let files = Files::new(conf, b"");
        let mut rig = files.start();
        for line in [
            "acl setuser a on >pw ~\"quoted' %R~(é resetchannels &c +@read -get +select|1 (+set ~(x)y &*)",
            "acl setuser #b nopass ~x %R~* %W~* +@all -config +config|get",
            "acl setuser default >other",
            store,
        ] {
            assert_eq!(rig.say(rig.admin, line), OK, "{line}");
        }
        assert_eq!(files.start().users(), rig.users());
    }
}

#[test]
fn what_could_not_be_loaded_again_is_refused() {
    let mut rig = Rig::new();
    for request in
        [&["", "on"][..], &["u", "+select|1\nuser evil on"], &["u", "(~a) +get)"], &["u\x0b"]]
    {
        assert!(
            rig.send(rig.admin, &[&["acl", "setuser"], request].concat()).starts_with("-ERR"),
            "{request:?}"
        );
    }
    assert_eq!(rig.users().len(), 1);
}

#[test]
fn a_rewrite_keeps_the_lines_of_unchanged_users() {
    let files = Files::new(
        "user z on >pw +get\nuser a on\nuser gone on\nrequirepass old\nsave \"\"\n",
        b"",
    );
    let mut rig = files.start();
    for line in [
        "auth old",
        "config set requirepass new",
        "acl setuser a off",
        "acl deluser gone",
        "config rewrite",
    ] {
        assert!(!rig.say(rig.admin, line).starts_with('-'), "{line}");
    }
    let text = fs::read_to_string(files.0.path().join("redis.conf")).unwrap();
    let expected = "user z on >pw +get\nuser a off sanitize-payload resetchannels -@all\nrequirepass new\nsave \"\"\n";
    assert_eq!(text.split_once('\n').unwrap().1, expected);
}

#[test]
fn an_acl_file_reads_the_same_however_it_is_stored() {
    let plain =
        Files::new("aclfile users.acl", "user a on >é ~k +get\n".as_bytes()).start().users();
    let windows = "\u{feff}# note\r\n\r\nUSER\ta  ON >é\t~k +GET\r\n";
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.as_bytes(), &utf16, &[b"# d\xe9j\xe0\n", windows.as_bytes()].concat()] {
        assert_eq!(Files::new("aclfile users.acl", bytes).start().users(), plain);
    }
}

#[test]
fn a_load_replaces_all_users_or_none() {
    let files = Files::new(
        "aclfile users.acl\nrequirepass pw",
        b"user a on nopass +ping\nuser b on nopass +ping",
    );
    let mut rig = files.start();
    let (a, b) = (rig.connect(), rig.connect());
    assert!(rig.say(rig.admin, "ping").starts_with("-NOAUTH"));
    for (client, line) in [(rig.admin, "auth pw"), (a, "auth a x"), (b, "auth b x")] {
        assert_eq!(rig.say(client, line), OK);
    }

    let before = rig.users();
    files.write("users.acl", "user a on\nuser b +nothing");
    assert!(
        rig.say(rig.admin, "acl load")
            .contains("users.acl:2: Error in applying operation '+nothing'")
    );
    assert_eq!(rig.users(), before);

    files.write("users.acl", "user a on nopass +echo");
    assert_eq!(rig.say(rig.admin, "acl load"), OK);
    assert!(rig.say(a, "ping").starts_with("-NOPERM"));
    assert!(rig.engine.clients[b].is_closing());
}

#[test]
fn a_faulty_line_stops_start_up_and_shows_no_password() {
    for (conf, acl, message) in [
        ("user a on hunter2", "", "redis.conf:2: Syntax error"),
        ("user a\nuser a", "", "redis.conf:3: Duplicate user 'a' found"),
        (
            "aclfile users.acl\nuser a",
            "",
            "redis.conf:3: user: users come from aclfile or from user lines",
        ),
        ("aclfile users.acl", "\na >hunter2", "users.acl:2: should start with user keyword"),
        ("aclfile users.acl", "user a (+x >hunter2)", "users.acl:1: Unknown command or category"),
        ("aclfile missing.acl", "", "aclfile: can't read"),
        (
            "rename-command nothing x",
            "",
            "redis.conf:2: rename-command: there is no command \"nothing\"",
        ),
        ("rename-command get SET", "", "redis.conf:2: rename-command: another command already has"),
    ] {
        let error = Engine::new(
            Files::new(conf, acl.as_bytes()).config(),
            Clock::stopped(),
            &[ruddle_commands::FAMILY],
        )
        .err()
        .unwrap()
        .to_string();
        assert!(error.contains(message) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_refused_rule_is_named() {
    for (rules, message) in [
        ("on nopass frobnicate", "'frobnicate': Syntax error"),
        ("on >pw db=1,-2", "'db=1,-2': The provided database ID is out of range"),
        ("(+get db=-1)", "'(+get db=-1)': The provided"),
        ("~* ~a", "'~a': Adding a pattern after"),
        ("+@all -flushal", "'-flushal': Unknown command"),
        ("on >two halves", "Syntax error (rule 3 of the user, not shown"),
    ] {
        let config = Files::new(&format!("user a {rules}"), b"").config();
        let error = Engine::new(config, Clock::stopped(), &[ruddle_commands::FAMILY])
            .err()
            .unwrap()
            .to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn what_other_servers_write_is_loaded() {
    let line =
        "user a on nopass ~* alldbs +@all -vadd -JSON.SET -@search +hotkeys|get (alldbs +get)";
    let files = Files::new(&format!("{line}\nrename-command HOTKEYS \"\""), b"");
    let listed = "user a on nopass sanitize-payload ~* resetchannels +@all -vadd -json.set -@search \
                  +hotkeys|get (resetchannels -@all +get)";
    assert_eq!(files.start().users()[0], listed);
}

#[test]
fn requirepass_closes_a_default_user_that_a_line_leaves_open() {
    let line = "user default on nopass ~* &* +@all";
    for source in [line, "aclfile users.acl"] {
        let files = Files::new(&format!("requirepass pw\n{source}"), line.as_bytes());
        let mut rig = files.start();
        assert!(rig.say(rig.admin, "ping").starts_with("-NOAUTH"), "{source}");
        for line in ["auth pw", "acl setuser default nopass", "config rewrite"] {
            assert_eq!(rig.say(rig.admin, line), OK, "{line}");
        }
        drop(rig);
        let mut rig = files.start();
        assert_eq!(rig.say(rig.admin, "ping"), "+PONG\r\n", "{source}");
    }
}

#[test]
fn saving_keeps_the_comments_and_the_order() {
    let files = Files::new("aclfile users.acl", b"# Billing\nuser z\n\n# Old\nuser gone\n");
    let mut rig = files.start();
    rig.say(rig.admin, "acl deluser gone");
    assert_eq!(rig.say(rig.admin, "acl save"), OK);
    let [default, z] = &rig.users()[..] else { panic!() };
    let text = fs::read_to_string(files.0.path().join("users.acl")).unwrap();
    assert_eq!(text, format!("# Billing\n{z}\n\n# Old\n{default}\n"));
}

#[test]
fn local_guards_keep_remote_clients_out() {
    let conf = "protected-mode no\nenable-protected-configs local\nenable-debug-command local";
    let files = Files::new(conf, b"");
    let mut rig = files.start();
    let remote = rig.engine.connect(Peer::default()).unwrap();
    assert!(rig.say(remote, "config set dbfilename x").contains("can't set protected config"));
    assert_eq!(rig.say(rig.admin, "config set dbfilename x"), OK);
    assert!(rig.say(remote, "debug help").starts_with("-ERR DEBUG command not allowed"));
    assert!(rig.say(rig.admin, "debug help").starts_with('*'));
    let mut rig = Rig::new();
    assert!(rig.say(rig.admin, "debug help").starts_with("-ERR DEBUG command not allowed"));
}

#[test]
fn a_transaction_that_deletes_its_user_can_do_no_more() {
    let mut rig = Rig::new();
    let client = rig.connect();
    for line in [
        "acl setuser u on nopass ~* +@all",
        "auth u x",
        "multi",
        "acl deluser u",
        "set k 1",
        "exec",
    ] {
        rig.say(client, line);
    }
    assert_eq!(rig.say(rig.admin, "exists k"), ":0\r\n");
}
