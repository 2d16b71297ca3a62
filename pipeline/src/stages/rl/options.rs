//! The options of each method. A field that was given replaces the setting of its name.

use clap::builder::TypedValueParser;
use tokensift_rl::{Experiment, Family};

use crate::stages::prelude::*;

pub trait Options: Args + Clone + Serialize {
    const FAMILY: Family;
    const ABOUT: &str;

    /// Finds what the names of the settings alone do not show.
    fn check(&self, _experiment: &Experiment) -> Result<(), Misuse> {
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

/// The settings of every method.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Common {
    /// Upper-level steps; for actor-critic methods, environment steps
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    pub steps: Option<u64>,
    /// The learning rate of the upper level, or of the actor
    #[arg(long, value_name = "X", value_parser = positive)]
    pub lr: Option<f64>,
    /// The batch size: transitions, or SoBiRL's trajectories, or BO-MRL's tasks
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000))]
    pub batch_size: Option<u64>,
    /// The discount factor, gamma
    #[arg(long, value_name = "X", value_parser = below_one)]
    pub discount: Option<f64>,
    /// Truncate an episode after this many steps
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000))]
    pub horizon: Option<u64>,
}

/// The networks and their evaluation.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Networks {
    /// The units of each hidden layer [default: 64,64, or 64 after convolutions]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = up_to(8192))]
    pub hidden: Vec<u64>,
    /// Episodes per evaluation [default: 10, or 20 in bomrl]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub episodes: Option<u64>,
}

/// The settings of an off-policy actor-critic.
#[derive(Clone, Debug, Args, Serialize)]
#[command(next_help_heading = "For actor-critic methods")]
#[non_exhaustive]
pub struct OffPolicy {
    /// The networks.
    #[command(flatten)]
    #[serde(flatten)]
    pub networks: Networks,
    /// The critic's learning rate [default: 0.001, or 0.1 on the toys]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub critic_lr: Option<f64>,
    /// Steps of random actions before learning starts [default: 1000]
    #[arg(long, value_name = "N", value_parser = at_least(0))]
    pub warmup_steps: Option<u64>,
    /// Update every N environment steps [default: 1, or 4 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub update_every: Option<u64>,
    /// Evaluate every N environment steps [default: 1000, or 5000 in Gymnasium]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub eval_every: Option<u64>,
    /// The size of the replay buffer [default: a million, or 20000 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub replay_size: Option<u64>,
    /// The Polyak averaging rate of the target networks, tau [default: 0.005]
    #[arg(long, value_name = "X", value_parser = fraction)]
    pub target_rate: Option<f64>,
}

/// FSDDPG's settings.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Fsddpg {
    /// Fast Stackelberg, full Stackelberg, or plain; each on DDPG or TD3. ddpg-ttsu is DDPG with two
    /// time scales [default: fsddpg]
    #[arg(long, value_parser = ["fsddpg", "fstd3", "sddpg", "std3", "ddpg", "td3", "ddpg-ttsu"])]
    pub method: Option<String>,
    /// How the fast methods invert the critic's Gauss-Newton matrix (k2): by its diagonal blocks,
    /// or by conjugate gradients [default: blocks]
    #[arg(long, value_parser = ["blocks", "cg"])]
    pub solver: Option<String>,
    /// The size of a diagonal block [default: 1]
    #[arg(long, value_name = "N", value_parser = up_to(4096))]
    pub block_size: Option<u64>,
    /// Conjugate-gradient iterations [default: 5]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub cg_steps: Option<u64>,
    /// Damping added to the diagonal of that matrix, as a fraction of its trace [default: 1]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub damping: Option<f64>,
    /// The critic's updates for each of the actor's, in ddpg-ttsu [default: 10]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub critic_steps: Option<u64>,
    /// The standard deviation of the exploration noise; actions run from -1 to 1 [default: 0.1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub noise: Option<f64>,
    /// The actor and the critic.
    #[command(flatten)]
    #[serde(flatten)]
    pub agent: OffPolicy,
}

impl Options for Fsddpg {
    const FAMILY: Family = Family::Fsddpg;
    const ABOUT: &str = "FSDDPG: an actor that anticipates its critic's response; or DDPG, TD3, or full Stackelberg learning";

    fn check(&self, experiment: &Experiment) -> Result<(), Misuse> {
        let solver = experiment.get("solver").and_then(|solver| solver.as_str());
        let message = "[`block_size`] is for [`solver`] blocks";
        needs(self.block_size.is_some(), solver != Some("cg"), message)?;
        needs(self.cg_steps.is_some(), solver != Some("blocks"), "[`cg_steps`] needs [`solver`] cg")
    }
}

