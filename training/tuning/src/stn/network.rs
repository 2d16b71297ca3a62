//! The interface between the tuner and a model with its data.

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
    /// The examples in a batch.
    pub examples: usize,
    /// The tokens in a batch, or 0 for images.
    pub tokens: usize,
    /// The steps of one epoch.
    pub epoch_steps: u64,
    /// The FLOPs of the plain network's forward pass on a batch.
    pub flops: f64,
    /// The same with best-response layers.
    pub responsive_flops: f64,
    /// What the response of a transformer's output layer adds to that.
    pub table_flops: f64,
    /// The parameters of the plain network.
    pub parameters: usize,
    /// A peak learning rate that suits it.
    pub lr: f64,
    /// A weight decay that suits it.
    pub weight_decay: f64,
}

/// A network's metrics on a whole split.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Figures {
    /// In nats, for each token or image.
    pub loss: f64,
    /// The top-1 accuracy, for images.
    pub accuracy: Option<f64>,
}

/// The context of one batch's forward pass.
pub struct ForwardPass<'a> {
    pub(super) layers: Layers,
    /// For each example, the value of each hyperparameter. `None` on a validation batch, which is
    /// not regularized.
    pub(super) values: Option<Vec<Vec<f64>>>,
    /// The batch's number among those of its set.
    pub(super) number: u64,
    pub(super) seed: u64,
    /// The recurrent state, which is carried from one batch to the next.
    pub(super) carried: &'a mut Params,
}

impl<'a> ForwardPass<'a> {
    /// For evaluating plain `weights`, without regularization.
    pub(super) fn plain(weights: &Params, carried: &'a mut Params) -> Self {
        Self { layers: Layers::plain(weights), values: None, number: 0, seed: 0, carried }
    }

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
    /// Its hyperparameters, with their default initial values.
    fn space(&self) -> Vec<Hyperparameter>;

    /// What it costs.
    fn size(&self) -> Size;

    /// The plain network's initial weights.
    fn initial(&self, seed: u64) -> Result<Params>;

    /// The mean loss of a training batch, with any penalty, or of a validation batch.
    fn loss(&mut self, pass: ForwardPass) -> Result<Value>;

    /// The metrics of plain `weights` on the validation set.
    fn validate(&self, weights: &Params) -> Result<Figures>;

    /// The same on the test set, if there is one.
    fn test(&self, weights: &Params) -> Result<Option<Figures>>;
}
