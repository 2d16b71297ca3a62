//! Four bilevel methods of reinforcement learning, with their baselines and environments.
//!
//! | family | the upper level learns | the lower level |
//! |---|---|---|
//! | FSDDPG | An actor, as the leader of a Stackelberg game | A critic, as the follower |
//! | SoBiRL | A reward, from a goal or from preferences | A policy for that reward |
//! | BC-HG | A leader's configuration or policy | A follower's best response |
//! | BO-MRL | A meta-policy | One adaptation to a task |
//!
//! An [`Experiment`] holds the settings, and starts a [`Run`], which is a
//! [`Learner`](tokensift_bilevel::Learner).
//!
//! ```
//! use tokensift_bilevel::Learner;
//! use tokensift_rl::{Experiment, Family, Files};
//!
//! let mut experiment = Experiment::new(Family::Fsddpg, None, "toy-2")?;
//! experiment.set("damping", 0.001.into())?;
//! let mut run = experiment.start(&Files::default())?;
//! for _ in 0..run.iterations() {
//!     run.step()?;
//! }
//! assert!(run.evaluate(0)?["return"].as_f64() > Some(-1e-6));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bchg;
mod bomrl;
mod critics;
mod env;
mod experiment;
mod fsddpg;
mod network;
mod numbers;
mod off_policy;
mod replay;
mod run;
mod sobirl;
mod start;
mod tabular;

pub use experiment::{Experiment, Family, Files};
pub use run::Run;
