//! The part of the container image that needs no container engine: its entry point.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Result, ensure};
use ruddle_harness::{Process, workspace_root};

use super::take_lock;

/// Starts a server in each way that Redis's image is given its arguments.
pub(super) fn try_entry_point(release: &Path) -> Result<()> {
    let (bin, folder) = (release.join("bin"), tempfile::tempdir()?);
    let (settings, container) = (folder.path().join("redis.conf"), folder.path().join("container"));
    fs::write(&settings, "maxclients 77\n")?;
    let entry_point = workspace_root().join("packaging/container/entry-point");
    for arguments in ["--maxclients 77", "$settings", "ruddle-server $settings"] {
        let script = format!(
            "#!/bin/sh\nPATH={bin:?}:$PATH settings={settings:?}\nexec {entry_point:?} {arguments} \"$@\"\n"
        );
        fs::write(&container, script)?;
        fs::set_permissions(&container, Permissions::from_mode(0o755))?;
        let server = Process::start(&container, &[])?;
        let setting = server.client().ok("CONFIG GET maxclients");
        ensure!(setting.items()[1].text() == "77", "the entry point lost {arguments}");
        take_lock(&bin, &server)?;
    }
    Ok(())
}
