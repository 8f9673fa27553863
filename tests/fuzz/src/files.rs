//! RDB files, AOF files and their manifest.

use std::fs;
use std::sync::Arc;

use ruddle_config::Config;
use ruddle_dispatch::ExtensionType;
use ruddle_keyspace::{Keyspace, Layout};
use ruddle_persistence::Input;
use ruddle_persistence::aof::{CommandReader, Folder, Step};
use ruddle_persistence::disk::SimulatedDisk;
use ruddle_persistence::rdb::{self, Limits, LoadOptions};

use crate::rig::{Rig, is_error};

pub(crate) fn rdb(input: &[u8]) {
    load_rdb(input, &[]);
}

/// Loads as from a file, whose size is known, and as from a primary, whose is not.
pub(crate) fn load_rdb(input: &[u8], types: &[ExtensionType]) {
    let [sized, streamed] = [Some(input.len() as u64), None].map(|size| {
        let options = LoadOptions {
            limits: Limits { extension_types: types.into(), ..Limits::default() },
            drop_expired: false,
            verify_checksum: false,
            each_entry: &mut |entry| entry,
        };
        let mut keyspace = Keyspace::new(16, Layout::Plain);
        rdb::load(&mut Input::new(input, size), &mut keyspace, options).ok().map(|it| it.keys)
    });
    assert!(sized.is_none() || sized == streamed);
}

pub(crate) fn rdb_seeds() -> Vec<Vec<u8>> {
    let folder = tempfile::tempdir().expect("there is room for a folder");
    let mut config = Config::default();
    config.set("dir", folder.path().as_os_str().as_encoded_bytes()).expect("it exists");
    let mut rig = Rig::with(config);
    rig.add_samples();
    assert!(!is_error(&rig.say("SAVE")));
    let mut seeds = vec![fs::read(folder.path().join("dump.rdb")).expect("it was saved")];

    // Each value alone, and the encodings that are only ever read: a zipmap and ziplists.
    let ziplist = b"\x11\x11\0\0\0\x0d\0\0\0\x02\0\0\x01a\x03\xfe\x07\xff";
    let mut values = crate::commands::restore_seeds();
    values.iter_mut().for_each(|payload| payload.truncate(payload.len() - 10));
    values.push(b"\x09\x07\x01\x01a\x01\0b\xff".into());
    values
        .extend([&b"\x0a"[..], b"\x0c", b"\x0d", b"\x0e\x01"].map(|kind| [kind, ziplist].concat()));
    for header in [&b"REDIS0014"[..], b"VALKEY080"] {
        let file = |value: &Vec<u8>| {
            [header, &value[..1], b"\x01k", &value[1..], b"\xff", &[0; 8]].concat()
        };
        seeds.extend(values.iter().map(file));
    }
    seeds
}

pub(crate) fn aof(input: &[u8]) {
    let (mut reader, mut file) =
        (CommandReader::default(), Input::new(input, Some(input.len() as u64)));
    let mut earliest = 0;
    while let Ok(Step::Commands(batch)) = reader.next(&mut file) {
        for (offset, words) in batch.iter() {
            assert!(offset >= earliest && input[offset as usize] == b'*' && !words.is_empty());
            earliest = offset + words.iter().map(|word| word.len() as u64 + 6).sum::<u64>();
        }
    }
}

pub(crate) fn aof_seeds() -> Vec<Vec<u8>> {
    let (set, multi) = ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n", "*1\r\n$5\r\nMULTI\r\n");
    let seeds = [
        format!("#TS:1700000000\r\n{set}{multi}{set}*1\r\n$4\r\nEXEC\r\n"),
        format!("{set}{multi}{set}"),
        format!("{set}\0\0\0junk{set}"),
    ];
    seeds.map(String::into_bytes).into()
}

pub(crate) fn manifest(input: &[u8]) {
    let disk = SimulatedDisk::new(0);
    disk.put("aof/a.manifest", input);
    ["aof/a.1.base.rdb", "aof/a.1.incr.aof", "aof/a 2", "outside"]
        .iter()
        .for_each(|it| disk.put(it, b""));
    for part in Folder::new(Arc::new(disk), "aof".into(), "a").parts().unwrap_or_default() {
        assert_eq!(part.path.parent(), Some("aof".as_ref()));
    }
}

pub(crate) fn manifest_seeds() -> Vec<Vec<u8>> {
    crate::owned(&[
        b"file a.1.base.rdb seq 1 type b\nfile a.1.incr.aof seq 1 type i startoffset 0\n",
        b"# comment\nfile old seq 1 type h\nfile \"a\\x202\" seq 2 type i\n",
    ])
}
