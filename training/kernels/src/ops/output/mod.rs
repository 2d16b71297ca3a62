//! The output layer, fused with its losses so that tokens × vocabulary logits are never held.

mod learning;
mod scoring;

use candle_core::{DType, Device, Result, Tensor, bail};

use super::{expect_ids, expect_shape, log_softmax, matrix_shape};
use crate::cpu::storage::with_matrices;
use crate::{Kernels, Value};

/// Tokens whose logits exist at once, wherever whole lines of logits are needed.
const CHUNK: usize = 384;

/// A frozen model whose predictions pull on the one in training.
///
/// The divergence is KL(student ‖ teacher). Where one vocabulary is padded further than the other,
/// both distributions are taken over the ids that they share.
#[derive(Clone)]
pub struct Teacher {
    /// Its last hidden states, `[tokens, its width]`.
    pub hidden: Tensor,
    /// Its output layer, `[its vocabulary, its width]`.
    pub head: Tensor,
    /// What each token's divergence counts for.
    pub weights: Vec<f32>,
}

/// The tokens that bear a loss. The others cost nothing in either direction.
struct Learned {
    lines: Vec<u32>,
    targets: Vec<u32>,
    weights: Vec<f32>,
    /// Cut down to `lines`.
    teacher: Option<Teacher>,
}

impl Kernels {
    /// The cross-entropy of each of `targets` under the logits `hidden · headᵀ`, in nats.
    pub fn token_losses(self, hidden: &Tensor, head: &Tensor, targets: &[u32]) -> Result<Vec<f64>> {
        check(hidden, head, targets)?;
        if self.fuses([hidden, head]) {
            let inputs = [hidden.clone(), head.clone()];
            return with_matrices(&inputs, |inputs| {
                scoring::token_losses(inputs[0], inputs[1], targets)
            });
        }
        let mut losses = Vec::with_capacity(targets.len());
        for targets in targets.chunks(CHUNK) {
            let logits = hidden.narrow(0, losses.len(), targets.len())?.matmul(&head.t()?)?;
            losses.extend(cross_entropy(&logits, targets)?.to_dtype(DType::F64)?.to_vec1::<f64>()?);
        }
        Ok(losses)
    }

    /// The scalar Σₜ `weights[t]` · cross-entropyₜ, plus the teacher's weighted divergences.
    pub fn weighted_loss(
        self,
        hidden: &Value,
        head: &Value,
        targets: &[u32],
        weights: &[f32],
        teacher: Option<&Teacher>,
    ) -> Result<Value> {
        check(hidden.tensor(), head.tensor(), targets)?;
        let learned = Learned::new(targets, weights, teacher)?;
        let mut tensors = vec![hidden.tensor().clone(), head.tensor().clone()];
        tensors.extend(
            learned
                .teacher
                .iter()
                .flat_map(|teacher| [teacher.hidden.clone(), teacher.head.clone()]),
        );
        if !self.fuses(&tensors) {
            return learned.plain(hidden, head);
        }
        // The gradients are made now, while each chunk's logits exist, which saves a multiply.
        let (loss, gradients) =
            with_matrices(&tensors, |inputs| learning::loss_and_gradients(&learned, inputs))?;
        let shapes = [hidden, head].map(|input| input.tensor().shape().clone());
        Ok(Value::record(
            Tensor::new(loss as f32, &Device::Cpu)?,
            &[hidden, head],
            move |upstream| {
                let scale = f64::from(upstream.to_scalar::<f32>()?);
                let scaled = |(data, shape)| {
                    let gradient = Tensor::from_vec::<_, f32>(data, shape, &Device::Cpu)?;
                    if scale == 1.0 { Ok(gradient) } else { gradient * scale }
                };
                gradients.into_iter().zip(shapes).map(scaled).collect()
            },
        ))
    }
}

