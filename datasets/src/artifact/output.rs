//! Writes an artifact so that a crash at any moment leaves the old one, the new one, or a folder
//! that readers refuse and the next run completes.

use std::fs;
use std::path::{Path, PathBuf};

use super::files::{describe, entry_names, remove_if_present, sync_folder, sync_tree, write_json};
use super::hashes::remember;
use super::manifest::{FORMAT_VERSION, MANIFEST, STAGING};
use super::staging::{FILES, READY, REPLACED, SCRATCH, Staging};
use super::{Artifact, Journal, Manifest, Plan, Summary};
use crate::error::InFile;
use crate::{Error, Result};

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
    staging: Staging,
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
        let (plan, names) = (plan.relative_to(path)?, entry_names(path)?);
        let has = |name: &str| names.iter().any(|found| found == name);
        let stranger = names.first().filter(|_| !has(STAGING) && !has(MANIFEST)).cloned();
        if let Some(name) = stranger.or_else(|| Staging::foreign_entry(path)) {
            let cause = format!("holds files that tokensift did not write, such as {name:?}");
            return Err(Error::new(path, cause).help("choose a new or empty folder as --out"));
        }
        if !has(STAGING)
            && let Some(done) = finished(path, &plan, overwrite)?
            && done.manifest.inputs == plan.inputs
        {
            return Ok(Begun::Done(done));
        }
        let output = Self { staging: Staging::claim(path)?, path: path.into(), plan };
        if output.staging.path(READY).exists() {
            output.publish()?;
        }
        if let Some(mut done) = finished(path, &output.plan, overwrite)? {
            // The inputs are the same, but may have moved.
            done.manifest.inputs.clone_from(&output.plan.inputs);
            write_json(&path.join(MANIFEST), &output.staging.path(SCRATCH), &done.manifest)?;
            return Ok(Begun::Done(done));
        }
        output.staging.prepare(&output.plan, overwrite)?;
        Ok(Begun::Fresh(output))
    }

    /// The folder in which to write the artifact's files. It is empty unless the journal is not.
    pub fn folder(&self) -> PathBuf {
        self.staging.path(FILES)
    }

    /// How far earlier attempts at this plan came with the files in [`Output::folder`].
    pub fn journal(&self) -> Journal {
        self.staging.journal()
    }

    /// The folder of the latest checkpoint of this plan.
    pub fn checkpoint(&self) -> Option<PathBuf> {
        self.staging.checkpoint()
    }

    /// Has `write` fill a folder, which then replaces the previous checkpoint.
    pub fn save_checkpoint<E: From<Error>>(
        &self,
        write: impl FnOnce(&Path) -> Result<(), E>,
    ) -> Result<(), E> {
        self.staging.save_checkpoint(write)
    }

    /// Makes the files in [`Output::folder`] the artifact.
    pub fn finish(self, summary: Summary) -> Result<Artifact> {
        let files = describe(&self.folder(), sync_tree(&self.folder())?)?;
        let ours = if Artifact::exists(&self.path) {
            Manifest::read(&self.path.join(MANIFEST))?.files
        } else {
            Vec::new()
        };
        let ours: std::collections::HashSet<_> = ours.iter().map(|file| &file.name).collect();
        let foreign = |name: &&String| !ours.contains(name) && self.path.join(name).exists();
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
        write_json(&self.staging.path(READY), &self.staging.path(SCRATCH), &manifest)?;
        sync_folder(&self.path.join(STAGING));
        self.publish()?;
        let paths: Vec<_> = manifest.files.iter().map(|file| self.path.join(&file.name)).collect();
        remember(&paths, manifest.files.iter().map(|file| file.blake3.as_str()));
        Ok(Artifact { path: self.path.clone(), manifest })
    }

    /// Swaps the staged files in. Each step can be repeated after a crash.
    fn publish(&self) -> Result<()> {
        let (manifest, replaced) = (self.path.join(MANIFEST), self.staging.path(REPLACED));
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
        for file in Manifest::read(&self.staging.path(READY))?.files {
            let (from, to) = (self.folder().join(&file.name), self.path.join(&file.name));
            if from.exists() {
                fs::create_dir_all(to.parent().unwrap_or(&self.path))
                    .and_then(|()| fs::rename(from, &to))
                    .in_file(&to)?;
            }
        }
        self.staging.forget_progress()?;
        sync_folder(&self.path);
        fs::rename(self.staging.path(READY), &manifest).in_file(&manifest)?;
        sync_folder(&self.path);
        Ok(())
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
