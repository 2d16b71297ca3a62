//! The methods that judge rows and tokens.
//!
//! | method | judges | seam |
//! |---|---|---|
//! | [`ScoreModel`], fitted by [`Bliss`] | rows | [`Scorer`] |
//! | [`LossScorer`] | rows and tokens | [`Scorer`] |
//! | [`Blade`], [`Rho1`], [`RandomMask`] | tokens, during training | [`tokensift_lm::TokenMask`] |

mod blade;
mod bliss;
mod keep;
mod loss;
mod random;
mod reference;
mod rho1;
mod scorer;

pub use blade::{Blade, BladeSettings};
pub use bliss::{Bliss, BlissSettings, ProxyOptimizer, ScoreModel};
pub use keep::{Keep, Scope};
pub use loss::LossScorer;
pub use random::RandomMask;
pub use reference::{ReferenceSettings, ReferenceTrainer};
pub use rho1::Rho1;
pub use scorer::{Scorer, Scores};
