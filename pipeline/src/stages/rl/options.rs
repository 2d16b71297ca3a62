//! The options of each method. A field that was given replaces the setting of its name.

use std::path::PathBuf;

use clap::Args;
use clap::builder::TypedValueParser;
use serde::Serialize;
use tokensift_rl::{Experiment, Family};

use crate::values::{at_least, below_one, fraction, not_negative, positive};

pub(crate) trait Options: Args + Serialize {
    const FAMILY: Family;

    fn method(&self) -> Option<&str>;

    /// Finds what the names of the settings alone do not show.
    fn check(&self, _experiment: &Experiment) -> Result<(), String> {
        Ok(())
    }

    fn test(&self) -> &[PathBuf] {
        &[]
    }

    fn preferences(&self) -> &[PathBuf] {
        &[]
    }
}

/// A number of things that are in memory together.
fn up_to(most: u64) -> impl TypedValueParser<Value = u64> {
    clap::value_parser!(u64).range(1..=most)
}

#[derive(Debug, Args, Serialize)]
pub(super) struct Common {
    /// Steps of the upper level; for an actor with a critic, steps in the environment
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    steps: Option<u64>,
    /// The learning rate of the upper level, or of the actor
    #[arg(long, value_name = "X", value_parser = positive)]
    lr: Option<f64>,
    /// What one update learns from: transitions, or SoBiRL's trajectories, or BO-MRL's tasks
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000))]
    batch_size: Option<u64>,
    /// The weight of the next step's reward, gamma
    #[arg(long, value_name = "X", value_parser = below_one)]
    discount: Option<f64>,
    /// The steps after which an episode is cut off
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000))]
    horizon: Option<u64>,
}

#[derive(Debug, Args, Serialize)]
struct Networks {
    /// The units of each hidden layer [default: 64,64, or 64 after convolutions]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = up_to(8192))]
    hidden: Vec<u64>,
    /// The episodes of a measurement [default: 10, or 20 in bomrl]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    episodes: Option<u64>,
}

#[derive(Debug, Args, Serialize)]
#[command(next_help_heading = "For an actor with a critic")]
struct OffPolicy {
    #[command(flatten)]
    #[serde(flatten)]
    networks: Networks,
    /// The critic's learning rate [default: 0.001, or 0.1 on the toys]
    #[arg(long, value_name = "X", value_parser = positive)]
    critic_lr: Option<f64>,
    /// Steps of random actions before learning starts [default: 1000]
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    warmup_steps: Option<u64>,
    /// Steps between two updates [default: 1, or 4 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    update_every: Option<u64>,
    /// Steps between two measurements [default: 1000, or 5000 in Gymnasium]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    eval_every: Option<u64>,
    /// The transitions that are remembered [default: a million, or 20000 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    replay_size: Option<u64>,
    /// The share by which target networks follow at an update [default: 0.005]
    #[arg(long, value_name = "X", value_parser = fraction)]
    target_rate: Option<f64>,
}

#[derive(Debug, Args, Serialize)]
pub(crate) struct Fsddpg {
    /// Fast Stackelberg, full Stackelberg, or plain; each on DDPG or TD3 [default: fsddpg]
    #[arg(long, value_parser = ["fsddpg", "fstd3", "sddpg", "std3", "ddpg", "td3"])]
    method: Option<String>,
    /// How the fast methods solve with k2: by its diagonal blocks, or by conjugate gradients [default: blocks]
    #[arg(long, value_parser = ["blocks", "cg"])]
    solver: Option<String>,
    /// The weights in one block [default: 1]
    #[arg(long, value_name = "N", value_parser = up_to(4096))]
    block_size: Option<u64>,
    /// Steps of conjugate gradients [default: 5]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    cg_steps: Option<u64>,
    /// What is added to the diagonal of k2, as a share of its trace [default: 1]
    #[arg(long, value_name = "X", value_parser = positive)]
    damping: Option<f64>,
    /// The deviation of the noise on actions, which run from -1 to 1 [default: 0.1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    noise: Option<f64>,
    #[command(flatten)]
    #[serde(flatten)]
    agent: OffPolicy,
}

