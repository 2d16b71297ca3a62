//! The folder for what can be computed or downloaded again.

use std::env::var_os;
use std::path::PathBuf;

/// `name` inside `$TOKENSIFT_CACHE`, `$XDG_CACHE_HOME/tokensift` or `~/.cache/tokensift`.
pub fn folder(name: &str) -> Option<PathBuf> {
    let own = var_os("TOKENSIFT_CACHE").filter(|path| !path.is_empty()).map(PathBuf::from);
    Some(own.or_else(|| Some(users_cache()?.join("tokensift")))?.join(name))
}

pub(crate) fn users_cache() -> Option<PathBuf> {
    let named = var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    named.or_else(|| Some(std::env::home_dir()?.join(".cache")))
}
