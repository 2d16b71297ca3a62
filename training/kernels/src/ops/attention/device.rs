//! Launches the kernels of `attention.cuh`: two forward and up to four backward, whatever the batch.

use candle_core::{DType, Result, Tensor};
use pulp::bytemuck::cast_slice;

use super::Attention;
use crate::device::launch::{Launch, output, uploaded, uploaded_bounds};
use crate::kernel::Pullback;

/// The widest head that the kernels are compiled for.
pub(super) const WIDEST: usize = 256;

/// One call of attention, and what its backward pass needs.
struct Call {
    attention: Attention,
    bounds: Tensor,
    /// `None` without a rotary embedding.
    angles: Option<Tensor>,
}

impl Call {
    fn padded_size(&self) -> usize {
        self.attention.heads.size.next_power_of_two().max(32)
    }

    /// The heads of `x`, each padded to `padded` entries of `dtype`. If there is a `direction`, its
    /// queries and keys are rotated that way.
    fn split(
        &self,
        x: &Tensor,
        padded: usize,
        dtype: DType,
        direction: Option<f64>,
    ) -> Result<Tensor> {
        let Attention { heads, bounds, rotary, .. } = &self.attention;
        let (tokens, width) = x.dims2()?;
        let count = width / heads.size;
        let turned = direction.map_or(0, |_| heads.queries + heads.keys);
        let out = output((tokens, count * padded), dtype, x.device())?;
        let launch = Launch::new("split_heads", tokens)?
            .reads([Some(x), Some(&self.bounds), self.angles.as_ref()])?
            .writes([&out])?
            .sizes([bounds.len() - 1, count, turned, heads.size, padded, rotary.pairs()])?
            .numbers([direction.unwrap_or(0.0)]);
        // SAFETY: the bounds cut the lines of `x` into rows that the rotary table covers.
        unsafe { launch.run() }.map(|()| out)
    }

    /// Runs `pass` with a block for each tile of each of `blocks` heads of each row.
    ///
    /// # Safety
    /// `tensors` must be `heads`, `upstream`, `mixed`, `log_totals`, `means` and `gradient`, as far as
    /// the pass takes them.
    unsafe fn run(&self, pass: &str, blocks: usize, tensors: [Option<&Tensor>; 6]) -> Result<()> {
        let Attention { heads, bounds, options, precision, .. } = &self.attention;
        let [split, upstream, mixed, log_totals, means, gradient] = tensors;
        let dtype = precision.dtype();
        // As in `Attention` there.
        let bytes = self.padded_size() * dtype.size_in_bytes();
        let own = (16384 / bytes).min(64);
        let other = (8192 / bytes).min(64);
        let lines = 2 * other + own * if upstream.is_some() { 2 } else { 1 };
        let shared_bytes = lines * (bytes + 16) + own * (other * dtype.size_in_bytes() + 16);

        let longest = self.attention.longest_row();
        let tiles = longest.div_ceil(own);
        let window = options.window.map_or(longest, |window| window.clamp(1, longest));
        let name = format!("attention_{pass}_{}_{}", dtype.as_str(), self.padded_size());
        let launch = Launch::new(&name, (bounds.len() - 1) * blocks * tiles)?
            .with_block(2 * own, shared_bytes)
            .reads([split, upstream, Some(&self.bounds), mixed, log_totals, means, gradient])?
            .sizes([
                heads.queries,
                heads.keys,
                heads.size,
                tiles,
                window,
                options.bidirectional.into(),
            ])?
            .numbers([options.scale(*heads), options.softcap.unwrap_or(0.0)]);
        // SAFETY: the caller vouches for the tensors.
        unsafe { launch.run() }
    }
}

pub(super) fn attend(attention: Attention, projected: &Tensor) -> Result<(Tensor, Pullback)> {
    let device = projected.device();
    let heads = attention.heads;
    let dtype = attention.precision.dtype();
    let angles = Some(cast_slice(attention.rotary.angles())).filter(|angles| !angles.is_empty());
    let call = Call {
        bounds: uploaded_bounds(&attention.bounds, device)?,
        angles: angles.map(|angles| uploaded(angles, device)).transpose()?,
        attention,
    };
    let tokens = projected.dim(0)?;
    let split = call.split(projected, call.padded_size(), dtype, Some(1.0))?;
    let mixed = output((tokens, heads.queries * heads.size), DType::F32, device)?;
    let log_totals = output((tokens, heads.queries), DType::F32, device)?;
    let tensors = [Some(&split), None, Some(&mixed), Some(&log_totals), None, None];
    // SAFETY: all four were made for it just above.
    unsafe { call.run("forward", heads.queries, tensors) }?;

    let result = mixed.clone();
    let pullback = move |upstream: &Tensor| {
        let upstream = call.split(upstream, call.padded_size(), dtype, None)?;
        let means = output(log_totals.shape(), DType::F32, upstream.device())?;
        let gradient = output((tokens, heads.projected_width()), DType::F32, upstream.device())?;
        let tensors = [&split, &upstream, &mixed, &log_totals, &means, &gradient].map(Some);
        // SAFETY: as above, and `upstream` has the shape of the result.
        unsafe {
            call.run("backward_queries", heads.queries, tensors)?;
            call.run("backward_keys", heads.keys, tensors)?;
        }
        Ok(vec![match call.angles {
            Some(_) => call.split(&gradient, heads.size, DType::F32, Some(-1.0))?,
            None => gradient,
        }])
    };
    Ok((result, Box::new(pullback)))
}
