//! The output layer, fused with its losses so that tokens × vocabulary logits are never held.

mod device;
mod scoring;
mod training;

use candle_core::{DType, Device, Result, Tensor, bail};
use serde::Serialize;

use super::packed::{Packed, Storage};
use super::{cross_entropy, expect_ids, expect_shape, log_softmax, matrix_shape, softcapped};
use crate::cpu::matrix::Matrix;
use crate::cpu::storage::{shaped_like, with_matrices};
use crate::device::launch::can_launch;
use crate::kernel::Form;
use crate::{Kernels, Precision, Value, to_host};

/// The direction of the KL divergence between a student and its teacher. It is stored in the words of
/// BLISS, whose proxy is the student of an LLM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Divergence {
    /// KL(student ‖ teacher), the reverse KL, as in the BLISS paper.
    #[serde(rename = "proxy-llm")]
    StudentFirst,
    /// KL(teacher ‖ student), the forward KL, as in its authors' code.
    #[serde(rename = "llm-proxy")]
    TeacherFirst,
}

/// A frozen model that is distilled into the one in training.
///
/// Where one vocabulary is padded further than the other, both distributions are taken over the ids
/// that they share.
#[derive(Clone)]
pub struct Teacher {
    /// Its last hidden states, `[tokens, its width]`.
    pub hidden: Tensor,
    /// Its output layer, `[its vocabulary, its width]`.
    pub head: Tensor,
    /// The weight of each token's divergence in the loss.
    pub weights: Vec<f32>,
    /// Which divergence.
    pub divergence: Divergence,
}

/// The tokens that bear a loss. The others cost nothing in either direction.
struct LossTokens {
    lines: Vec<u32>,
    targets: Vec<u32>,
    weights: Vec<f32>,
    /// Cut down to `lines`.
    teacher: Option<Teacher>,
}

impl Kernels {
    /// The cross-entropy of each of `targets` under the logits `hidden · headᵀ`, in nats and f64.
    pub fn token_losses(self, hidden: &Tensor, head: &Tensor, targets: &[u32]) -> Result<Tensor> {
        self.packed_losses(hidden, &self.pack(head)?, targets, None)
    }

    /// The same for a packed `head`, whose logits may have a `softcap`.
    pub fn packed_losses(
        self,
        hidden: &Tensor,
        head: &Packed,
        targets: &[u32],
        softcap: Option<f64>,
    ) -> Result<Tensor> {
        check(hidden, head.shape, targets)?;
        let losses = match &head.storage {
            Storage::Fused(fused) => {
                let score = |own: &[Matrix]| {
                    scoring::token_losses(own[0], fused, head.shape.0, targets, softcap)
                };
                Tensor::new(with_matrices(std::slice::from_ref(hidden), score)?, &Device::Cpu)?
            }
            Storage::Tensor(head) => {
                let [hidden, head] = [hidden, head].map(|own| Value::constant(own.clone()));
                let own = [hidden.tensor(), head.tensor()];
                if self.multiplying_form(&[&hidden, &head])? == Form::Device
                    && own.into_iter().all(can_launch)
                {
                    return device::token_losses(own[0], own[1], targets, softcap, self.precision);
                }
                let logits = self.linear(&hidden, &head, None)?;
                cross_entropy(&softcapped(logits.tensor().clone(), softcap)?, targets)?
            }
        };
        losses.to_dtype(DType::F64)
    }

    /// The scalar Σₜ `weights[t]` · cross-entropyₜ, plus the teacher's weighted divergences.
    pub fn weighted_loss(
        self,
        hidden: &Value,
        head: &Value,
        targets: &[u32],
        weights: &Tensor,
        teacher: Option<&Teacher>,
    ) -> Result<Value> {
        let own = [hidden.tensor(), head.tensor()];
        check(own[0], matrix_shape("the output layer", own[1])?, targets)?;
        expect_shape("the weights of a loss", weights, &[targets.len()])?;
        teacher.map_or(Ok(()), |teacher| teacher.check(targets.len()))?;
        let form = self.multiplying_form(&[hidden, head])?;
        if form == Form::Device && self.sparse {
            let weights = Vec::from_iter(to_host(&[weights])?.into_iter().map(|own| own as f32));
            let LossTokens { lines, targets, weights, teacher } =
                LossTokens::new(targets, &weights, teacher)?;
            let hidden = self.embedding(hidden, &lines)?;
            let weights = Tensor::new(weights, own[0].device())?;
            let mut dense = self;
            dense.sparse = false;
            return dense.weighted_loss(&hidden, head, &targets, &weights, teacher.as_ref());
        }
        let kept = || LossTokens::new(targets, &weights.to_dtype(DType::F32)?.to_vec1()?, teacher);
        // The gradients are made now, while each chunk's logits exist, which saves a multiply.
        let (loss, gradients) = match form {
            Form::Fused => kept()?.fused(own, self.precision)?,
            Form::Device if own.into_iter().all(can_launch) => {
                device::loss_and_gradients(own, targets, weights, teacher, self.precision)?
            }
            _ => {
                let kept = kept()?;
                return Value::formula(&[hidden, head], move |own| kept.plain(&own[0], &own[1]));
            }
        };
        Ok(Value::record(loss, &[hidden, head], move |upstream| {
            if self.form([upstream]) == Form::Fused && upstream.to_scalar::<f32>()? == 1.0 {
                return Ok(gradients);
            }
            gradients.iter().map(|gradient| self.scale(gradient, upstream)).collect()
        }))
    }
}

