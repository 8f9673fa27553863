//! Ruddle starts wherever Redis does, and with the same settings.

mod cases;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ruddle_harness::{
    CONFIG_FILE, Client, GROUP, Peer, Port, Process, Protocol, Reply, TIMEOUT, poll, request,
};

use self::cases::Case;
use super::Ruddle;

const CASES: u64 = 300;

type Settings = BTreeMap<String, String>;

/// Ruddle may also start where Redis does not.
pub(super) fn generated(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?;
    let defaults = read_settings(&Process::start(&redis, &[])?.client().ok("CONFIG GET *"));
    let (mut started, mut differences) = (0, 0);
    for seed in 0..CASES {
        let case = Case::generate(seed, &defaults);
        let Ok(theirs) = start(&redis, &case)? else { continue };
        started += 1;
        let ours = start(&ruddle.binary, &case)?;
        if ours.as_ref() != Ok(&theirs) {
            println!("seed {seed}: {case:?}\n  Ruddle: {ours:?}\n  Redis:  {theirs:?}");
            differences += 1;
        }
    }
    ensure!(started > CASES / 2, "Redis started in only {started} of {CASES} cases");
    ensure!(differences == 0, "{differences} of {started} starts differ");
    println!("{started} starts are the same; Redis refuses the other {}", CASES - started);
    Ok(())
}

fn read_settings(reply: &Reply) -> Settings {
    reply.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text())).collect()
}

/// The values of the settings that the case names, or else all that the server said before it ended.
fn start(binary: &Path, case: &Case) -> Result<Result<Settings, String>> {
    let (scratch, port) = (tempfile::tempdir()?, Port::reserve()?);
    let folder = scratch.path().canonicalize()?;
    fs::create_dir_all(folder.join("data/data"))?;
    case.files.iter().try_for_each(|(name, text)| fs::write(folder.join(name), text))?;
    let log = File::create(folder.join("log"))?;
    let mut child = Command::new(std::path::absolute(binary)?)
        .current_dir(&folder)
        .args(&case.args)
        .args(["--bind", "127.0.0.1", "--port", &port.address().port().to_string()])
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()?;
    let outcome = poll(TIMEOUT, || {
        if let Ok(Some(_)) = child.try_wait() {
            return Some(Err(fs::read_to_string(folder.join("log")).unwrap_or_default()));
        }
        let mut client = Client::try_connect(port.address(), Protocol::Resp2).ok()?;
        let mut settings = Settings::new();
        for name in &case.compared {
            let reply = client.try_ok(&request!["CONFIG", "GET", name.as_str()]).ok()?;
            settings.extend(read_settings(&reply));
        }
        settings.values_mut().for_each(|it| *it = it.replace(&*folder.to_string_lossy(), "."));
        Some(Ok(settings))
    });
    child.kill()?;
    child.wait()?;
    outcome.with_context(|| format!("{} neither answers nor ends: {case:?}", binary.display()))
}

/// Every setting that the file names reads back as it does in Redis.
pub(super) fn stock(ruddle: &Ruddle) -> Result<()> {
    let redis = Peer::REFERENCE.binary()?.canonicalize()?;
    let path = redis.ancestors().nth(2).unwrap_or(&redis).join("etc/redis.conf");
    let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
    // These name the package's own folders, and a port.
    let is_kept =
        |line: &&str| !["dir ", "pidfile ", "port "].iter().any(|it| line.starts_with(it));
    let lines: Vec<_> = text.lines().filter(is_kept).collect();
    let names = lines.iter().filter_map(|line| line.split_once(' ')).map(|(name, _)| name);
    let names: Vec<_> = names.filter(|name| name.starts_with(char::is_alphabetic)).collect();
    let read = |binary: &Path| -> Result<Settings> {
        let server = Process::start_from(binary, &lines.join("\n"), &[])?;
        Ok(read_settings(&server.client().ok(&format!("CONFIG GET {}", names.join(" ")))))
    };
    let (ours, theirs) = (read(&ruddle.binary)?, read(&redis)?);
    ensure!(theirs.contains_key("array-slice-size"), "{} is not Redis 8.8's", path.display());
    assert_eq!(ours, theirs);
    Ok(())
}

/// A configuration with users, an ACL file, and a sentinel's file.
pub(super) fn rewritten(ruddle: &Ruddle) -> Result<()> {
    for peer in Peer::ALL {
        let binary = peer.binary()?;
        for (config, store) in [("", "CONFIG REWRITE"), ("aclfile users.acl\n", "ACL SAVE")] {
            let folder = tempfile::tempdir()?;
            fs::write(folder.path().join(CONFIG_FILE), config)?;
            fs::write(folder.path().join("users.acl"), "")?;
            let mut server = Process::start_in(folder, &binary, &[CONFIG_FILE])?;
            let mut client = server.client();
            client.ok("ACL SETUSER ann on >secret ~a:* +@all \"(+get ~b:*)\"");
            for command in client.ok("COMMAND LIST").items().iter().map(Reply::text) {
                client.ok(&format!("ACL SETUSER nobody -{command}"));
            }
            for category in client.ok("ACL CAT").items().iter().map(Reply::text) {
                client.ok(&format!("ACL SETUSER nobody -@{category}"));
            }
            client.ok("CONFIG SET maxmemory 1gb masterauth \"a b\"");
            client.ok(store);
            client.ok("CONFIG REWRITE");

            server.restart_as(&ruddle.binary, &[CONFIG_FILE]).context(peer.name())?;
            let mut client = server.client();
            assert_eq!(client.ok("CONFIG GET masterauth").items()[1], "a b");
            client.ok("AUTH ann secret");
            assert!(client.run("GET b:1").is_null() && client.run("SET b:1 x").is_error());
        }

        let primary = Port::reserve()?;
        let config = format!("sentinel monitor {GROUP} 127.0.0.1 {} 2\n", primary.address().port());
        let mut sentinel = Process::start_from(&binary, &config, &["--sentinel"])?;
        let id = sentinel.client().ok("SENTINEL MYID");
        sentinel.restart_as(&ruddle.binary, &[CONFIG_FILE, "--sentinel"]).context(peer.name())?;
        assert_eq!(sentinel.client().ok("SENTINEL MYID"), id);
    }
    Ok(())
}
