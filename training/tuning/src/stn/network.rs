//! The seam between the tuner and a model with its data.

use rand::RngCore;
use rand_chacha::ChaCha8Rng;
use tokensift_bilevel::Params;
use tokensift_datasets::generator;
use tokensift_kernels::{Dropped, Kernels, Value};
use tokensift_lm::Result;

use super::Hyperparameter;
use super::layers::Layers;

/// What the defaults and the cost of a run depend on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Size {
    /// In a batch.
    pub examples: usize,
    /// In a batch, if it is text.
    pub tokens: usize,
    /// The steps of one pass over the training set.
    pub epoch_steps: u64,
    /// Of the plain network's forward pass on a batch.
    pub flops: f64,
    /// The same with best-response layers.
    pub responsive_flops: f64,
    /// Of the plain network.
    pub parameters: usize,
    /// A peak learning rate that suits it.
    pub lr: f64,
    /// Likewise.
    pub weight_decay: f64,
}

/// How well a network does on a whole set.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Figures {
    /// In nats, for each token or image.
    pub loss: f64,
    /// For images.
    pub accuracy: Option<f64>,
}

/// One batch.
pub struct Pass<'a> {
    pub(super) layers: Layers,
    /// For each example, the value of each hyperparameter. `None` on a validation batch, which is
    /// not regularized.
    pub(super) values: Option<Vec<Vec<f64>>>,
    /// The batch's number among those of its set.
    pub(super) number: u64,
    pub(super) seed: u64,
    /// What a network hands on from one batch to the next.
    pub(super) carried: &'a mut Params,
}

impl Pass<'_> {
    pub(super) fn random(&self, purpose: &str) -> ChaCha8Rng {
        generator(self.seed, purpose, &[self.number])
    }

    /// Dropout at each example's own value of the hyperparameter `which`, or none on validation.
    pub(super) fn drop(
        &self,
        x: Value,
        which: usize,
        bounds: &[usize],
        dropped: Dropped,
    ) -> Result<Value> {
        let Some(values) = &self.values else { return Ok(x) };
        let mut random = generator(self.seed, "masks", &[self.number, which as u64]);
        let rows = values.iter().map(|values| (values[which] as f32, random.next_u64())).collect();
        Ok(Kernels::FUSED.dropout(&x, bounds, rows, dropped)?)
    }
}

/// A model with its data: [`Lstm`](super::Lstm), [`Cnn`](super::Cnn) or [`Transformer`](super::Transformer).
pub trait Network {
    /// Its hyperparameters, with their usual starts.
    fn space(&self) -> Vec<Hyperparameter>;

    /// What it costs.
    fn size(&self) -> Size;

    /// The plain network's first weights.
    fn initial(&self, seed: u64) -> Result<Params>;

    /// The mean loss of a training batch, with any penalty, or of a validation batch.
    fn loss(&mut self, pass: Pass) -> Result<Value>;

    /// How plain `weights` do on the validation set.
    fn validate(&self, weights: &Params) -> Result<Figures>;

    /// How they do on the test set, if there is one.
    fn test(&self, weights: &Params) -> Result<Option<Figures>>;
}
