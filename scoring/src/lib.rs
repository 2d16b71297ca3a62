//! The methods that judge rows and tokens.
//!
//! | method | judges | seam |
//! |---|---|---|
//! | [`ScoreModel`], fitted by [`Bliss`] or [`Mates`] | rows | [`Scorer`] |
//! | [`Dsir`], fitted by [`DsirFit`]; [`RandomScorer`] | rows | [`Scorer`] |
//! | [`DomainWeights`], fitted by [`Bliss`] | domains | [`tokensift_datasets::Domains::mix`] |
//! | [`LossScorer`] | rows and tokens | [`Scorer`] |
//! | [`Blade`], [`Rho1`], [`RandomMask`] | tokens, during training | [`tokensift_lm::TokenMask`] |

mod blade;
mod bliss;
mod checkpoint;
mod dsir;
mod keep;
mod loss;
mod mates;
mod random;
mod reference;
mod rho1;
mod scorer;

pub use blade::{Blade, BladeSettings};
pub use bliss::{
    Bliss, BlissSettings, Distillation, DomainWeights, KlDirection, ProxyOptimizer, ScoreModel,
};
pub use dsir::{Dsir, DsirFit, DsirSettings};
pub use keep::{Keep, Scope};
pub use loss::LossScorer;
pub use mates::{Mates, MatesSettings};
pub use random::{RandomMask, RandomScorer};
pub use reference::{ReferenceSettings, ReferenceTrainer};
pub use rho1::Rho1;
pub use scorer::{Scorer, Scores};
