//! Finds the k-th best of any number of scores, exactly, by counting them twice: by the upper half of
//! their bits, and then, within the group that holds the k-th, by the lower half.

use super::{SelectSettings, share_of};
use crate::Result;

const HALF: u32 = 16;

pub(super) struct Cutoff {
    pub candidates: u64,
    pub wanted: u64,
    /// The least and the greatest score that has been admitted.
    pub kept: (f32, f32),
    lowest: bool,
    /// The rank of the last score that is kept, and how many more of that rank are.
    last: u32,
    ties: u64,
}

/// A number that is smaller for a better score. `score` is not NaN.
fn rank(score: f32, lowest: bool) -> u32 {
    let bits = (score + 0.0).to_bits();
    let rising = if bits >> 31 == 1 { !bits } else { bits | 1 << 31 };
    if lowest { rising } else { !rising }
}

/// The group that holds the `wanted`-th item, and how many are wanted from that group.
fn locate(counts: &[u64], mut wanted: u64) -> (u32, u64) {
    let mut group = 0;
    while group + 1 < counts.len() && counts[group] < wanted {
        wanted -= counts[group];
        group += 1;
    }
    (group as u32, wanted)
}

impl Cutoff {
    /// `scan` goes through all scores, the same each time. `None` if there are none.
    pub fn find(
        SelectSettings { top, lowest, .. }: SelectSettings,
        scan: impl Fn(&mut dyn FnMut(f32)) -> Result<()>,
    ) -> Result<Option<Self>> {
        let mut counts = vec![0; 1 << HALF];
        scan(&mut |score| counts[(rank(score, lowest) >> HALF) as usize] += 1)?;
        let candidates @ 1.. = counts.iter().sum() else { return Ok(None) };
        let wanted = share_of(candidates, top);
        let (upper, within) = locate(&counts, wanted);
        counts.fill(0);
        scan(&mut |score| {
            let rank = rank(score, lowest);
            counts[rank as u16 as usize] += u64::from(rank >> HALF == upper);
        })?;
        let (lower, ties) = locate(&counts, within);
        let kept = (f32::INFINITY, f32::NEG_INFINITY);
        Ok(Some(Self { candidates, wanted, kept, lowest, last: upper << HALF | lower, ties }))
    }

    /// Whether the next score, in the order of the scan, is kept.
    pub fn admits(&mut self, score: f32) -> bool {
        let rank = rank(score, self.lowest);
        let admitted = rank < self.last || (rank == self.last && self.ties > 0);
        if admitted {
            self.ties -= u64::from(rank == self.last);
            self.kept = (self.kept.0.min(score), self.kept.1.max(score));
        }
        admitted
    }
}