/// SoBiRL's settings.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Sobirl {
    /// Tabular: SoBiRL (exact), M-SoBiRL (model) or Stoc-SoBiRL (stochastic). From preferences: practical
    /// SoBiRL or DRLHF. On the true reward: SAC [default: exact, model on synthetic, or else practical]
    #[arg(long, value_parser = ["exact", "model", "stochastic", "practical", "drlhf", "sac"])]
    pub method: Option<String>,
    /// The lower level's entropy temperature, tau [default: 0.1, or 1 on synthetic]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "Tabular MDPs")]
    pub temperature: Option<f64>,
    /// The L2 penalty on the shaping bonuses [default: 0.001]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "Tabular MDPs")]
    pub penalty: Option<f64>,
    /// M-SoBiRL's Bellman backups per step, N [default: 10]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "Tabular MDPs")]
    pub lower_steps: Option<u64>,
    /// M-SoBiRL's step size for the linear system, eta [default: 0.5]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "Tabular MDPs")]
    pub tracking_lr: Option<f64>,
    /// Stoc-SoBiRL's rollouts from each state and action, J [default: 4]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "Tabular MDPs")]
    pub rollouts: Option<u64>,
    /// Stoc-SoBiRL's momentum, 1 - mu [default: 0.5]
    #[arg(long, value_name = "X", value_parser = below_one, help_heading = "Tabular MDPs")]
    pub momentum: Option<f64>,
    /// Preference-labelled pairs of segments [default: the agent's own, labelled by the true reward]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pairs", "segment", "save_preferences"], help_heading = "From preferences")]
    pub preferences: Vec<PathBuf>,
    /// The number of pairs to label [default: 600]
    #[arg(long, value_name = "N", value_parser = up_to(1_000_000), help_heading = "From preferences")]
    pub pairs: Option<u64>,
    /// The steps in a segment [default: 25]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    pub segment: Option<u64>,
    /// Write those pairs as preferences.parquet
    #[arg(long, help_heading = "From preferences")]
    pub save_preferences: bool,
    /// Train the reward model every N steps [default: 1000]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    pub reward_every: Option<u64>,
    /// The reward model's updates each time [default: 50, or 10 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    pub reward_steps: Option<u64>,
    /// The reward model's batch size, in pairs [default: 32, or 8 on Atari]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "From preferences")]
    pub reward_batch_size: Option<u64>,
    /// The reward model's learning rate [default: 0.001]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "From preferences")]
    pub reward_lr: Option<f64>,
    /// The weight of the hypergradient's indirect term; the paper has 1 [default: 0.01]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "From preferences")]
    pub indirect_weight: Option<f64>,
    /// Leave that term out for this share of the steps [default: 0.1]
    #[arg(long, value_name = "X", value_parser = below_one, help_heading = "From preferences")]
    pub indirect_delay: Option<f64>,
    /// Clip the learned reward that SAC sees to between -X and X; 0 turns clipping off [default: 0]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "From preferences")]
    pub reward_clip: Option<f64>,
    /// The actor and the critic.
    #[command(flatten)]
    #[serde(flatten)]
    pub agent: OffPolicy,
}

impl Options for Sobirl {
    const FAMILY: Family = Family::Sobirl;
    const ABOUT: &str =
        "SoBiRL: a reward, by shaping or from preferences, and its policy; or DRLHF, or SAC";

    fn check(&self, experiment: &Experiment) -> Result<(), Misuse> {
        let number = |name| experiment.get(name).and_then(|value| value.as_u64());
        let is_given = !self.preferences.is_empty();
        let message = "[`preferences`] needs [`method`] practical or drlhf";
        needs(is_given, number("pairs").is_some(), message)?;
        let fits = number("segment") <= number("warmup_steps").min(number("replay_size"));
        let message = "[`warmup_steps`] and [`replay_size`] must each be at least [`segment`]";
        needs(!is_given, fits, message)
    }

    fn preferences(&self) -> &[PathBuf] {
        &self.preferences
    }
}

/// BC-HG's settings.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Bchg {
    /// BC-HG, HPGD, or Naive-PGD, which leaves out the follower's response [default: bchg]
    #[arg(long, value_parser = ["bchg", "hpgd", "naive"])]
    pub method: Option<String>,
    /// On tabular MDPs, compute expectations exactly instead of sampling trajectories
    #[arg(long, conflicts_with_all = ["batch_size", "horizon", "critic_lr"])]
    pub exact: bool,
    /// On thermal and lqr-game, sample trajectories independently as in the paper, instead of in
    /// antithetic pairs
    #[arg(long)]
    pub independent: bool,
    /// On thermal, sample each V * grad log p and clip the norm of the leader's grad log p to this; the
    /// authors have 1 [default: average over the known noise instead]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub score_clip: Option<f64>,
    /// The leader's optimizer; the hypergradient's norm is clipped to 1 [default: adam, or sgd on thermal]
    #[arg(long, value_parser = ["sgd", "adam"])]
    pub optimizer: Option<String>,
    /// The learning rate of the leader's critic [default: 0.5, or 0.003 on lqr-game]
    #[arg(long, value_name = "X", value_parser = fraction)]
    pub critic_lr: Option<f64>,
    /// The follower's entropy temperature, beta
    #[arg(long, value_name = "X", value_parser = positive)]
    pub temperature: Option<f64>,
    /// The follower's discount factor; --discount is the leader's
    #[arg(long, value_name = "X", value_parser = below_one)]
    pub follower_discount: Option<f64>,
    /// The total penalty that a leader without actions may place on states [default: 0.2]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub budget: Option<f64>,
    /// The leader's cost per unit of that penalty, paid when an episode ends [default: 5]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    pub cost: Option<f64>,
}

