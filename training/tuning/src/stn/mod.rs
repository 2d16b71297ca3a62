//! Self-Tuning Networks (arXiv 1903.03088), and grid and random search as their baselines.
//!
//! ```text
//! upper level   min over λ, σ   E F(ŵ(λ + ε)) − τ·H(σ)      on validation batches
//! lower level   min over ŵ      E f(λ + ε, ŵ(λ + ε))        on training batches,  ε ~ N(0, σ²)
//! ```
//!
//! ŵ is affine in λ, so the hypergradient is a backward pass. It needs no derivative of f with respect
//! to λ, which is why dropout rates and numbers of holes can be tuned.

mod hyper;
mod layers;
mod network;
mod networks;
mod search;
mod settings;
mod space;
#[cfg(test)]
mod tests;
mod trial;
mod tuner;

pub use self::network::{Figures, Network, Size};
pub use self::networks::{Cnn, Lstm, Splits, Texts, Transformer};
pub use self::settings::{Search, StnSettings};
pub use self::space::Hyperparameter;
pub use self::tuner::{Tuned, Tuner};