impl Teacher {
    /// The same teacher for only the tokens at `lines`.
    pub fn select(&self, lines: &[u32]) -> Result<Self> {
        let hidden = self.hidden.index_select(&Tensor::new(lines, self.hidden.device())?, 0)?;
        Ok(Self { hidden, head: self.head.clone(), weights: pick(&self.weights, lines), ..*self })
    }

    fn check(&self, tokens: usize) -> Result<()> {
        let (_, width) = matrix_shape("a teacher", &self.head)?;
        if self.weights.len() != tokens {
            bail!("a teacher needs one weight for each of the {tokens} tokens");
        }
        expect_shape("a teacher's hidden states", &self.hidden, &[tokens, width])
    }
}

fn pick<T: Copy>(values: &[T], lines: &[u32]) -> Vec<T> {
    lines.iter().map(|&line| values[line as usize]).collect()
}

fn check(hidden: &Tensor, (vocabulary, width): (usize, usize), targets: &[u32]) -> Result<()> {
    matrix_shape("the output layer", hidden)?;
    expect_shape("the output layer's input", hidden, &[targets.len(), width])?;
    expect_ids(targets, vocabulary)
}

impl LossTokens {
    fn new(targets: &[u32], weights: &[f32], teacher: Option<&Teacher>) -> Result<Self> {
        let tokens = targets.len();
        let counts = |&line: &usize| {
            weights[line] != 0.0 || teacher.is_some_and(|teacher| teacher.weights[line] != 0.0)
        };
        let mut lines: Vec<u32> = (0..tokens).filter(counts).map(|line| line as u32).collect();
        if lines.is_empty() {
            lines.push(0); // Its weight is zero, so loss and gradients are too.
        }
        let teacher = teacher.map(|teacher| teacher.select(&lines)).transpose()?;
        Ok(Self { targets: pick(targets, &lines), weights: pick(weights, &lines), teacher, lines })
    }

    /// The loss, and its gradients with respect to the hidden states and the head.
    fn fused(&self, own: [&Tensor; 2], precision: Precision) -> Result<(Tensor, Vec<Tensor>)> {
        let taught = self.teacher.iter().flat_map(|teacher| [&teacher.hidden, &teacher.head]);
        let tensors: Vec<Tensor> = own.into_iter().chain(taught).cloned().collect();
        let (loss, gradients) = with_matrices(&tensors, |inputs| {
            training::loss_and_gradients(self, inputs, precision)
        })?;
        Ok((Tensor::new(loss as f32, &Device::Cpu)?, shaped_like(gradients, &tensors)?))
    }

    fn plain(&self, hidden: &Tensor, head: &Tensor) -> Result<Tensor> {
        let weighted_sum = |terms: Tensor, weights: &[f32]| {
            let weights = Tensor::new(weights, terms.device())?.to_dtype(terms.dtype())?;
            (terms * weights)?.sum_all()
        };
        let lines = Tensor::new(&self.lines[..], hidden.device())?;
        let logits = hidden.index_select(&lines, 0)?.matmul(&head.t()?)?;
        let loss = weighted_sum(cross_entropy(&logits, &self.targets)?, &self.weights)?;
        let Some(teacher) = &self.teacher else { return Ok(loss) };
        let taught = teacher.hidden.matmul(&teacher.head.t()?)?;
        let shared = taught.dim(1)?.min(logits.dim(1)?);
        let log_p = log_softmax(&logits.narrow(1, 0, shared)?)?;
        let log_q = log_softmax(&taught.narrow(1, 0, shared)?)?;
        let (log_p, log_q) = match teacher.divergence {
            Divergence::StudentFirst => (log_p, log_q),
            Divergence::TeacherFirst => (log_q, log_p),
        };
        loss + weighted_sum((log_p.exp()? * (log_p - log_q)?)?.sum(1)?, &teacher.weights)?
    }
}
