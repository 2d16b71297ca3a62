//! A model that only runs forward, on rows of any lengths.
//!
//! Its matrices are packed once, and on the CPU each thread takes micro-batches of its own. Those are
//! small enough to stay in the cache, and no thread waits for another between layers.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use candle_core::{Device, Tensor};
use tokensift_bilevel::Params;
use tokensift_datasets::Row;
use tokensift_kernels::{Kernels, Packed, Value, to_host};

use crate::architecture::EMBEDDING;
use crate::decoder::Decoder;
use crate::folder::load_params;
use crate::model::ACTIVATION_BUDGET;
use crate::{Batch, Config, Result};

/// The tokens in a micro-batch, unless one row has more.
const CPU_TOKENS: usize = 576;
const GPU_TOKENS: usize = 8192;

/// A model without gradients. A row's result does not depend on the other rows.
pub struct FrozenModel {
    config: Config,
    kernels: Kernels,
    device: Device,
    /// The matrices of the layers and of the output layer.
    packed: HashMap<String, Packed>,
    others: Params,
}

impl FrozenModel {
    /// Loads the weights that `config` calls for from `folder`.
    pub fn load(config: Config, folder: &Path, device: &Device, kernels: Kernels) -> Result<Self> {
        let architecture = &config.architecture;
        let (mut packed, mut others) = (HashMap::new(), Params::default());
        for (name, tensor) in load_params(&config, folder, device)? {
            let is_packed = architecture.multiplies_by(&name, &tensor);
            if !is_packed || name == EMBEDDING {
                others.set(&name, tensor.clone());
            }
            if is_packed {
                packed.insert(name, kernels.pack(&tensor)?);
            }
        }
        Ok(Self { config, kernels, device: device.clone(), packed, others })
    }

    /// For each row, the summed loss of its predicted tokens, in nats. It needs [`crate::Head::Tokens`], and
    /// rows of two tokens or more. The last token is only predicted, so it takes no position.
    pub fn losses(&self, rows: &[Row]) -> Result<Vec<f64>> {
        let architecture = &self.config.architecture;
        let head = self.matrix(architecture.head())?;
        let input =
            |row: &Row| Row::new(row.id, row.tokens[..row.tokens.len().saturating_sub(1)].into());
        self.over_rows(&Vec::from_iter(rows.iter().map(input)), |own, batch| {
            let whole = Batch::new(&rows[own]);
            let targets =
                Vec::from_iter(whole.rows().flat_map(|row| &whole.tokens()[row][1..]).copied());
            let hidden = self.hidden(batch, None)?;
            let losses =
                self.kernels.packed_losses(&hidden, head, &targets, architecture.logit_softcap)?;
            let losses = to_host(&[&losses])?;
            let total = |(input, row): (Range<usize>, Range<usize>)| {
                whole
                    .predicted_in(row.clone())
                    .map(|at| losses[input.start + at - row.start - 1])
                    .sum()
            };
            Ok(batch.rows().zip(whole.rows()).map(total).collect())
        })
    }

    /// Each row's logits. It needs [`crate::Head::Classes`], which stays in f32.
    pub fn logits(&self, rows: &[Row]) -> Result<Vec<Vec<f32>>> {
        let has_relu = self.config.architecture.tensors.classifier.is_some_and(|own| own.1);
        self.over_rows(rows, |_, batch| {
            let weights = self.others.constants();
            let linear = |name: &str, x: Tensor| {
                let part = |part: &str| weights.get(&format!("{name}.{part}"));
                let y = Kernels::FUSED.linear(
                    &Value::constant(x),
                    part("weight")?,
                    Some(part("bias")?),
                );
                y.map(|y| y.tensor().clone())
            };
            let firsts = Vec::from_iter(batch.rows().map(|row| row.start as u32));
            let pooled = linear("pooler", self.hidden(batch, Some(&firsts))?)?; // [rows, width]
            Ok(linear("classifier", if has_relu { pooled.relu() } else { pooled.tanh() }?)?
                .to_vec2()?)
        })
    }

    /// What `pool` makes of each row's number and its last hidden states, one token's after another.
    pub fn pooled<T: Send + Sync>(
        &self,
        rows: &[Row],
        pool: impl Fn(usize, &[f32]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let width = self.config.width();
        self.over_rows(rows, |own, batch| {
            let hidden: Vec<f32> = self.hidden(batch, None)?.flatten_all()?.to_vec1()?;
            let states = batch.rows().map(|row| &hidden[row.start * width..row.end * width]);
            Ok(own.zip(states).map(|(number, states)| pool(number, states)).collect())
        })
    }

    fn matrix(&self, name: &str) -> candle_core::Result<&Packed> {
        self.packed
            .get(name)
            .ok_or_else(|| candle_core::Error::msg(format!("there is no matrix {name}")))
    }

    /// The last hidden states of all tokens, or of those at `outputs`.
    fn hidden(&self, batch: &Batch, outputs: Option<&[u32]>) -> Result<Tensor> {
        let weights = self.others.constants();
        let decoder = Decoder::new(&self.config.architecture, self.kernels, &weights);
        let hidden =
            Decoder { packed: Some(&self.packed), outputs, ..decoder }.hidden(batch, false)?;
        Ok(hidden.tensor().clone())
    }

    /// What `compute` makes of each micro-batch and the numbers of its rows, end to end.
    fn over_rows<T: Send + Sync>(
        &self,
        rows: &[Row],
        compute: impl Fn(Range<usize>, &Batch) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<T>> {
        let all = Batch::new(rows);
        let tokens = if self.device.is_cpu() { CPU_TOKENS } else { GPU_TOKENS };
        let (mut parts, mut first) = (Vec::new(), 0);
        for (_, part) in all.pieces(tokens) {
            let own = first..first + part.ids().len();
            first = own.end;
            parts.push((own, part, OnceLock::new()));
        }
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some((own, part, result)) = parts.get(next.fetch_add(1, Ordering::Relaxed)) {
                result.get_or_init(|| compute(own.clone(), part));
            }
        };
        // Threads beyond these help with their kernels. A GPU's tensors stay on one thread.
        let longest = tokens.max(all.longest_row()) as f64;
        let fitting =
            ACTIVATION_BUDGET / self.config.micro_batch_bytes(longest, longest)[1] as usize;
        let lanes =
            if self.device.is_cpu() { rayon::current_num_threads().min(fitting) } else { 1 };
        rayon::scope(|scope| {
            (1..lanes).for_each(|_| scope.spawn(|_| work()));
            work();
        });
        let results = parts.into_iter().filter_map(|part| part.2.into_inner());
        Ok(results.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}
