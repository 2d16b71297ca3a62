//! Decoders and encoders from Hugging Face folders, the pretraining loop, and evaluation.
//!
//! A [`Model`] trains and scores. A [`FrozenModel`] only scores, classifies or embeds, and is faster.
//!
//! Per-token lists are as long as a [`Batch`]'s tokens. Entry *t* is about predicting token *t*,
//! so the entry at the start of each row is 0 or false.
//!
//! ```
//! use candle_core::Device;
//! use tokensift_datasets::Row;
//! use tokensift_lm::{Batch, Config, Model};
//!
//! let config = Config::preset("nano", 100, 0, 8).expect("nano is a preset");
//! let model = Model::new(config, 0, &Device::Cpu)?;
//! let losses = model.token_losses(&Batch::new(&[Row::new(0, vec![5, 17, 3])]))?;
//! assert_eq!(losses[0], 0.0);
//! assert!((losses[1] - 100f64.ln()).abs() < 1.0);
//! # Ok::<(), tokensift_lm::Error>(())
//! ```

mod architecture;
mod batch;
mod config;
mod decoder;
mod deprecated;
mod dropout;
mod eval;
mod families;
mod flops;
mod folder;
mod frozen;
mod generation;
mod mask;
mod model;
mod prefix_tree;
mod presets;
mod stored;
mod tasks;
mod tokenizer_files;
mod train;
mod train_settings;

pub use architecture::Head;
pub use batch::Batch;
pub use config::Config;
pub use decoder::Affine;
pub use dropout::{Dropout, DropoutSchedule};
pub use eval::{Evaluation, evaluate};
pub use flops::RowFlops;
pub use folder::{SaveOptions, model_files};
pub use frozen::FrozenModel;
pub use mask::{Step, TokenMask};
pub use model::Model;
pub use tasks::{Task, TaskResult};
pub use tokenizer_files::{document_start, expected_start, inherited_files, save_tokenizer};
pub use tokensift_bilevel::{Error, Learner, Result};
pub use train::Trainer;
pub use train_settings::TrainSettings;