impl Options for Bchg {
    const FAMILY: Family = Family::Bchg;
    const ABOUT: &str = "BC-HG: a leader that steers a follower; or HPGD, or Naive-PGD";
}

/// BO-MRL's settings.
#[derive(Clone, Debug, Args, Serialize)]
#[non_exhaustive]
pub struct Bomrl {
    /// BO-MRL, or MAML [default: bomrl]
    #[arg(long, value_parser = ["bomrl", "maml"])]
    pub method: Option<String>,
    /// The regularizer of the adaptation: KL(meta || adapted), its reverse, or the squared distance of the parameters [default: reverse-kl on
    /// tabular MDPs, or else kl]
    #[arg(long, value_parser = ["kl", "reverse-kl", "euclidean"])]
    pub distance: Option<String>,
    /// The regularizer's weight [default: 0.03 on tabular MDPs, or else 0.05]
    #[arg(long, value_name = "X", value_parser = positive)]
    pub lambda: Option<f64>,
    /// The size of MAML's step, or Adam's rate in a network's adaptation
    #[arg(long, value_name = "X", value_parser = positive)]
    pub inner_lr: Option<f64>,
    /// Episodes for an adaptation [default: 20, or 40 on Ant]; on tabular MDPs, from each state and action [default: exact values]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub rollouts: Option<u64>,
    /// Files of held-out test tasks
    #[arg(long, value_name = "FILE", help_heading = "Tabular MDPs")]
    pub test: Vec<PathBuf>,
    /// The number of meta-training lakes [default: 20]
    #[arg(long, value_name = "N", value_parser = up_to(100_000), help_heading = "Tabular MDPs")]
    pub lakes: Option<u64>,
    /// Make lakes slippery: a move goes to either side as often as ahead
    #[arg(long, help_heading = "Tabular MDPs")]
    pub slippery: bool,
    /// How tasks differ: forward or backward, or a velocity [default: direction]
    #[arg(long, value_parser = ["direction", "velocity"], help_heading = "With a network")]
    pub goal: Option<String>,
    /// Goal velocities run from 0 to this [default: 2, or 3 on Ant]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    pub max_velocity: Option<f64>,
    /// Adapt this many times in a row in an evaluation, each time on new episodes [default: 1]
    #[arg(long, value_name = "N", value_parser = up_to(1000), help_heading = "With a network")]
    pub adaptations: Option<u64>,
    /// The derivative of the whole adaptation, in a step that checks for improvement; or the paper's
    /// equation 8, in a step that checks only the KL divergence [default: full]
    #[arg(long, value_parser = ["full", "paper"], help_heading = "With a network")]
    pub hypergradient: Option<String>,
    /// Add this times half the squared distance of the weights to an adaptation's loss; the paper has 0 [default: 0.3]
    #[arg(long, value_name = "X", value_parser = not_negative, help_heading = "With a network")]
    pub proximal: Option<f64>,
    /// An adaptation's density ratios saturate at 1 plus this; the paper has 1 [default: 10]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    pub saturation: Option<f64>,
    /// Adam's steps in an adaptation [default: 50]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "With a network")]
    pub inner_steps: Option<u64>,
    /// Conjugate-gradient iterations [default: 10]
    #[arg(long, value_name = "N", value_parser = at_least(1), help_heading = "With a network")]
    pub cg_steps: Option<u64>,
    /// Conjugate-gradient damping [default: 0.1]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    pub damping: Option<f64>,
    /// The trust region: the largest KL divergence of a meta-policy step [default: 0.05, or 0.01 on point]
    #[arg(long, value_name = "X", value_parser = positive, help_heading = "With a network")]
    pub max_kl: Option<f64>,
    /// The networks.
    #[command(flatten, next_help_heading = "With a network")]
    #[serde(flatten)]
    pub networks: Networks,
}

impl Options for Bomrl {
    const FAMILY: Family = Family::Bomrl;
    const ABOUT: &str = "BO-MRL: a meta-policy that adapts to a new task in one step; or MAML";

    fn check(&self, experiment: &Experiment) -> Result<(), Misuse> {
        let is_velocity = self.goal.as_deref() == Some("velocity");
        needs(
            self.max_velocity.is_some(),
            is_velocity,
            "[`max_velocity`] needs [`goal`] velocity",
        )?;
        let has_files = experiment.env() == Experiment::FILE;
        needs(!self.test.is_empty(), has_files, "[`test`] is for tasks from files")
    }

    fn test(&self) -> &[PathBuf] {
        &self.test
    }
}
