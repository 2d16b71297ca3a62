//! Finds the input files behind files, folders and globs.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::artifact::Artifact;
use crate::error::InFile;
use crate::{Error, Result};

/// One input file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Shard {
    /// Where it is.
    pub path: PathBuf,
    /// Its path below the folder that all inputs share. This is a row's `source`.
    pub source: String,
    /// Its size.
    pub bytes: u64,
}

/// The files that some inputs stand for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ShardList {
    /// In the order of the inputs, and within a folder or glob by name.
    pub shards: Vec<Shard>,
    /// What the given folders hold besides shards: artifacts, and files with other names.
    pub passed_over: Vec<PathBuf>,
}

impl ShardList {
    /// Expands `inputs`. Each must yield a file, and no file may come twice.
    pub fn find(inputs: &[PathBuf]) -> Result<Self> {
        let mut list = Self::default();
        for input in inputs {
            let before = list.shards.len();
            for path in matches(input)? {
                list.add(&path)?;
            }
            if list.shards.len() == before {
                let help = "shards end in .jsonl, .json, .ndjson or .parquet, perhaps with .gz or .zst; name other files one by one";
                return Err(Error::new(input, "holds no shards").help(help));
            }
        }
        list.name_sources()?;
        Ok(list)
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        let metadata = fs::metadata(path).in_file(path)?;
        if metadata.is_file() {
            self.shards.push(Shard {
                path: path.into(),
                source: String::new(),
                bytes: metadata.len(),
            });
            return Ok(());
        }
        if !metadata.is_dir() {
            return Err(Error::new(
                path,
                "is not a regular file, and inputs are read twice: to fingerprint and to tokenize",
            ));
        }
        let entries =
            fs::read_dir(path).in_file(path)?.map(|entry| Ok(entry.in_file(path)?.path()));
        let mut entries = entries.collect::<Result<Vec<_>>>()?;
        entries.sort();
        for entry in entries {
            let name = entry.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
            // A store in the folder, perhaps this very command's output, is no input.
            let wanted =
                if entry.is_dir() { !Artifact::exists(&entry) } else { has_shard_ending(&name) };
            if wanted && !name.starts_with(['.', '_']) {
                self.add(&entry)?;
            } else if !name.starts_with('.') {
                self.passed_over.push(entry);
            }
        }
        Ok(())
    }

    fn name_sources(&mut self) -> Result<()> {
        let (mut seen, mut full) = (HashSet::new(), Vec::new());
        for Shard { path, .. } in &self.shards {
            // The file itself is not resolved: in a Hub cache it links to a blob named by a hash.
            let absolute = std::path::absolute(path).in_file(path)?;
            let folder = absolute.parent().unwrap_or(&absolute).canonicalize().in_file(path)?;
            full.push(folder.join(path.file_name().unwrap_or_default()));
            if !seen.insert(full.last().cloned()) {
                return Err(Error::new(path, "is among the inputs twice"));
            }
        }
        let Some(first) = full.first() else { return Ok(()) };
        let shared = first
            .ancestors()
            .skip(1)
            .find(|folder| full.iter().all(|path| path.starts_with(folder)));
        let depth = shared.map_or(0, |folder| folder.components().count());
        for (shard, path) in self.shards.iter_mut().zip(&full) {
            let names: Vec<_> =
                path.iter().skip(depth).map(|name| name.to_string_lossy()).collect();
            shard.source = names.join("/");
        }
        Ok(())
    }
}

fn matches(input: &Path) -> Result<Vec<PathBuf>> {
    let pattern = input.to_string_lossy();
    if input.exists() || !pattern.contains(['*', '?', '[']) {
        return Ok(vec![input.into()]);
    }
    let options =
        glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let found = glob::glob_with(&pattern, options).in_file(input)?;
    let found = found.collect::<Result<Vec<_>, _>>().in_file(input)?;
    if found.is_empty() {
        Err(Error::new(input, "no file matches this pattern"))
    } else {
        Ok(found)
    }
}

fn has_shard_ending(name: &str) -> bool {
    let name = [".gz", ".zst", ".zstd"]
        .iter()
        .find_map(|ending| name.strip_suffix(ending))
        .unwrap_or(name);
    [".jsonl", ".json", ".ndjson", ".parquet"].iter().any(|ending| name.ends_with(ending))
}
