//! The rows that a stage works on: a store, a selection, or a share of either.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::UInt64Array;

use crate::artifact::{Artifact, Kind};
use crate::table::{PAGE_BYTES, column, read_part};
use crate::{Error, Result, Store, generator};

/// Tokens that a scan decodes at once.
const SCAN_TOKENS: usize = 1 << 20;

/// One training sequence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// Its `row_id`.
    pub id: u64,
    /// Its `input_ids`.
    pub tokens: Vec<u32>,
}

impl Row {
    /// A row that need not come from a store.
    pub fn new(id: u64, tokens: Vec<u32>) -> Self {
        Self { id, tokens }
    }
}

/// At least one row of a store, in the order of their ids. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Rows {
    artifact: Arc<Artifact>,
    store: Arc<Store>,
    /// Positions in the store, or `None` for all of them.
    listed: Option<Arc<[u64]>>,
    /// Of those, every `step`-th from `first` on.
    first: u64,
    step: u64,
}

impl Rows {
    /// Opens a store or a selection.
    pub fn open(path: &Path) -> Result<Self> {
        let artifact = Artifact::open_as(path, &[Kind::Store, Kind::Selection])?;
        let (store, listed) = if artifact.manifest().kind == Kind::Store {
            (Store::new(artifact.clone())?, None)
        } else {
            let store = Store::behind(&artifact)?;
            let listed = selected_positions(&artifact, &store)?;
            (store, Some(listed.into()))
        };
        Self { artifact: Arc::new(artifact), store: Arc::new(store), listed, first: 0, step: 1 }
            .not_empty()
    }

    fn not_empty(self) -> Result<Self> {
        if self.count() == 0 {
            return Err(Error::new(self.artifact.path(), "has no rows in the part asked for"));
        }
        Ok(self)
    }

    /// The store or selection that was opened.
    pub fn artifact(&self) -> &Artifact {
        &self.artifact
    }

    /// The store that holds the tokens.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The number of rows.
    pub fn count(&self) -> u64 {
        let all = self.listed.as_ref().map_or(self.store.len(), |listed| listed.len() as u64);
        all.saturating_sub(self.first).div_ceil(self.step)
    }

    /// Every `of`-th row from the `index`-th on, so that each part draws on every shard.
    pub fn part(&self, index: u32, of: u32) -> Result<Self> {
        if index >= of {
            return Err(Error::new(
                self.artifact.path(),
                format!("has no part {index} of {of}; parts count from 0"),
            ));
        }
        let (first, step) = (self.first + u64::from(index) * self.step, self.step * u64::from(of));
        Self { first, step, ..self.clone() }.not_empty()
    }

    /// A uniform sample of the share `fraction` of the rows, and at least one.
    pub fn sample(&self, fraction: f64, seed: u64) -> Self {
        let count = self.count() as usize;
        let amount = ((count as f64 * fraction).round() as usize).clamp(1, count);
        if amount == count {
            return self.clone();
        }
        let drawn =
            rand::seq::index::sample(&mut generator(seed, "row sample", &[]), count, amount);
        let mut listed: Vec<u64> = drawn.iter().map(|index| self.position(index as u64)).collect();
        listed.sort_unstable();
        Self { listed: Some(listed.into()), first: 0, step: 1, ..self.clone() }
    }

    /// All rows in order, a few megabytes at a time.
    pub fn scan(&self) -> impl Iterator<Item = Result<Vec<Row>>> + '_ {
        let step = (SCAN_TOKENS / self.store.seq_len()).max(1);
        let range = move |start: u64| start..self.count().min(start + step as u64);
        (0..self.count()).step_by(step).map(move |start| self.read(&[range(start)]))
    }

    fn position(&self, index: u64) -> u64 {
        let index = self.first + index * self.step;
        self.listed.as_ref().map_or(index, |listed| listed[index as usize])
    }

    /// The rows that fill one page of the store.
    pub(crate) fn page_rows(&self) -> u64 {
        (PAGE_BYTES / size_of::<u32>() / self.store.seq_len()).max(1) as u64
    }

    /// The rows in `ranges`, which rise.
    pub(crate) fn read(&self, ranges: &[Range<u64>]) -> Result<Vec<Row>> {
        let positions: Vec<u64> =
            ranges.iter().cloned().flatten().map(|index| self.position(index)).collect();
        self.store.read(&positions)
    }
}

fn selected_positions(selection: &Artifact, store: &Store) -> Result<Vec<u64>> {
    let mut positions = Vec::new();
    for path in selection.parts("") {
        for batch in read_part(&path, &["row_id"], None)? {
            for &id in column::<UInt64Array>(&batch?, "row_id", &path)?.values() {
                positions.push(store.position(id)?);
            }
        }
    }
    if !positions.is_sorted_by(|a, b| a < b) {
        return Err(Error::new(selection.path(), "its row ids do not rise, so it was altered"));
    }
    Ok(positions)
}
