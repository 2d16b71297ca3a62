//! Marks the highest scores of each group.

use candle_core::{DType, Result, Tensor, bail};

use crate::Kernels;
use crate::device::launch::{Launch, can_launch, uploaded};
use crate::kernel::Form;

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
        let none = Tensor::zeros(len, DType::F32, scores.device())?;
        let scores = scores.to_dtype(DType::F64)?;
        let kept = match self.form([&none]) {
            _ if groups.is_empty() => none,
            Form::Device if can_launch(&none) => launch(&scores, groups, none)?,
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

/// Sets the ones in `kept`.
fn launch(scores: &Tensor, groups: &[Group], kept: Tensor) -> Result<Tensor> {
    let mut bounds = vec![0];
    let mut places = Vec::new();
    for group in groups {
        places.extend(&group.places);
        bounds.push(places.len() as u32);
    }
    let counts = Vec::from_iter(groups.iter().map(|group| group.count as u32));
    let upload = |words: &[u32]| uploaded(words, scores.device());
    let launch = Launch::new("top_k", groups.len())?
        .reads([scores, &upload(&bounds)?, &upload(&places)?, &upload(&counts)?].map(Some))?;
    // SAFETY: `Kernels::top_k` has checked that each place has a score, and so an entry of `kept`.
    unsafe { launch.writes([&kept])?.run() }.map(|()| kept)
}
