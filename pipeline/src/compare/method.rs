//! What is compared: a way to pick rows, a way to pick tokens, or one after the other.

use std::str::FromStr;

const MASKS: [&str; 2] = ["blade", "rho1"];
pub(super) const PICKERS: [&str; 5] = ["bliss", "dsir", "mates", "perplexity", "domains"];

#[derive(Clone, Debug)]
pub(super) struct Method {
    /// As it was written, such as `bliss+blade`.
    pub name: String,
    /// One of [`PICKERS`], or the name of some given scores.
    pub rows: Option<String>,
    pub mask: Option<String>,
}

impl FromStr for Method {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let (rows, mask) = match name.trim().split_once('+') {
            Some((rows, mask)) if MASKS.contains(&mask) => (Some(rows), Some(mask)),
            Some(_) => return Err("only blade or rho1 can follow a +"),
            None if MASKS.contains(&name.trim()) => (None, Some(name.trim())),
            None => (Some(name.trim()), None),
        };
        Ok(Self {
            name: name.trim().into(),
            rows: rows.map(Into::into),
            mask: mask.map(Into::into),
        })
    }
}

/// Whether `name` is free for a user's own scores.
pub(super) fn is_free(name: &str) -> bool {
    !PICKERS.contains(&name) && !MASKS.contains(&name) && !name.starts_with("random")
}
