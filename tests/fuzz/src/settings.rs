//! Configuration files and ACL rules read the same once they are written out again.

use std::fs;

use ruddle_config::{Config, Setting, TextFile};
use ruddle_resp::split_args;

use crate::rig::{Rig, is_error};

pub(crate) fn config(input: &[u8]) {
    // An include would read whatever file of this machine the fuzzer happens to name.
    let includes = |word: &[u8]| word.eq_ignore_ascii_case(b"include");
    if TextFile::read(input).is_ok_and(|file| file.text().windows(7).any(includes)) {
        return;
    }
    let folder = tempfile::tempdir().expect("there is room for a folder");
    for name in ["redis.conf", "ruddle.toml"] {
        let path = folder.path().join(name);
        fs::write(&path, input).expect("there is room for a file");
        let Ok(mut config) = Config::load(&path) else { continue };
        config.limits.timeout_secs ^= 1;
        config.rewrite().expect("a file that was read can be rewritten");
        let again = Config::load(&path).expect("a rewritten file loads");
        for setting in Setting::all() {
            assert_eq!(setting.get(&again), setting.get(&config), "{}", setting.name());
        }
    }
}

pub(crate) fn config_seeds() -> Vec<Vec<u8>> {
    let defaults = Config::default();
    let line = |it: &Setting| format!("{} \"{}\"\n", it.name(), it.get(&defaults).escape_ascii());
    let mut seeds: Vec<_> = Setting::all().map(line).map(String::into_bytes).collect();
    seeds.extend(crate::owned(&[
        b"\xef\xbb\xbf# note\r\nSAVE 900 1\r\nsave 60 5\r\nmaxmemory 1gb\r\nuser a on >b ~*\r\n",
        b"\xff\xfep\0o\0r\0t\0 \x007\0\n\0",
        b"bind = [\"::1\"]\nsave = [[1, 2]] # note\n[memory]\nmaxmemory = \"75%\"\n",
    ]));
    seeds
}

pub(crate) fn acl(input: &[u8]) {
    let Ok(rules) = split_args(input) else { return };
    let mut rig = Rig::new();
    let request =
        [&b"ACL"[..], b"SETUSER", b"first"].into_iter().chain(rules.iter().map(Vec::as_slice));
    if is_error(&rig.ask(&request.collect::<Vec<_>>())) {
        return;
    }
    rig.say("ACL DRYRUN first SORT key BY weight:* STORE other");
    rig.say("ACL DRYRUN first PSUBSCRIBE news.*");
    let line = rig.strings("ACL LIST").pop().expect("the user is listed");
    let listed = line.split(|&byte| byte == b' ').skip(2);
    let request = [&b"ACL"[..], b"SETUSER", b"second"].into_iter().chain(listed);
    let reply = rig.ask(&request.collect::<Vec<_>>());
    assert!(!is_error(&reply), "{}: {reply:?}", line.escape_ascii());
    assert_eq!(rig.say("ACL GETUSER second"), rig.say("ACL GETUSER first"));
}

pub(crate) fn acl_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"on >secret <secret nopass ~cache:* %R~a %W~b &news.* +@read -get +client|id +select|0",
        b"reset allkeys allchannels allcommands -@dangerous resetkeys resetchannels sanitize-payload",
        b"(~a* +get) ( +set %RW~b &c ) clearselectors \"(+sort ~*)\" off",
        b"#5e884898da28047151d0e56f8dc6292773603d0d6aabbdd62a11ef721d1542d8 resetpass",
    ])
}
