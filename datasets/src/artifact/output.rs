//! Writes an artifact so that a crash at any moment leaves the old one, the new one, or a folder
//! that readers refuse and the next run completes.
//!
//! ```text
//! _partial/lock            held while a process works here
//! _partial/plan.json       what the checkpoints belong to
//! _partial/checkpoint-N/   the state to go on from
//! _partial/files/          the new files
//! _partial/ready.json      the new manifest; once it exists, only renames remain
//! _partial/replaced.json   the old manifest, while its files are deleted
//! ```

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::files::{entry_names, hash_file, remove_if_present, sync_folder, sync_tree, write_json};
use super::manifest::{FORMAT_VERSION, MANIFEST, STAGING};
use super::{Artifact, FileEntry, Manifest, Plan, Summary};
use crate::error::InFile;
use crate::{Error, Result};

const READY: &str = "ready.json";
const CHECKPOINT: &str = "checkpoint-";

/// What [`Output::begin`] found.
pub enum Begun {
    /// The plan has been carried out before.
    Done(Artifact),
    /// There is work to do.
    Fresh(Output),
}

/// An artifact in the making. Dropping it leaves nothing behind but a checkpoint, if there is one.
pub struct Output {
    path: PathBuf,
    plan: Plan,
    _lock: File,
}

impl Output {
    /// Claims the folder `path` for `plan`.
    ///
    /// A result of another plan is refused unless `overwrite` is set, and even then stays until its
    /// replacement is complete. Files that tokensift did not write are never touched.
    pub fn begin(path: &Path, plan: Plan, overwrite: bool) -> Result<Begun> {
        if path.exists() && !path.is_dir() {
            return Err(Error::new(path, "is a file, but the output is a folder")
                .help("choose another --out"));
        }
        fs::create_dir_all(path).in_file(path)?;
        let (plan, staging) = (plan.relative_to(path)?, path.join(STAGING));
        if !staging.exists() {
            if let Some(done) =
                finished(path, &plan, overwrite)?.filter(|done| done.manifest.inputs == plan.inputs)
            {
                return Ok(Begun::Done(done));
            }
            if let Some(name) = entry_names(path)?.first().filter(|_| !Artifact::exists(path)) {
                let cause = format!("holds files that tokensift did not write, such as {name:?}");
                return Err(Error::new(path, cause).help("choose a new or empty folder as --out"));
            }
        }
        fs::create_dir_all(&staging).in_file(&staging)?;
        let output = Self { _lock: lock(path, &staging.join("lock"))?, path: path.into(), plan };
        if output.staged(READY).exists() {
            output.publish()?;
        }
        if let Some(mut done) = finished(path, &output.plan, overwrite)? {
            // The inputs are the same, but may have moved.
            done.manifest.inputs.clone_from(&output.plan.inputs);
            write_json(&path.join(MANIFEST), &output.staged("scratch"), &done.manifest)?;
            return Ok(Begun::Done(done));
        }
        output.reset_staging(overwrite)?;
        Ok(Begun::Fresh(output))
    }

    fn staged(&self, name: &str) -> PathBuf {
        self.path.join(STAGING).join(name)
    }

    fn reset_staging(&self, overwrite: bool) -> Result<()> {
        let recorded = fs::read(self.staged("plan.json")).ok();
        let recorded = recorded.and_then(|bytes| serde_json::from_slice::<Plan>(&bytes).ok());
        match recorded {
            Some(earlier) if earlier.fingerprint() == self.plan.fingerprint() => {}
            Some(earlier) if !overwrite && self.checkpoint().is_some() => {
                let cause = format!(
                    "holds the checkpoint of another run: {}",
                    self.plan.changes_from(&earlier)
                );
                return Err(Error::new(&self.path, cause).help("pass --overwrite to discard it"));
            }
            _ => self.remove_checkpoints(u64::MAX)?,
        }
        write_json(&self.staged("plan.json"), &self.staged("scratch"), &self.plan)?;
        remove_if_present(&self.folder())?;
        fs::create_dir(self.folder()).in_file(self.folder())
    }

    /// The empty folder in which to write the artifact's files.
    pub fn folder(&self) -> PathBuf {
        self.staged("files")
    }

    /// The numbers of the checkpoints, rising.
    fn checkpoints(&self) -> Vec<u64> {
        let names = entry_names(&self.path.join(STAGING)).unwrap_or_default();
        let mut numbers: Vec<u64> =
            names.iter().filter_map(|name| name.strip_prefix(CHECKPOINT)?.parse().ok()).collect();
        numbers.sort_unstable();
        numbers
    }

    fn remove_checkpoints(&self, before: u64) -> Result<()> {
        for number in self.checkpoints().into_iter().filter(|&number| number < before) {
            // Renamed first, so that half a checkpoint never bears a checkpoint's name.
            let (path, discarded) =
                (self.staged(&format!("{CHECKPOINT}{number}")), self.staged("discarded"));
            remove_if_present(&discarded)?;
            fs::rename(&path, &discarded).in_file(&path)?;
            remove_if_present(&discarded)?;
        }
        Ok(())
    }

