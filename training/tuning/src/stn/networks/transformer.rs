//! Our own GPT-NeoX and Llama, with their four dropouts. The linear layers of the blocks respond, and
//! with `all_layers` so do the embedding and the output layer.

use rand::RngCore;
use tokensift_bilevel::Params;
use tokensift_datasets::{Row, Rows, Sampler};
use tokensift_kernels::Value;
use tokensift_lm::{Batch, Config, Dropout, Model, Result, evaluate};

use super::Splits;
use crate::stn::layers::{EMBEDDING, HEAD};
use crate::stn::network::ForwardPass;
use crate::stn::{Figures, Hyperparameter, Network, Size};

/// The most validation rows that a periodic evaluation takes.
const EVAL_ROWS: f64 = 1024.0;

/// A language model on the rows of stores. A batch is not split into micro-batches, so it must fit
/// in memory.
pub struct Transformer {
    start: Model,
    rows: Splits<Rows>,
    /// Of the training rows and of the validation rows.
    samplers: [Sampler; 2],
    size: Size,
}

impl Transformer {
    /// Every run starts from `start`, with batches of `examples` rows in an order that `seed` decides.
    pub fn new(start: Model, mut rows: Splits<Rows>, examples: usize, seed: u64) -> Self {
        let samplers =
            [(&rows.training, "training after 0 steps"), (&rows.validation, "validation")];
        let samplers = samplers.map(|(rows, purpose)| Sampler::new(rows, seed, purpose));
        rows.validation = rows.validation.sample(EVAL_ROWS / rows.validation.count() as f64, 0);
        let length = rows.training.store().mean_length();
        let size = Self::size_of(start.config(), rows.training.count(), length, examples);
        Self { start, rows, samplers, size }
    }

    /// The [`Network::size`] that it has on `rows` training rows of `length` tokens.
    pub fn size_of(config: &Config, rows: u64, length: f64, examples: usize) -> Size {
        let flops = config.flops(length).forward * examples as f64;
        // The part of the trunk's cost that grows in proportion to the length is its matrices'.
        let matrices = 2.0 * config.flops(length).trunk - config.flops(2.0 * length).trunk / 2.0;
        Size {
            examples,
            tokens: (examples as f64 * length) as usize,
            epoch_steps: rows.div_ceil(examples as u64),
            flops,
            responsive_flops: flops + matrices * examples as f64,
            table_flops: flops - config.flops(length).trunk * examples as f64,
            parameters: config.parameter_count(),
            lr: config.default_learning_rate(),
            weight_decay: 0.1,
        }
    }

    fn measure(&self, weights: &Params, rows: &Rows) -> Result<Figures> {
        let loss = evaluate(&self.start.with_params(weights.clone()), rows, None, &|_, _| {})?.loss;
        Ok(Figures { loss, accuracy: None })
    }
}

impl Network for Transformer {
    fn space(&self) -> Vec<Hyperparameter> {
        Dropout::NAMES.map(|name| Hyperparameter::up_to(0.75, name)).into()
    }

    fn size(&self) -> Size {
        self.size
    }

    fn initial(&self, _: u64) -> Result<Params> {
        Ok(self.start.params().clone())
    }

    fn loss(&mut self, pass: ForwardPass) -> Result<Value> {
        let sampler = &mut self.samplers[usize::from(pass.values.is_none())];
        let batch = Batch::new(&sampler.batch(pass.number, self.size.examples)?);
        let dropout = pass.values.as_ref().map(|values| {
            Dropout::new(&batch, pass.random("masks").next_u64(), |row| {
                [0, 1, 2, 3].map(|site| values[row][site] as f32)
            })
        });
        let layers = &pass.layers;
        let linear = |layer: &str, x: &Value| layers.linear(layer, x, batch.bounds());
        if !layers.responds(EMBEDDING) {
            return self.start.mean_loss_with(&layers.weights, &batch, &linear, dropout.as_ref());
        }
        // Each example has its own embedding, so the decoder gets a table with a row for each position.
        let embedded = layers.embedding(batch.tokens(), batch.bounds())?;
        let weights = layers.weights.iter().map(|(name, value)| {
            (name.to_owned(), if name == EMBEDDING { &embedded } else { value }.clone())
        });
        let positions = batch
            .rows()
            .zip(batch.ids())
            .map(|(row, &id)| Row::new(id, row.map(|at| at as u32).collect()));
        let positions = Batch::new(&Vec::from_iter(positions));
        let hidden =
            self.start.hidden_with(&weights.collect(), &positions, &linear, dropout.as_ref())?;
        let head = if layers.responds(HEAD) { HEAD } else { EMBEDDING };
        self.start.mean_loss_of(
            &layers.weights,
            &batch,
            layers.widened(head, hidden, batch.bounds())?,
        )
    }

    fn validate(&self, weights: &Params) -> Result<Figures> {
        self.measure(weights, &self.rows.validation)
    }

    fn test(&self, weights: &Params) -> Result<Option<Figures>> {
        self.rows.test.as_ref().map(|rows| self.measure(weights, rows)).transpose()
    }
}
