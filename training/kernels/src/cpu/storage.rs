//! Borrows the memory of candle tensors.

use std::cell::Cell;
use std::ops::Range;

use candle_core::{CpuStorage, Device, InplaceOp1, Layout, Result, Storage, Tensor, bail};

use super::matrix::Matrix;

/// Calls `body` with each tensor as a matrix whose columns are the last dimension.
pub(crate) fn with_matrices<R>(tensors: &[Tensor], body: impl FnOnce(&[Matrix]) -> R) -> Result<R> {
    let tensors = tensors.iter().map(Tensor::contiguous).collect::<Result<Vec<_>>>()?;
    let guards: Vec<_> = tensors.iter().map(Tensor::storage_and_layout).collect();
    let mut matrices = Vec::with_capacity(guards.len());
    for (storage, layout) in &guards {
        let (Storage::Cpu(storage), Some((start, end))) = (&**storage, layout.contiguous_offsets())
        else {
            bail!("a fused kernel was given a tensor outside the CPU's memory");
        };
        let cols = layout.dims().last().map_or(1, |&cols| cols.max(1));
        matrices.push(Matrix::new(&storage.as_slice()?[start..end], cols));
    }
    Ok(body(&matrices))
}

/// Gives each gradient the shape of its input. That of a constant may be empty, and is never read.
pub(crate) fn shaped_like(gradients: Vec<Vec<f32>>, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
    let shaped = |(data, input): (Vec<f32>, &Tensor)| match data.is_empty() {
        true => Ok(input.clone()),
        false => Tensor::from_vec(data, input.shape(), &Device::Cpu),
    };
    gradients.into_iter().zip(inputs).map(shaped).collect()
}

/// Calls `body` with the storage of `tensor` and the place of its entries, which every clone of it
/// sees change.
pub(crate) fn with_storage_mut(
    tensor: &Tensor,
    body: impl FnOnce(&mut CpuStorage, Range<usize>) -> Result<()>,
) -> Result<()> {
    struct Once<F>(Cell<Option<F>>);

    impl<F: FnOnce(&mut CpuStorage, Range<usize>) -> Result<()>> InplaceOp1 for Once<F> {
        fn name(&self) -> &'static str {
            "write-in-place"
        }

        fn cpu_fwd(&self, storage: &mut CpuStorage, layout: &Layout) -> Result<()> {
            match (layout.contiguous_offsets(), self.0.take()) {
                (Some((start, end)), Some(body)) => body(storage, start..end),
                _ => bail!("only a contiguous tensor can be written in place"),
            }
        }
    }

    tensor.inplace_op1(&Once(Cell::new(Some(body))))
}

/// The same with the entries themselves, in f32.
pub(crate) fn with_entries_mut(
    tensor: &Tensor,
    body: impl FnOnce(&mut [f32]) -> Result<()>,
) -> Result<()> {
    with_storage_mut(tensor, |storage, entries| match storage {
        CpuStorage::F32(data) => body(&mut data[entries]),
        _ => bail!("only f32 can be written in place"),
    })
}
