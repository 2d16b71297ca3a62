//! A call of one of the kernels in `cuda/`.

use std::cell::RefCell;
use std::collections::VecDeque;

use candle_core::{DType, Device, Result, Shape, Tensor, bail};

/// `THREADS` in `common.cuh`.
const THREADS: usize = 256;
/// Uploads that a thread remembers.
const REMEMBERED: usize = 16;

/// One argument as a kernel reads it: a number or an address, and for `Floats` whether that is of bf16.
#[cfg(any(feature = "cuda", feature = "emulated-cuda"))]
pub(super) type Slot = [u64; 2];

#[cfg_attr(not(any(feature = "cuda", feature = "emulated-cuda")), expect(dead_code))]
enum Argument {
    Tensor(Tensor),
    Bits(u64),
}

/// A kernel and its arguments, in their order.
#[cfg_attr(not(any(feature = "cuda", feature = "emulated-cuda")), expect(dead_code))]
pub(crate) struct Launch<'a> {
    pub(super) name: &'a str,
    pub(super) blocks: u32,
    pub(super) threads: u32,
    pub(super) shared_bytes: u32,
    arguments: Vec<Argument>,
}

/// Whether our kernels can work on `tensor`. If not, the reference implementations stand in.
pub(crate) fn can_launch(tensor: &Tensor) -> bool {
    let emulated = cfg!(feature = "emulated-cuda") && tensor.device().is_cpu();
    tensor.dtype() == DType::F32 && (tensor.device().is_cuda() || emulated)
}

/// A tensor for a kernel to fill. Under the emulator it starts as NaN, which shows what is left out.
pub(crate) fn output(shape: impl Into<Shape>, dtype: DType, device: &Device) -> Result<Tensor> {
    if device.is_cpu() {
        return Tensor::zeros(shape, dtype, device)? + f64::NAN;
    }
    // SAFETY: the host never sees a GPU's memory but as a copy, and any bits are numbers.
    unsafe { Tensor::empty(shape, dtype, device) }
}

/// `words` on `device`. Every layer asks for the same row bounds and rotary table, so the latest
/// uploads are remembered.
pub(crate) fn uploaded(words: &[u32], device: &Device) -> Result<Tensor> {
    thread_local! {
        static LATEST: RefCell<VecDeque<(Vec<u32>, Tensor)>> = const { RefCell::new(VecDeque::new()) };
    }
    LATEST.with_borrow_mut(|latest| {
        let is_it = |own: &(Vec<u32>, Tensor)| own.0 == words && own.1.device().same_device(device);
        let entry = match latest.iter().position(is_it).and_then(|at| latest.remove(at)) {
            Some(entry) => entry,
            None => (words.to_vec(), Tensor::new(words, device)?),
        };
        latest.truncate(REMEMBERED - 1);
        latest.push_front(entry);
        Ok(latest[0].1.clone())
    })
}

/// [`uploaded`] for the bounds of rows or of groups.
pub(crate) fn uploaded_bounds(bounds: &[usize], device: &Device) -> Result<Tensor> {
    let words = bounds.iter().map(|&bound| Ok(u32::try_from(bound)?));
    uploaded(&words.collect::<Result<Vec<_>>>()?, device)
}

impl<'a> Launch<'a> {
    pub fn new(name: &'a str, blocks: usize) -> Result<Self> {
        let blocks = u32::try_from(blocks)?;
        Ok(Self { name, blocks, threads: THREADS as u32, shared_bytes: 0, arguments: Vec::new() })
    }

    /// For a kernel whose threads share out `entries` entries.
    pub fn over_entries(name: &'a str, entries: usize) -> Result<Self> {
        Self::new(name, entries.div_ceil(4 * THREADS).max(1))
    }

    /// With other than 256 threads in a block, and with shared memory.
    pub fn with_block(self, threads: usize, shared_bytes: usize) -> Self {
        Self { threads: threads as u32, shared_bytes: shared_bytes as u32, ..self }
    }

    /// Tensors that the kernel reads. An absent one is a null pointer.
    pub fn reads<const N: usize>(mut self, tensors: [Option<&Tensor>; N]) -> Result<Self> {
        for tensor in tensors {
            let tensor = tensor.map(Tensor::contiguous).transpose()?;
            self.arguments.push(tensor.map_or(Argument::Bits(0), Argument::Tensor));
        }
        Ok(self)
    }

    /// Tensors that it writes. Nothing else may hold their entries.
    pub fn writes<const N: usize>(self, tensors: [&Tensor; N]) -> Result<Self> {
        if !tensors.iter().all(|tensor| tensor.is_contiguous()) {
            bail!("the kernel {} cannot write a strided tensor", self.name);
        }
        self.reads(tensors.map(Some))
    }

    pub fn sizes<const N: usize>(mut self, sizes: [usize; N]) -> Result<Self> {
        for size in sizes {
            self.arguments.push(Argument::Bits(u32::try_from(size)?.into()));
        }
        Ok(self)
    }

    pub fn numbers<const N: usize>(mut self, numbers: [f64; N]) -> Self {
        self.arguments
            .extend(numbers.map(|number| Argument::Bits((number as f32).to_bits().into())));
        self
    }

    /// # Safety
    /// The arguments must be those of the kernel, with the types and as many entries as it takes.
    pub unsafe fn run(self) -> Result<()> {
        let mut devices = self.arguments.iter().filter_map(|argument| match argument {
            Argument::Tensor(tensor) => Some(tensor.device()),
            Argument::Bits(_) => None,
        });
        let first = devices.next();
        match first.filter(|first| devices.all(|other| other.same_device(first))) {
            #[cfg(feature = "cuda")]
            // SAFETY: the caller vouches for the arguments.
            Some(Device::Cuda(device)) => unsafe { super::cuda::launch(&self, device) },
            #[cfg(feature = "emulated-cuda")]
            // SAFETY: as above.
            Some(Device::Cpu) => unsafe { super::emulated::launch(&self) },
            _ => bail!("the tensors of the kernel {} must be on one GPU", self.name),
        }
    }

    /// The arguments, with each tensor at its `address`.
    #[cfg(any(feature = "cuda", feature = "emulated-cuda"))]
    pub(super) fn slots(&self, address: fn(&Tensor) -> Result<u64>) -> Result<Vec<Slot>> {
        let slot = |argument: &Argument| match argument {
            Argument::Tensor(own) => Ok([address(own)?, (own.dtype() == DType::BF16).into()]),
            Argument::Bits(bits) => Ok([*bits, 0]),
        };
        self.arguments.iter().map(slot).collect()
    }
}
