//! The output layer on a device: a product, and one kernel that reads its logits.

use std::ops::Range;

use candle_core::{DType, IndexOp, Result, Tensor};

use super::{Divergence, Teacher};
use crate::device::launch::{Launch, output, uploaded};
use crate::device::matrices::product;
use crate::ops::chunks;
use crate::{Kernels, Precision};

/// The tokens whose logits exist at once. On a GPU that is normally a whole micro-batch.
fn token_chunks(hidden: &Tensor, head: &Tensor) -> Result<impl Iterator<Item = Range<usize>>> {
    let most = if hidden.device().is_cpu() { 1024 } else { (1 << 31) / head.dim(0)? };
    Ok(chunks(hidden.dim(0)?, most))
}

pub(super) fn token_losses(
    hidden: &Tensor,
    head: &Tensor,
    targets: &[u32],
    softcap: Option<f64>,
    precision: Precision,
) -> Result<Tensor> {
    let hidden = precision.factor(hidden)?;
    let head = precision.factor(head)?;
    let targets = uploaded(targets, hidden.device())?;
    let losses = output(targets.shape(), DType::F64, hidden.device())?;
    for chunk in token_chunks(&hidden, &head)? {
        let own = |all: &Tensor| all.i(chunk.clone());
        let logits = product(&own(&hidden)?, &head.t()?, head.dtype())?;
        let launch = Launch::new("token_losses", chunk.len())?
            .reads([Some(&logits), Some(&own(&targets)?)])?
            .writes([&own(&losses)?])?
            .sizes([head.dim(0)?])?
            .numbers([softcap.unwrap_or(0.0)]);
        // SAFETY: each line has a target, which the caller has checked, and a loss.
        unsafe { launch.run() }?;
    }
    Ok(losses)
}

/// The loss, and its gradients with respect to `hidden` and `head`.
pub(super) fn loss_and_gradients(
    [hidden, head]: [&Tensor; 2],
    targets: &[u32],
    weights: &Tensor,
    teacher: Option<&Teacher>,
    precision: Precision,
) -> Result<(Tensor, Vec<Tensor>)> {
    let device = hidden.device();
    let hidden = precision.factor(hidden)?;
    let head = precision.factor(head)?;
    let targets = uploaded(targets, device)?;
    let weights = weights.to_dtype(DType::F32)?;
    let losses = output(targets.shape(), DType::F64, device)?;
    let teacher_head = teacher.map(|teacher| precision.factor(&teacher.head)?.t()).transpose()?;
    let student_first = teacher.is_some_and(|own| own.divergence == Divergence::StudentFirst);
    let mut d_hidden = Vec::new();
    let mut d_head = None::<Tensor>;
    for chunk in token_chunks(&hidden, &head)? {
        let own = |all: &Tensor| all.i(chunk.clone());
        // The logits, until the kernel replaces them.
        let slopes = product(&own(&hidden)?, &head.t()?, head.dtype())?;
        let teach = |(teacher, head): (&Teacher, &Tensor)| -> Result<_> {
            let logits = product(&precision.factor(&own(&teacher.hidden)?)?, head, head.dtype())?;
            Ok((logits, Tensor::new(&teacher.weights[chunk.clone()], device)?))
        };
        let (taught, pulls) = teacher.zip(teacher_head.as_ref()).map(teach).transpose()?.unzip();
        let taught_ids = taught.as_ref().map_or(Ok(0), |logits| logits.dim(1))?;
        let launch = Launch::new("loss_and_slopes", chunk.len())?
            .reads([Some(&own(&targets)?), Some(&own(&weights)?), taught.as_ref(), pulls.as_ref()])?
            .writes([&slopes, &own(&losses)?])?
            .sizes([head.dim(0)?, taught_ids, student_first.into()])?;
        // SAFETY: each line has a checked target, a weight, a loss, and all or none of a teacher.
        unsafe { launch.run() }?;
        d_hidden.push(product(&slopes, &head, DType::F32)?);
        let more = product(&slopes.t()?, &own(&hidden)?, DType::F32)?;
        d_head = Some(match d_head {
            Some(earlier) => Kernels::FUSED.combine(1.0, &earlier, 1.0, &more)?,
            None => more,
        });
    }
    let gradients = [Tensor::cat(&d_hidden, 0)?].into_iter().chain(d_head).collect();
    Ok((losses.sum_all()?.to_dtype(DType::F32)?, gradients))
}
