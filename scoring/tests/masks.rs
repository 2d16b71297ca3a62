//! Which tokens the masks keep.

use candle_core::{Device, Tensor};
use tokensift_datasets::Row;
use tokensift_lm::{Batch, Config, Model, TokenMask};
use tokensift_scoring::{Keep, RandomMask, Rho1, Scope};

fn batch(lengths: &[u32]) -> Batch {
    Batch::new(
        &lengths.iter().map(|&length| Row::new(0, (0..length).collect())).collect::<Vec<_>>(),
    )
}

fn tensor(values: &[f64]) -> Tensor {
    Tensor::new(values, &Device::Cpu).unwrap()
}

fn marked(kept: &Tensor) -> Vec<usize> {
    let kept = kept.to_vec1::<f32>().unwrap();
    (0..kept.len()).filter(|&token| kept[token] != 0.0).collect()
}

#[test]
fn the_top_share_skips_first_tokens_and_breaks_ties_by_position() {
    let scores = [99.0, 5.0, 7.0, 5.0, 5.0, 99.0, 99.0, 1.0, 2.0];
    let top = |fraction, scope| {
        marked(&Keep { fraction, scope }.top(&batch(&[5, 1, 3]), &tensor(&scores)).unwrap())
    };
    assert_eq!(top(0.5, Scope::Batch), [1, 2, 3]);
    assert_eq!(top(0.5, Scope::Row), [1, 2, 8]);
    assert_eq!(top(1.0, Scope::Batch), [1, 2, 3, 4, 7, 8]);
    assert_eq!(top(1e-9, Scope::Batch), [2]);
}

#[test]
fn a_random_mask_keeps_an_exact_share_that_changes_with_step_and_seed() {
    let keep = Keep { fraction: 0.6, scope: Scope::Batch };
    let draw = |seed, step| {
        marked(
            &RandomMask::new(keep, seed)
                .keep(step, &batch(&[51, 51]), &tensor(&[0.0; 102]))
                .unwrap(),
        )
    };
    assert_eq!(draw(0, 0).len(), 60);
    assert_eq!(draw(0, 0), draw(0, 0));
    assert!(draw(0, 0) != draw(0, 1) && draw(0, 0) != draw(1, 0));
}

#[test]
fn rho1_keeps_what_the_reference_predicts_better() {
    let reference = Model::new(Config::preset("nano", 20, 0, 8).unwrap(), 0, &Device::Cpu).unwrap();
    let mut losses = reference.token_losses(&batch(&[6, 6])).unwrap();
    for (token, excess) in [(2, 0.01), (9, 0.01), (4, -1.0)] {
        losses[token] += excess;
    }
    let mut mask = Rho1::with_reference(Keep { fraction: 0.2, scope: Scope::Batch }, reference);
    assert_eq!(marked(&mask.keep(0, &batch(&[6, 6]), &tensor(&losses)).unwrap()), [2, 9]);
}
