//! Tensor operations with backward passes, each in two forms.
//!
//! The *fused* form is a threaded f32 loop for the CPU, with its SIMD width chosen at run time.
//! The *plain* twin is the same formula in candle operations: it runs on any device and type, and
//! it is what the tests hold the fused form to. [`Kernels`] names the form and has one method per
//! operation. No fused result depends on the number of threads.
//!
//! Activations are matrices with one line per token. The rows of a batch lie end to end, so short
//! rows cost no padding; only attention needs to know where they start.
//!
//! ```
//! use candle_core::{Device, Tensor};
//! use tokensift_kernels::{Kernels, Value};
//!
//! let x = Value::constant(Tensor::new(&[[1f32, 2.]], &Device::Cpu)?);
//! let weight = Value::variable(Tensor::new(&[[3f32, 4.]], &Device::Cpu)?);
//! let y = Kernels::Fused.linear(&x, &weight, None)?;
//! let gradient = y.backward()?.take(&weight).expect("y depends on the weight");
//! assert_eq!(gradient.to_vec2::<f32>()?, [[1., 2.]]);
//! # Ok::<(), candle_core::Error>(())
//! ```

#![allow(unsafe_code)]

mod cpu;
mod graph;
mod kernel;
mod ops;

pub use cpu::simd::instruction_set;
pub use graph::{Gradients, Value};
pub use kernel::Kernels;
pub use ops::activation::Activation;
pub use ops::adamw::{AdamStep, Moments};
pub use ops::attention::{Heads, Rotary};
pub use ops::output::Teacher;