    /// The folder of the latest checkpoint of this plan.
    pub fn checkpoint(&self) -> Option<PathBuf> {
        Some(self.staged(&format!("{CHECKPOINT}{}", self.checkpoints().last()?)))
    }

    /// Has `write` fill a folder, which then replaces the previous checkpoint.
    pub fn save_checkpoint<E: From<Error>>(
        &self,
        write: impl FnOnce(&Path) -> Result<(), E>,
    ) -> Result<(), E> {
        let draft = self.staged("draft");
        remove_if_present(&draft)?;
        fs::create_dir(&draft).in_file(&draft)?;
        write(&draft)?;
        sync_tree(&draft)?;
        let number = self.checkpoints().last().map_or(0, |last| last + 1);
        fs::rename(&draft, self.staged(&format!("{CHECKPOINT}{number}"))).in_file(&draft)?;
        sync_folder(&self.path.join(STAGING));
        Ok(self.remove_checkpoints(number)?)
    }

    /// Makes the files in [`Output::folder`] the artifact.
    pub fn finish(self, summary: Summary) -> Result<Artifact> {
        let describe = |name: String| {
            let path = self.folder().join(&name);
            Ok(FileEntry {
                bytes: fs::metadata(&path).in_file(&path)?.len(),
                blake3: hash_file(&path)?,
                name,
            })
        };
        let files =
            sync_tree(&self.folder())?.into_par_iter().map(describe).collect::<Result<Vec<_>>>()?;
        let ours = if Artifact::exists(&self.path) {
            Manifest::read(&self.path.join(MANIFEST))?.files
        } else {
            Vec::new()
        };
        let foreign = |name: &&String| {
            self.path.join(name).exists() && !ours.iter().any(|file| file.name == **name)
        };
        if let Some(name) = files.iter().map(|file| &file.name).find(foreign) {
            return Err(Error::new(
                self.path.join(name),
                "is in the way, and tokensift did not write it",
            )
            .help("move it away"));
        }
        let Plan { kind, settings, inputs } = self.plan.clone();
        let fingerprint = self.plan.fingerprint();
        let manifest = Manifest {
            kind,
            format_version: FORMAT_VERSION,
            fingerprint,
            settings,
            inputs,
            summary,
            files,
        };
        write_json(&self.staged(READY), &self.staged("scratch"), &manifest)?;
        self.publish()?;
        Ok(Artifact { path: self.path.clone(), manifest })
    }

    /// Swaps the staged files in. Each step can be repeated after a crash.
    fn publish(&self) -> Result<()> {
        let (manifest, replaced) = (self.path.join(MANIFEST), self.staged("replaced.json"));
        if manifest.exists() {
            fs::rename(&manifest, &replaced).in_file(&manifest)?;
        }
        if replaced.exists() {
            for file in Manifest::read(&replaced)?.files {
                let path = self.path.join(&file.name);
                if path.is_file() {
                    fs::remove_file(&path).in_file(&path)?;
                }
                if let Some(folder) = path.parent().filter(|&folder| folder != self.path) {
                    let _ = fs::remove_dir(folder); // Succeeds once it is empty.
                }
            }
            remove_if_present(&replaced)?;
        }
        for file in Manifest::read(&self.staged(READY))?.files {
            let (from, to) = (self.folder().join(&file.name), self.path.join(&file.name));
            if from.exists() {
                fs::create_dir_all(to.parent().unwrap_or(&self.path))
                    .and_then(|()| fs::rename(from, &to))
                    .in_file(&to)?;
            }
        }
        self.remove_checkpoints(u64::MAX)?;
        sync_folder(&self.path);
        fs::rename(self.staged(READY), &manifest).in_file(&manifest)?;
        sync_folder(&self.path);
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if self.checkpoint().is_none() && !self.staged(READY).exists() {
            let _ = fs::remove_dir_all(self.path.join(STAGING));
            let _ = fs::remove_dir(&self.path); // Succeeds only if it is empty.
        }
    }
}

/// The artifact at `path` if it is whole and fulfils `plan`, or an error if it may not be replaced.
fn finished(path: &Path, plan: &Plan, overwrite: bool) -> Result<Option<Artifact>> {
    if !Artifact::exists(path) {
        return Ok(None);
    }
    let artifact = Artifact { path: path.into(), manifest: Manifest::read(&path.join(MANIFEST))? };
    let usable = if artifact.manifest.fingerprint == plan.fingerprint() {
        artifact.check_files()
    } else {
        let cause =
            format!("holds another result: {}", plan.changes_from(&Plan::of(&artifact.manifest)));
        Err(Error::new(path, cause).help("pass --overwrite to replace it, or choose another --out"))
    };
    match usable {
        Ok(()) => Ok(Some(artifact)),
        Err(_) if overwrite => Ok(None),
        Err(error) => Err(error),
    }
}

fn lock(output: &Path, path: &Path) -> Result<File> {
    let file = File::create(path).in_file(path)?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(Error::new(output, "another process is writing here")),
        // Some cluster file systems are mounted without locks; work must go on there.
        Ok(()) | Err(TryLockError::Error(_)) => Ok(file),
    }
}