impl Options for Fsddpg {
    const FAMILY: Family = Family::Fsddpg;

    fn method(&self) -> Option<&str> {
        self.method.as_deref()
    }

    fn check(&self, experiment: &Experiment) -> Result<(), String> {
        match experiment.get("solver").and_then(|solver| solver.as_str()) {
            Some("cg") if self.block_size.is_some() => {
                Err("--block-size is for --solver blocks".into())
            }
            Some("blocks") if self.cg_steps.is_some() => Err("--cg-steps needs --solver cg".into()),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Args, Serialize)]
pub(crate) struct Sobirl {
    /// On tables: SoBiRL (exact), M-SoBiRL (model) or Stoc-SoBiRL (stochastic). From preferences: practical
    /// SoBiRL or DRLHF. On the true reward: SAC [default: exact, model on synthetic, or else practical]
    #[arg(long, value_parser = ["exact", "model", "stochastic", "practical", "drlhf", "sac"])]
    method: Option<String>,
    /// The weight of the lower level's entropy, tau [default: 0.1, or 1 on synthetic]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "On tables")]
    temperature: Option<f64>,
    /// The weight of half the squared bonuses [default: 0.001]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "On tables")]
    penalty: Option<f64>,
    /// M-SoBiRL's backups in a step, N [default: 10]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "On tables")]
    lower_steps: Option<u64>,
    /// Its step size for the linear system, eta [default: 0.5]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "On tables")]
    tracking_lr: Option<f64>,
    /// Stoc-SoBiRL's rollouts from each state and action, J [default: 4]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "On tables")]
    rollouts: Option<u64>,
    /// What it keeps of the earlier estimate, 1 - mu [default: 0.5]
    #[arg(long, value_name = "X", value_parser = below_one, help_heading = "On tables")]
    momentum: Option<f64>,
    /// Pairs of segments with a preference [default: the true reward judges the agent's own]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pairs", "segment", "save_preferences"], help_heading = "From preferences")]
    #[serde(skip)]
    preferences: Vec<PathBuf>,
    /// The pairs that it judges [default: 600]
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000), help_heading = "From preferences")]
    pairs: Option<u64>,
    /// The steps in a segment [default: 25]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    segment: Option<u64>,
    /// Write those pairs as preferences.parquet
    #[arg(long, help_heading = "From preferences")]
    save_preferences: bool,
    /// Steps between two turns of the reward, N [default: 1000]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    reward_every: Option<u64>,
    /// Its updates in a turn [default: 50, or 10 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    reward_steps: Option<u64>,
    /// The pairs in an update [default: 32, or 8 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    reward_batch_size: Option<u64>,
    /// Its learning rate [default: 0.001]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "From preferences")]
    reward_lr: Option<f64>,
    /// What the hypergradient's term through the policy counts for; the paper has 1 [default: 0.01]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "From preferences")]
    indirect_weight: Option<f64>,
    #[command(flatten)]
    #[serde(flatten)]
    agent: OffPolicy,
}

impl Options for Sobirl {
    const FAMILY: Family = Family::Sobirl;

    fn method(&self) -> Option<&str> {
        self.method.as_deref()
    }

    fn check(&self, experiment: &Experiment) -> Result<(), String> {
        let number = |name| experiment.get(name).and_then(|value| value.as_u64());
        match self.preferences.is_empty() {
            false if number("pairs").is_none() => {
                Err("--preferences needs --method practical or drlhf".into())
            }
            true if number("segment") > number("warmup_steps").min(number("replay_size")) => {
                Err("--warmup-steps and --replay-size must each be at least --segment".into())
            }
            _ => Ok(()),
        }
    }

    fn preferences(&self) -> &[PathBuf] {
        &self.preferences
    }
}

