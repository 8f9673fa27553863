//! Changing a cluster while the cluster clients of redis-py and ioredis write to it.

use std::fs;
use std::path::Path;

use anyhow::Result;
use ruddle_harness::cluster::{id, is_primary};
use ruddle_harness::{Peer, Process, wait_until};

use super::{FLAGS, assert_filled, check, create, fill, promote, reshard};
use crate::interop::{Ruddle, script};

/// Runs `change` while both clients write, and then lets them check what was acknowledged.
fn under_load(
    nodes: &mut [Process],
    change: impl FnOnce(&mut [Process]) -> Result<()>,
) -> Result<()> {
    let (folder, port) = (tempfile::tempdir()?, nodes[0].address().port().to_string());
    let mut writers = Vec::new();
    for (script, name) in [("cluster_writer.py", "redis-py"), ("cluster_writer.cjs", "ioredis")] {
        writers.push(script::spawn(script::command(script)?.arg(&port).arg(folder.path()))?);
        wait_until(&format!("{name} is writing"), || folder.path().join(name).exists());
    }
    change(nodes)?;
    fs::write(folder.path().join("stop"), "")?;
    writers.into_iter().try_for_each(script::Running::finish)
}

pub(in crate::interop) fn reshard_under_load(ruddle: &Ruddle) -> Result<()> {
    let mut nodes = create([&ruddle.binary; 6])?;
    under_load(&mut nodes, |nodes| {
        reshard(nodes, 0, 1, 200)?;
        [3, 4, 5, 0].into_iter().for_each(|replica| promote(nodes, replica));
        reshard(nodes, 4, 0, 200)
    })
}

pub(in crate::interop) fn replace_under_load(ruddle: &Ruddle) -> Result<()> {
    replace(ruddle, &Peer::REFERENCE.binary()?)
}

/// Each node restarts as the other program, from the dump and the `nodes.conf` that it leaves.
pub(in crate::interop) fn replace(ruddle: &Ruddle, old: &Path) -> Result<()> {
    let mut nodes = create([old; 6])?;
    fill(&nodes);
    let swap = |nodes: &mut [Process], index: usize, binary| {
        if is_primary(&nodes[index]) {
            promote(nodes, (index + 3) % 6);
        }
        let before = id(&nodes[index]);
        nodes[index].client().send("SHUTDOWN SAVE");
        nodes[index].wait()?;
        nodes[index].restart_as(binary, FLAGS)?;
        assert_eq!(id(&nodes[index]), before);
        check(nodes)
    };
    under_load(&mut nodes, |nodes| {
        (0..6).rev().try_for_each(|index| swap(nodes, index, &ruddle.binary))?;
        assert!(
            nodes.iter().all(|node| node
                .client()
                .ok("INFO server")
                .text()
                .contains("ruddle_version"))
        );
        assert_filled(&nodes[0]);
        println!("all six nodes are replaced; turning one back");
        swap(nodes, 3, old)?;
        promote(nodes, 3);
        Ok(())
    })?;
    assert_filled(&nodes[0]);
    Ok(())
}
