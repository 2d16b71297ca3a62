//! The methods that score documents, rows and tokens.
//!
//! | method | scores | used through |
//! |---|---|---|
//! | [`ScoreModel`], fitted by [`Bliss`] or [`Mates`] | rows | [`Scorer`] |
//! | [`Dsir`], fitted by [`DsirFit`]; [`RandomScorer`] | rows | [`Scorer`] |
//! | What [`ColorFit`], [`SimilarFit`] and [`StudentFit`] store | rows | [`Scorer`] |
//! | [`DomainWeights`], fitted by [`Bliss`] | domains | [`tokensift_datasets::Domains::mix`] |
//! | [`LossScorer`] | rows and tokens | [`Scorer`] |
//! | [`Blade`], [`AutoMask`], [`Rho1`], [`RandomMask`] | tokens, during training | [`tokensift_lm::TokenMask`] |
//! | [`DocumentLoss`], [`Classifier`], [`Embedder`]; [`FastText`], fitted by [`FastTextSettings::fit`] | documents | [`tokensift_datasets::DocumentScorer`] |
//!
//! [`load_scorer`] loads a fitted scorer of any method.
//!
//! ```
//! use tokensift_datasets::Row;
//! use tokensift_lm::{Batch, Config, Model};
//! use tokensift_scoring::{LossScorer, Scorer};
//!
//! let config = Config::preset("nano", 100, 0, 8).expect("nano is a preset");
//! let scorer = LossScorer::new(Model::new(config, 0, &candle_core::Device::Cpu)?, None);
//! let scores = scorer.score(&Batch::new(&[Row::new(0, vec![5, 17, 3])]))?;
//! assert!((scores.rows[0] - 100f64.ln()).abs() < 1.0); // An untrained model guesses uniformly.
//! # Ok::<(), tokensift_lm::Error>(())
//! ```

mod auto_mask;
mod blade;
mod bliss;
mod color;
mod deprecated;
mod dsir;
mod fasttext;
mod keep;
mod labels;
mod language;
mod loss;
mod mates;
mod pretrained;
mod random;
mod ranks;
mod reference;
mod registry;
mod rho1;
mod row_text;
mod score_model;
mod scorer;
mod similar;
mod student;

pub use auto_mask::AutoMask;
pub use blade::{Blade, BladeSettings};
pub use bliss::{
    Bliss, BlissSettings, DifferenceStep, Distillation, DomainWeights, ProxyOptimizer,
};
pub use color::ColorFit;
pub use deprecated::*;
pub use dsir::{Dsir, DsirFit, DsirSettings};
pub use fasttext::{FastText, FastTextSettings};
pub use keep::{Keep, Scope, Weighting};
pub use language::Language;
pub use loss::LossScorer;
pub use mates::{Mates, MatesSettings};
pub use pretrained::{
    Classifier, DocumentLoss, Embedder, Pretrained, PretrainedOptions, PretrainedScorer,
};
pub use random::{RandomMask, RandomScorer};
pub use reference::{ReferenceSettings, ReferenceTrainer};
pub use registry::{load_scorer, models_in_scorer};
pub use rho1::Rho1;
pub use score_model::ScoreModel;
pub use scorer::{Scorer, Scores};
pub use similar::SimilarFit;
pub use student::{StudentFit, StudentSettings};
pub use tokensift_kernels::Divergence;
