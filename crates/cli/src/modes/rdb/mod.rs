//! `--rdb`, `--functions-rdb` and `--cluster backup`.
//!
//! A file gets its name only once it is whole and synced, and the files of a cluster only once all
//! of them are. So a run that fails leaves the last backup as it was.

mod transfer;

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::{HumanBytes, ProgressBar};
use ruddle_resp::Value;
use tempfile::NamedTempFile;

use super::progress_bar;
use crate::format::report::{array, object};
use crate::format::{Printer, Style};
use crate::interrupt;
use crate::listing::{Entry, runs};
use crate::options::Options;
use crate::servers::{Server, Servers, in_parallel};
use crate::target::{Address, Target};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content {
    All,
    Functions,
}

/// A file that is being written beside its place. Dropping it removes it.
struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

impl Draft {
    fn new(path: &Path) -> Result<Self> {
        // A symbolic link stays one.
        let path = fs::canonicalize(path).or_else(|_| path::absolute(path))?;
        let folder = path.parent().unwrap_or(&path);
        let file = tempfile::Builder::new().prefix("temp-").tempfile_in(folder);
        Ok(Self { file: file.with_context(|| format!("Cannot write {}", path.display()))?, path })
    }

    fn publish(drafts: Vec<Self>) -> Result<()> {
        drafts.iter().try_for_each(|draft| draft.file.as_file().sync_all())?;
        for Self { file, path } in drafts {
            file.persist(&path).with_context(|| format!("Cannot write {}", path.display()))?;
            File::open(path.parent().unwrap_or(&path))?.sync_all()?;
        }
        Ok(())
    }
}

/// A dump that has been saved.
struct Saved {
    server: Address,
    path: PathBuf,
    bytes: u64,
}

pub(crate) fn run(target: &Target, path: &Path, content: Content, options: &Options) -> Result<()> {
    // Every node has all the functions.
    if content == Content::All && !options.this_node && Server::connect(target)?.is_in_cluster()? {
        ensure!(
            options.follow_redirects && path != "-",
            "{} holds only a part of a cluster. `-c --rdb FOLDER` saves every primary, and \
             --this-node saves this one",
            target.address
        );
        return back_up_cluster(target, path, options);
    }
    ensure!(
        !(path == "-" && options.output.is_json()),
        "--json and the dump cannot share the output"
    );
    interrupt::catch()?;
    let bar = bytes_bar();
    let bytes = if path == "-" {
        // Past the line buffer of `Stdout`.
        let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        return transfer::download(target, content, &mut out, &bar).map(drop);
    } else if fs::metadata(path).is_ok_and(|it| !it.is_file()) {
        // A pipe or a device is written to, and not replaced.
        let mut out =
            File::create(path).with_context(|| format!("Cannot write {}", path.display()))?;
        transfer::download(target, content, &mut out, &bar)?
    } else {
        let mut draft = Draft::new(path)?;
        let bytes = transfer::download(target, content, &mut draft.file, &bar)?;
        Draft::publish(vec![draft])?;
        bytes
    };
    drop(bar);
    report(&[Saved { server: target.address.clone(), path: path.into(), bytes }], options)
}

/// Saves all primaries at once, under the names that `redis-cli` gives the files.
pub(super) fn back_up_cluster(member: &Target, folder: &Path, options: &Options) -> Result<()> {
    let mut member = Server::connect(member)?;
    let mut servers = Servers::primaries(&mut member).context("Cannot save the whole cluster")?;
    fs::create_dir_all(folder).with_context(|| format!("Cannot make {}", folder.display()))?;
    interrupt::catch()?;
    let bar = bytes_bar();
    let targets = servers.all.iter().map(|server| &server.target);
    let downloads = in_parallel(targets.zip(&servers.owners), |(target, owner)| {
        let Entry { ip, port, id, .. } = owner;
        let name = format!("redis-node-{ip}-{port}-{id}.rdb");
        ensure!(
            !name.contains('/'),
            "{} has an id or address that cannot name a file",
            target.address
        );
        let path = folder.join(name);
        let mut draft = Draft::new(&path)?;
        let bytes = transfer::download(target, Content::All, &mut draft.file, &bar)?;
        Ok((draft, Saved { server: target.address.clone(), path, bytes }))
    });
    drop(bar);
    let (mut drafts, saved): (Vec<_>, Vec<_>) = downloads.into_iter().collect::<Result<_>>()?;
    servers.ensure_unchanged()?;

    let mut nodes = Draft::new(&folder.join("nodes.json"))?;
    let mut printer = Printer::new(&options.output);
    printer.style = Style::Json;
    let entries = array(member.members()?.iter().map(|(_, entry)| describe(entry)));
    nodes.file.write_all(&printer.format(&entries))?;
    drafts.push(nodes);
    Draft::publish(drafts)?;
    report(&saved, options)
}

/// A node in `nodes.json`.
fn describe(node: &Entry) -> Value {
    object! {
        "name": node.id,
        "host": node.ip,
        "port": node.port,
        "replicate": node.primary,
        "slots": array(runs(node.slots.iter().copied()).into_iter().map(array)),
        "slots_count": node.slots.len(),
        "flags": if node.primary.is_some() { "slave" } else { "master" },
        "current_epoch": node.epoch,
    }
}

fn bytes_bar() -> ProgressBar {
    let bar = progress_bar(None, "{spinner} {bytes} received, {elapsed}");
    if !bar.is_hidden() {
        // A server waits some seconds for other replicas before it sends anything.
        bar.enable_steady_tick(interrupt::CHECK_PERIOD);
    }
    bar
}

/// Text goes to standard error, as `redis-cli`'s does, since the file may be standard output.
fn report(saved: &[Saved], options: &Options) -> Result<()> {
    if options.output.is_json() {
        let files = saved.iter().map(|Saved { server, path, bytes }| {
            object! { "server": server, "file": path.as_os_str().as_encoded_bytes(), "bytes": bytes }
        });
        return Ok(Printer::new(&options.output).print(&array(files))?);
    }
    for Saved { server, path, bytes } in saved {
        writeln!(io::stderr(), "Saved {} of {server} in {}", HumanBytes(*bytes), path.display())?;
    }
    Ok(())
}
