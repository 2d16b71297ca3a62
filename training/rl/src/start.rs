//! The dispatch from an [`Experiment`] to its family's defaults and method.

use serde::Deserialize;
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_datasets::{as_flag, spell};

use crate::experiment::{Experiment, Family, Files};
use crate::run::Run;
use crate::{bchg, bomrl, fsddpg, sobirl};

/// Settings that a stored experiment may lack. A `revision` only tells a corrected result from the
/// earlier one.
const OPTIONAL: [&str; 10] = [
    "revision",
    "hypergradient",
    "saturation",
    "proximal",
    "adaptations",
    "max_velocity",
    "score_clip",
    "reward_clip",
    "indirect_delay",
    "damping",
];

/// An iteration is one step, or in an off-policy method all steps up to the next evaluation.
#[derive(Deserialize)]
struct Length {
    steps: u64,
    eval_every: Option<u64>,
}

impl Experiment {
    /// The defaults of `method`, or of the family's own, on `env`; or why the two do not go together.
    pub fn new(family: Family, method: Option<&str>, env: &str) -> Result<Self, String> {
        Self::with_settings(family, method, env, []).map_err(|cause| spell(&cause, &as_flag))
    }

    /// [`Experiment::new`], and then [`Experiment::set`] for each of `changes`. Their errors name
    /// flags, while this one's leave the spelling of a setting to [`spell`].
    pub fn with_settings(
        family: Family,
        method: Option<&str>,
        env: &str,
        changes: impl IntoIterator<Item = (String, Value)>,
    ) -> Result<Self, String> {
        if !family.takes(env) {
            let known = family.environments().join(", ");
            return Err(format!("the environment must be one of {known}"));
        }
        let (methods, defaults): (_, fn(&str, &str) -> Vec<Value>) = match family {
            Family::Fsddpg => (fsddpg::methods(env), fsddpg::defaults),
            Family::Sobirl => (sobirl::methods(env), sobirl::defaults),
            Family::Bchg => (bchg::METHODS, bchg::defaults),
            Family::Bomrl => (bomrl::METHODS, bomrl::defaults),
        };
        let method = method.unwrap_or(methods[0]);
        if !methods.contains(&method) {
            return Err(format!("on {env}, [`method`] must be one of {}", methods.join(", ")));
        }
        let parts = [json!({"method": method, "seed": 0})].into_iter().chain(defaults(method, env));
        let settings = parts.flat_map(|part| part.as_object().cloned()).flatten().collect();
        let mut experiment = Self { family, env: env.into(), settings };
        for (name, value) in changes {
            experiment.change(&name, value, |name| format!("[`{name}`]"))?;
        }
        Ok(experiment)
    }

    /// The same on another environment, which the same method must be able to take.
    pub fn on(self, env: &str) -> Result<Self, String> {
        let other = Self::new(self.family, Some(self.method()), env)?;
        let is_known =
            |name: &String| self.settings.contains_key(name) || OPTIONAL.contains(&&**name);
        match other.settings.keys().all(is_known) {
            true => Ok(Self { env: other.env, ..self }),
            false => Err(format!("{env} is another kind of problem than {}", self.env)),
        }
    }

    /// Opens the environment, and initializes the policy.
    pub fn start(&self, files: &Files) -> Result<Run> {
        let method = match self.family {
            Family::Fsddpg => fsddpg::start(self)?,
            Family::Sobirl => sobirl::start(self, files)?,
            Family::Bchg => bchg::start(self, files)?,
            Family::Bomrl => bomrl::start(self, files)?,
        };
        let Length { steps, eval_every } = self.read()?;
        let name = files.env.first().map(|file| file.path.display().to_string());
        let iterations = steps.div_ceil(eval_every.unwrap_or(1));
        Ok(Run::new(method, iterations, name.as_ref().unwrap_or(&self.env)))
    }
}
