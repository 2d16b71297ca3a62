//! The file operations behind artifacts.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Component, Path, PathBuf};

use rayon::prelude::*;
use serde::Serialize;

use crate::Result;
use crate::error::InFile;

pub(super) fn hash_file(path: &Path) -> Result<String> {
    let mut hasher = blake3::Hasher::new();
    hasher.update_reader(File::open(path).in_file(path)?).in_file(path)?;
    Ok(hasher.finalize().to_string())
}

pub(super) fn hash_json(value: &serde_json::Value) -> String {
    let mut value = value.clone();
    value.sort_all_objects();
    blake3::hash(value.to_string().as_bytes()).to_string()
}

/// One fingerprint for the contents of `paths`, whatever their names.
pub fn hash_files(paths: &[PathBuf]) -> Result<String> {
    let hashes = paths.par_iter().map(|path| hash_file(path)).collect::<Result<Vec<_>>>()?;
    Ok(hash_json(&hashes.into()))
}

/// Writes under another name, syncs and renames, so that no reader sees half a file.
pub(super) fn write_json(path: &Path, scratch: &Path, value: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(value).in_file(path)? + "\n";
    let mut file = File::create(scratch).in_file(scratch)?;
    file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).in_file(scratch)?;
    fs::rename(scratch, path).in_file(path)
}

pub(super) fn entry_names(folder: &Path) -> Result<Vec<String>> {
    let entries = fs::read_dir(folder).in_file(folder)?;
    let names =
        entries.map(|entry| Ok(entry.in_file(folder)?.file_name().to_string_lossy().into()));
    let mut names = names.collect::<Result<Vec<String>>>()?;
    names.sort();
    Ok(names)
}

/// Flushes every file below `folder` to disk, and returns their names with `/` between folders.
pub(super) fn sync_tree(folder: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for name in entry_names(folder)? {
        let path = folder.join(&name);
        if path.is_dir() {
            names.extend(sync_tree(&path)?.into_iter().map(|inner| format!("{name}/{inner}")));
        } else {
            File::options()
                .write(true)
                .open(&path)
                .and_then(|file| file.sync_all())
                .in_file(&path)?;
            names.push(name);
        }
    }
    sync_folder(folder);
    Ok(names)
}

/// Makes renames in `folder` durable, where the file system can.
pub(super) fn sync_folder(folder: &Path) {
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
}

pub(super) fn remove_if_present(path: &Path) -> Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.in_file(path),
    }
}

/// The way from the folder `base` to `target`. Both exist.
pub(super) fn relative_path(base: &Path, target: &Path) -> Result<PathBuf> {
    let (base, target) =
        (base.canonicalize().in_file(base)?, target.canonicalize().in_file(target)?);
    let shared = base.components().zip(target.components()).take_while(|(a, b)| a == b).count();
    let up = base.components().skip(shared).map(|_| Component::ParentDir);
    Ok(up.chain(target.components().skip(shared)).collect())
}