fn check(hidden: &Tensor, head: &Tensor, targets: &[u32]) -> Result<()> {
    let (vocabulary, width) = matrix_shape("the output layer", head)?;
    matrix_shape("the output layer", hidden)?;
    expect_shape("the output layer's input", hidden, &[targets.len(), width])?;
    expect_ids(targets, vocabulary)
}

fn cross_entropy(logits: &Tensor, targets: &[u32]) -> Result<Tensor> {
    let targets = Tensor::from_slice(targets, (targets.len(), 1), logits.device())?;
    log_softmax(logits)?.gather(&targets, 1)?.squeeze(1)?.neg()
}

impl Learned {
    fn new(targets: &[u32], weights: &[f32], teacher: Option<&Teacher>) -> Result<Self> {
        let tokens = targets.len();
        if weights.len() != tokens || teacher.is_some_and(|teacher| teacher.weights.len() != tokens)
        {
            bail!("the loss needs one weight for each of its {tokens} tokens");
        }
        let counts = |&line: &usize| {
            weights[line] != 0.0 || teacher.is_some_and(|teacher| teacher.weights[line] != 0.0)
        };
        let mut lines: Vec<u32> = (0..tokens).filter(counts).map(|line| line as u32).collect();
        if lines.is_empty() {
            lines.push(0); // Its weight is zero, so loss and gradients are too.
        }
        fn pick<T: Copy>(values: &[T], lines: &[u32]) -> Vec<T> {
            lines.iter().map(|&line| values[line as usize]).collect()
        }
        let cut = |teacher: &Teacher| -> Result<Teacher> {
            let (_, width) = matrix_shape("a teacher", &teacher.head)?;
            expect_shape("a teacher's hidden states", &teacher.hidden, &[tokens, width])?;
            let hidden = teacher
                .hidden
                .index_select(&Tensor::new(lines.as_slice(), teacher.hidden.device())?, 0)?;
            Ok(Teacher {
                hidden,
                head: teacher.head.clone(),
                weights: pick(&teacher.weights, &lines),
            })
        };
        let teacher = teacher.map(cut).transpose()?;
        Ok(Self { targets: pick(targets, &lines), weights: pick(weights, &lines), teacher, lines })
    }

    /// One formula per chunk, so that the backward pass too holds one chunk of logits at a time.
    fn plain(self, hidden: &Value, head: &Value) -> Result<Value> {
        let learned = std::rc::Rc::new(self);
        let chunk = |first: usize| {
            let learned = learned.clone();
            Value::formula(&[hidden, head], move |inputs| {
                learned.plain_chunk(first, &inputs[0], &inputs[1])
            })
        };
        let mut later = (CHUNK..learned.lines.len()).step_by(CHUNK);
        later.try_fold(chunk(0)?, |total, first| Kernels::Plain.add(&total, &chunk(first)?))
    }

    fn plain_chunk(&self, first: usize, hidden: &Tensor, head: &Tensor) -> Result<Tensor> {
        let range = first..self.lines.len().min(first + CHUNK);
        let weighted_sum = |terms: Tensor, weights: &[f32]| {
            let weights =
                Tensor::new(&weights[range.clone()], terms.device())?.to_dtype(terms.dtype())?;
            (terms * weights)?.sum_all()
        };
        let lines = Tensor::new(&self.lines[range.clone()], hidden.device())?;
        let logits = hidden.index_select(&lines, 0)?.matmul(&head.t()?)?;
        let loss =
            weighted_sum(cross_entropy(&logits, &self.targets[range.clone()])?, &self.weights)?;
        let Some(teacher) = &self.teacher else { return Ok(loss) };
        let taught = teacher.hidden.narrow(0, first, range.len())?.matmul(&teacher.head.t()?)?;
        let shared = taught.dim(1)?.min(logits.dim(1)?);
        let log_p = log_softmax(&logits.narrow(1, 0, shared)?)?;
        let log_q = log_softmax(&taught.narrow(1, 0, shared)?)?;
        loss + weighted_sum((log_p.exp()? * (log_p - log_q)?)?.sum(1)?, &teacher.weights)?
    }
}