#[derive(Debug, Args, Serialize)]
pub(crate) struct Bchg {
    /// BC-HG, HPGD, or Naive-PGD, which leaves out the follower's response [default: bchg]
    #[arg(long, value_parser = ["bchg", "hpgd", "naive"])]
    method: Option<String>,
    /// On tables, sum every expectation and draw no trajectories
    #[arg(long, conflicts_with_all = ["batch_size", "horizon", "critic_lr"])]
    exact: bool,
    /// On thermal and lqr-game, draw each trajectory by itself as in the paper, and not with a twin
    /// in which the follower's noise is opposite
    #[arg(long)]
    independent: bool,
    /// What takes the step, on a hypergradient that is clipped to length 1 [default: adam, or sgd on thermal]
    #[arg(long, value_parser = ["sgd", "adam"])]
    optimizer: Option<String>,
    /// The learning rate of the leader's critic [default: 0.5, or 0.003 on lqr-game]
    #[arg(long, value_name = "X", value_parser = fraction)]
    critic_lr: Option<f64>,
    /// The weight of the follower's entropy, beta
    #[arg(long, value_name = "X", value_parser = positive)]
    temperature: Option<f64>,
    /// The follower's gamma; --discount is the leader's
    #[arg(long, value_name = "X", value_parser = below_one)]
    follower_discount: Option<f64>,
    /// The penalties that a leader without actions may place, in all [default: 0.2]
    #[arg(long, value_name = "X", value_parser = positive)]
    budget: Option<f64>,
    /// What it pays for each unit of those when an episode ends [default: 5]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    cost: Option<f64>,
}

impl Options for Bchg {
    const FAMILY: Family = Family::Bchg;

    fn method(&self) -> Option<&str> {
        self.method.as_deref()
    }
}

#[derive(Debug, Args, Serialize)]
pub(crate) struct Bomrl {
    /// BO-MRL, or MAML [default: bomrl]
    #[arg(long, value_parser = ["bomrl", "maml"])]
    method: Option<String>,
    /// KL(meta || adapted), its reverse, or the squared distance of the parameters [default: reverse-kl on
    /// tables, or else kl]
    #[arg(long, value_parser = ["kl", "reverse-kl", "euclidean"])]
    distance: Option<String>,
    /// The weight of that distance [default: 0.03 on tables, or else 0.05]
    #[arg(long, value_name = "X", value_parser = positive)]
    lambda: Option<f64>,
    /// The size of MAML's step, or Adam's rate in a network's adaptation
    #[arg(long, value_name = "X", value_parser = positive)]
    inner_lr: Option<f64>,
    /// Episodes for an adaptation [default: 20]; on tables, from each state and action [default: exact values]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    rollouts: Option<u64>,
    /// Files of tasks that are only tested on
    #[arg(long, value_name = "FILE", help_heading = "On tables")]
    #[serde(skip)]
    test: Vec<PathBuf>,
    /// The lakes to learn from [default: 20]
    #[arg(long, value_name = "N", value_parser = up_to(100_000), help_heading = "On tables")]
    lakes: Option<u64>,
    /// Have a step on a lake go to either side as often as ahead
    #[arg(long, help_heading = "On tables")]
    slippery: bool,
    /// How tasks differ: forward or backward, or a velocity from 0 to 2 [default: direction]
    #[arg(long, value_parser = ["direction", "velocity"], help_heading = "With a network")]
    goal: Option<String>,
    /// Adam's steps in an adaptation [default: 50]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "With a network")]
    inner_steps: Option<u64>,
    /// Steps of conjugate gradients [default: 10]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "With a network")]
    cg_steps: Option<u64>,
    /// What they add to the diagonal [default: 0.1]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    damping: Option<f64>,
    /// The most that a step changes the meta-policy, in KL divergence [default: 0.05, or 0.01 on point]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    max_kl: Option<f64>,
    #[command(flatten, next_help_heading = "With a network")]
    #[serde(flatten)]
    networks: Networks,
}

impl Options for Bomrl {
    const FAMILY: Family = Family::Bomrl;

    fn method(&self) -> Option<&str> {
        self.method.as_deref()
    }

    fn check(&self, experiment: &Experiment) -> Result<(), String> {
        match self.test.is_empty() || experiment.env() == Experiment::FILE {
            true => Ok(()),
            false => Err("--test is for tasks from files".into()),
        }
    }

    fn test(&self) -> &[PathBuf] {
        &self.test
    }
}
