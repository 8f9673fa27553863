//! Making sure, before a rewrite makes a file, that the folder is there and ours, and that no new file
//! replaces one with data.
//!
//! The worker does this after its earlier jobs, such as removing the files of a failed rewrite, whose
//! names are about to be used again. The base is written by another thread, which therefore waits for it.

use std::io;
use std::sync::{Arc, OnceLock};

use super::{Files, Log};
use crate::aof::folder::Folder;
use crate::aof::manifest::Manifest;
use crate::disk::Lock;
use crate::snapshot::{FileSink, Sink};

/// What the worker has found and done.
pub(super) struct Prepared {
    lock: Arc<Lock>,
    files: Files,
    /// Files were found lost only now.
    is_newly_lost: bool,
    outcome: io::Result<()>,
}

/// What the threads that make a rewrite's files need to know of its preparation.
#[derive(Clone, Default)]
pub(super) struct Readiness(Arc<OnceLock<(Files, bool)>>);

impl Readiness {
    /// Waits for the preparation, and tells whether the earlier files are lost.
    pub(super) fn are_files_lost(&self) -> bool {
        self.0.wait().0 == Files::Lost
    }

    /// Waits for the preparation, and fails if that has.
    pub(super) fn wait(&self) -> io::Result<()> {
        let &(_, is_ready) = self.0.wait();
        if is_ready { Ok(()) } else { Err(io::Error::other("the AOF's folder is not ready")) }
    }
}

/// Takes the base of a rewrite. It makes no file until the folder is ready.
pub struct BaseSink {
    pub(super) file: FileSink,
    pub(super) readiness: Readiness,
}

impl Sink for BaseSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.readiness.wait()?;
        self.file.write(bytes)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.readiness.wait()?;
        self.file.sync()
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.readiness.wait()?;
        Box::new(self.file).finish()
    }
}

fn prepare(
    folder: &Folder,
    manifest: &Manifest,
    files: &mut Files,
    lock: &mut Arc<Lock>,
) -> io::Result<()> {
    if !lock.is_in_force() {
        *lock = Arc::new(folder.claim()?);
    }
    match files {
        Files::Known => {}
        // What has their names now may be somebody's backup.
        Files::Lost => folder.set_unlisted_aside(&Manifest::default())?,
        Files::Unexamined => {
            folder.set_unlisted_aside(manifest)?;
            *files = Files::Known;
        }
    }
    Ok(())
}

impl Log {
    pub(super) fn start_preparation(&mut self) -> io::Result<Readiness> {
        self.check = None;
        let (folder, manifest) = (self.folder.clone(), self.manifest.clone());
        let (expected, known, mut lock) = (self.expected(), self.files, Arc::clone(&self.lock));
        let readiness = Readiness::default();
        let shared = Arc::clone(&readiness.0);
        self.preparation = Some(self.worker.run(move || {
            let is_newly_lost = expected.is_some_and(|expected| expected.has_lost_data());
            let mut files = if is_newly_lost { Files::Lost } else { known };
            let outcome = prepare(&folder, &manifest, &mut files, &mut lock);
            shared.get_or_init(|| (files, outcome.is_ok()));
            Prepared { lock, files, is_newly_lost, outcome }
        })?);
        Ok(readiness)
    }

    pub(super) fn is_preparing(&self) -> bool {
        self.preparation.as_ref().is_some_and(|preparation| !preparation.is_done())
    }

    /// Waits for the preparation, unless it has been collected, and acts on it.
    pub(super) fn collect_preparation(&mut self) {
        let Some(preparation) = self.preparation.take() else { return };
        let Prepared { lock, files, is_newly_lost, outcome } = preparation.wait();
        (self.lock, self.files) = (lock, files);
        if is_newly_lost {
            self.warn_of_lost_files();
            self.continuous = false;
        }
        if let Err(error) = outcome {
            self.fail_rewrite(error);
        }
    }
}
