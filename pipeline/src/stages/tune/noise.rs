//! The label holder's key file, and the noise of a run. All parties can read the output, so no secret
//! goes there.

use std::io::{ErrorKind, Write};

use serde::Deserialize;
use tokensift_datasets::{InFile, in_cache, read_json};
use tokensift_tuning::bambi::NoiseKey;

use crate::stages::prelude::*;

const RUN: &str = "noise-salt";
/// Where an unfinished output of release 5588132 has its key.
const RELEASED_KEY: &str = "noise";
const GENERATOR: &str = "the operating system's generator";

/// What the journal holds of a run's noise. Neither is a secret.
#[derive(Serialize, Deserialize)]
struct Run {
    salt: NoiseKey,
    /// Tells whether a resumed run has the same key.
    digest: String,
}

pub(super) struct KeyFile {
    path: PathBuf,
    pub secret: NoiseKey,
}

/// Writes a new secret that only this user can read, unless another process is quicker.
fn create(path: &Path) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    std::fs::create_dir_all(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(draft, "{}", json!(NoiseKey::secret()?))?;
    draft.as_file().sync_all()?;
    match draft.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => Ok(()),
    }
}

/// `path` from the root, with the links in as much of it as exists followed.
fn resolved(path: &Path) -> Result<PathBuf> {
    let whole = std::path::absolute(path).in_file(path)?;
    let through =
        |start: &Path| Some(start.canonicalize().ok()?.join(whole.strip_prefix(start).ok()?));
    Ok(whole.ancestors().find_map(through).unwrap_or(whole.clone()).components().collect())
}

impl KeyFile {
    /// Reads the file `given`, or else the user's own. One that is missing is made.
    pub fn open(given: Option<&Path>, out: &Path) -> Result<Self> {
        let path = given.map(PathBuf::from).or_else(|| in_cache("bambi.key"));
        let path = resolved(&path.context("there is no home folder\nhelp: pass [`key_file`]")?)?;
        let help = "pass a [`key_file`] that only the holder of the labels can read";
        if path.starts_with(resolved(out)?) {
            bail!(Error::new(path, "lies in the output, which all parties share").help(help));
        }
        if !path.exists() {
            create(&path).in_file(&path).map_err(|error| error.help(help))?;
        }
        let help = "a key file is a JSON array of 32 bytes, and a missing one is made";
        Ok(Self { secret: read_json(&path).map_err(|error| error.help(help))?, path })
    }

    /// The key of the run in `output`, whose settings and inputs are `context`. Its salt is on disk before
    /// any gradient is released, since a resumed run with other noise would spend the budget again.
    pub fn key_of(&self, output: &Output, context: &str) -> tokensift_lm::Result<NoiseKey> {
        let journal = output.journal();
        let derive =
            |salt: &NoiseKey| self.secret.derive(&format!("noise {} {context}", json!(salt)));
        let Some(Run { salt, digest }) = journal.load(RUN)? else {
            let salt = NoiseKey::secret().in_file(GENERATOR)?;
            let key = derive(&salt);
            journal.save(RUN, &Run { salt, digest: key.digest(RUN) }, &[])?;
            return Ok(key);
        };
        let key = derive(&salt);
        if key.digest(RUN) != digest {
            let help = "pass that [`key_file`], or delete the output to spend the budget again";
            let cause = "is not the key that the unfinished run began with";
            return Err(Error::new(&self.path, cause).help(help).into());
        }
        Ok(key)
    }
}

/// The key of a run that an earlier release began, which must end with the same noise.
pub(super) fn released_key(output: &Output) -> tokensift_lm::Result<Option<NoiseKey>> {
    Ok(output.journal().load(RELEASED_KEY)?)
}
