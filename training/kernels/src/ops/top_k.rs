//! Marks the highest scores of each group.

use candle_core::{DType, Result, Tensor, bail};

use crate::Kernels;
use crate::kernel::Form;

/// Thresholds that one round of the search tries.
const WAYS: usize = 16;
/// 16¹⁴ is past the resolution of f64.
const ROUNDS: usize = 14;

/// Entries among which some are kept.
#[derive(Clone, Debug)]
pub struct Group {
    /// Their places, rising.
    pub places: Vec<u32>,
    /// How many are kept: at least one, and at most all.
    pub count: usize,
}

impl Kernels {
    /// 1 for the highest `scores` of each group, and 0 for all others, in f32. Of equal scores the
    /// earlier wins. If any score is not finite, every entry is NaN, and so is a loss that they weigh.
    pub fn top_k(self, scores: &Tensor, groups: &[Group]) -> Result<Tensor> {
        let len = scores.dims1()?;
        let fits = |Group { places, count }: &Group| {
            (1..=places.len()).contains(count) && places.iter().all(|&place| (place as usize) < len)
        };
        if !groups.iter().all(fits) {
            bail!("a group must lie within the {len} scores, and keep from one to all of its own");
        }
        let (form, scores) =
            (self.form([&scores.to_dtype(DType::F32)?]), scores.to_dtype(DType::F64)?);
        let kept = match form {
            Form::Device if !groups.is_empty() => search(&scores, groups)?,
            _ if groups.is_empty() => Tensor::zeros(len, DType::F32, scores.device())?,
            _ => Tensor::new(partition(&scores.to_vec1()?, groups), scores.device())?,
        };
        kept.broadcast_add(&(scores * 0.0)?.sum_all()?.to_dtype(DType::F32)?)
    }
}

fn partition(scores: &[f64], groups: &[Group]) -> Vec<f32> {
    let (mut kept, score) = (vec![0.0; scores.len()], |place: u32| scores[place as usize] + 0.0);
    for Group { mut places, count } in groups.iter().cloned() {
        places.select_nth_unstable_by(count - 1, |&a, &b| {
            score(b).total_cmp(&score(a)).then(a.cmp(&b))
        });
        places[..count].iter().for_each(|&place| kept[place as usize] = 1.0);
    }
    kept
}

/// candle sorts only what fits a GPU's shared memory. So this searches for a threshold, and then
/// among the scores that are equal to it for a place.
fn search(scores: &Tensor, groups: &[Group]) -> Result<Tensor> {
    let (len, device) = (scores.dims1()?, scores.device());
    let shape = (groups.len(), groups.iter().map(|group| group.places.len()).max().unwrap_or(0));
    // Each group is a line. What fills it up points past the end, and so do entries in no group.
    let (mut gather, mut scatter) =
        (vec![len as u32; shape.0 * shape.1], vec![(shape.0 * shape.1) as u32; len]);
    for (line, group) in groups.iter().enumerate() {
        for (slot, &place) in (line * shape.1..).zip(&group.places) {
            (gather[slot], scatter[place as usize]) = (place, slot as u32);
        }
    }
    let pick = |values: &Tensor, filler: f64, places: Vec<u32>| {
        let values = Tensor::cat(&[&values.flatten_all()?, &Tensor::new(&[filler], device)?], 0)?;
        values.index_select(&Tensor::new(places, device)?, 0)
    };
    let lines = pick(scores, f64::NEG_INFINITY, gather)?.reshape(shape)?;
    let counts =
        Tensor::from_iter(groups.iter().map(|group| group.count as f32), device)?.unsqueeze(1)?;
    let top = scores.max_keepdim(0)?;
    let bounds = [scores.min_keepdim(0)?, ((top.abs()? + &top)? + 1.0)?];
    let [low, high] = narrow_down(&lines, &counts, bounds, ROUNDS)?;

    let all = |value: f64| Tensor::new(value, device)?.broadcast_as(shape);
    let earliness = Tensor::arange(0.0, shape.1 as f64, device)?.neg()?.broadcast_as(shape)?;
    let tied = lines.broadcast_ge(&low)?.where_cond(&earliness, &all(f64::NEG_INFINITY)?)?;
    let ranks = lines.broadcast_ge(&high)?.where_cond(&all(f64::INFINITY)?, &tied)?;
    let bounds = [Tensor::new(&[-(shape.1 as f64)], device)?, Tensor::new(&[1f64], device)?];
    let [low, _] = narrow_down(&ranks, &counts, bounds, (shape.1 + 1).ilog(WAYS) as usize + 1)?;
    pick(&ranks.broadcast_ge(&low)?.to_dtype(DType::F64)?, 0.0, scatter)?.to_dtype(DType::F32)
}

/// Closes in on each line's `counts`-th highest value: that many reach `low`, and fewer `high`.
fn narrow_down(
    lines: &Tensor,
    counts: &Tensor,
    [mut low, mut high]: [Tensor; 2],
    rounds: usize,
) -> Result<[Tensor; 2]> {
    let shape = (lines.dim(0)?, WAYS);
    let shares = (Tensor::arange(0.0, WAYS as f64, lines.device())? / WAYS as f64)?;
    for _ in 0..rounds {
        let (lows, highs) = (low.broadcast_as(shape)?, high.broadcast_as(shape)?);
        let tries = (&lows + (&highs - &lows)?.broadcast_mul(&shares)?)?; // [lines, WAYS]
        let reaching = lines.unsqueeze(1)?.broadcast_ge(&tries.unsqueeze(2)?)?;
        let enough = reaching.to_dtype(DType::F32)?.sum(2)?.broadcast_ge(counts)?;
        low = enough.where_cond(&tries, &lows)?.max_keepdim(1)?;
        high = enough.where_cond(&highs, &tries)?.min_keepdim(1)?;
    }
    Ok([low, high])
}
