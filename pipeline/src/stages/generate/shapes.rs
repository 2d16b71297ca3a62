//! Made-up images: a disc, a ring, a cross or a bar, somewhere in noise.

use std::path::Path;

use anyhow::{Context, Result};
use rand::Rng;
use serde_json::json;
use tokensift_datasets::artifact::Summary;
use tokensift_datasets::{Images, generator};

/// Rises whenever the images change, so that an older folder is made anew.
pub(super) const VERSION: u32 = 1;
const SIDE: usize = 16;
const SETS: [(&str, usize); 2] = [("train", 3000), ("test", 1000)];

fn draw(shape: u8, random: &mut impl Rng) -> Vec<u8> {
    let [row, column] = [(); 2].map(|()| random.random_range(6.0..SIDE as f32 - 7.0));
    let radius: f32 = random.random_range(3.5..5.5);
    let pixel = |place: usize| {
        let (down, across) = ((place / SIDE) as f32 - row, (place % SIDE) as f32 - column);
        let is_inside = match shape {
            0 => true,
            1 => down.hypot(across) > radius - 1.5,
            2 => down.abs().min(across.abs()) < 1.0,
            _ => (down - across).abs() < 2.0,
        };
        let ink = if is_inside && down.hypot(across) < radius { 85 } else { 0 };
        ink + random.random_range(0..=170)
    };
    (0..SIDE * SIDE).map(pixel).collect()
}

pub(super) fn write(folder: &Path, seed: u64) -> Result<Summary> {
    let random = &mut generator(seed, "shapes", &[]);
    for (name, count) in SETS {
        let labels: Vec<u8> = (0..count).map(|_| random.random_range(0..4)).collect();
        let pixels = labels.iter().flat_map(|&shape| draw(shape, random)).collect();
        Images::new([SIDE, SIDE, 1], pixels, labels)
            .context("no images")?
            .write_idx(folder, name)?;
    }
    Ok(Summary::new(json!({"images": SETS.iter().map(|set| set.1).sum::<usize>()})))
}
