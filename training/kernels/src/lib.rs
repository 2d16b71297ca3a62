//! Tensor operations with backward passes, each in three forms.
//!
//! The *fused* form is a threaded loop for the CPU, with its SIMD width chosen at run time; no result
//! of it depends on the number of threads. The *device* form is for a GPU: a few launches for a whole
//! batch, and no wait for a result. The *plain* form is the reference implementation: the bare formula under
//! candle's autograd, against which the other two are tested. [`Kernels`] picks the form, and has one
//! method per operation.
//!
//! Activations are matrices with one *line* per token; a *row* is a sequence of tokens. The rows of a
//! batch are packed end to end without padding, and only attention needs to know where they start.
//!
//! ```
//! use candle_core::{Device, Tensor};
//! use tokensift_kernels::{Kernels, Value};
//!
//! let x = Value::constant(Tensor::new(&[[1f32, 2.]], &Device::Cpu)?);
//! let weight = Value::variable(Tensor::new(&[[3f32, 4.]], &Device::Cpu)?);
//! let y = Kernels::FUSED.linear(&x, &weight, None)?;
//! let gradient = y.backward()?.take(&weight).expect("y depends on the weight");
//! assert_eq!(gradient.to_vec2::<f32>()?, [[1., 2.]]);
//! # Ok::<(), candle_core::Error>(())
//! ```

#![allow(unsafe_code)]

mod cpu;
mod deprecated;
mod device;
mod graph;
mod kernel;
mod ops;

pub use cpu::gemm::slices::{Factor, multiply_slices};
pub use cpu::memory::Allocator;
pub use cpu::simd::instruction_set;
pub use deprecated::*;
pub use device::{Gpu, simulate_device, to_host};
pub use graph::{Gradients, Value};
pub use kernel::{Kernels, Precision};
pub use ops::activation::Activation;
pub use ops::adamw::{AdamStep, Moments};
pub use ops::attention::{AttentionOptions, Heads, KvCache, Rotary};
pub use ops::dropout::Dropped;
pub use ops::image::Plane;
pub use ops::linear::Fusion;
pub use ops::output::{Divergence, Teacher};
pub use ops::packed::Packed;
pub use ops::top_k::Group;
