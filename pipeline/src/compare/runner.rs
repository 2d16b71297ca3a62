//! Runs the stages of a comparison, as a recipe would.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use anyhow::{Context as _, Result};
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokensift_datasets::Metrics;
use tokensift_datasets::artifact::Artifact;
use tokensift_scoring::BlissSettings;

use super::Compare;
use super::interval::Blocks;
use super::method::Method;
use crate::context::Context;
use crate::recipe::parse_job;
use crate::terminal::log;

/// What `--set` can name.
pub(super) const ROLES: [&str; 11] = [
    "warmup", "proxy", "train", "score", "select", "bliss", "dsir", "mates", "domains", "blade",
    "rho1",
];
/// The points on a learning curve.
const LOOKS: u64 = 10;

/// A finished stage.
#[derive(Clone)]
struct Made {
    path: String,
    /// Its own cost.
    flops: f64,
}

/// One trained model's results.
#[derive(Default)]
pub(super) struct Trial {
    /// Of training and selecting, without the warm-up that all share.
    pub flops: f64,
    /// By test set.
    pub blocks: Vec<Blocks>,
    /// The loss on a sample of the first test set, by step.
    pub curve: Vec<(f64, f64)>,
}

type Keys<'a> = Vec<(&'a str, String)>;

pub(super) struct Runner<'a> {
    compare: &'a Compare,
    /// Without one, stages are only checked.
    context: Option<&'a Context>,
    first_seed: u64,
    made: HashMap<String, Made>,
    /// The roles of the stages so far.
    pub roles: HashSet<String>,
    /// The evaluations that were read, by name.
    pub evaluations: IndexMap<String, Artifact>,
}

/// A stage that runs no model records none.
fn flops_in(counts: &Map<String, Value>) -> f64 {
    counts.get("flops").and_then(Value::as_f64).unwrap_or(0.0)
}

fn text(path: &Path) -> Result<String> {
    Ok(path.to_str().with_context(|| format!("{}: the path must be UTF-8", path.display()))?.into())
}

impl<'a> Runner<'a> {
    pub fn new(compare: &'a Compare, context: Option<&'a Context>, first_seed: u64) -> Self {
        Self {
            compare,
            context,
            first_seed,
            made: HashMap::new(),
            roles: HashSet::new(),
            evaluations: IndexMap::new(),
        }
    }

    /// Runs a stage that all seeds share, or one of `seed`. What `--set` says of `roles` replaces `keys`.
    fn stage(
        &mut self,
        name: &str,
        seed: Option<u64>,
        command: &str,
        roles: &[&str],
        keys: Keys,
    ) -> Result<Made> {
        let name = seed.map_or(name.into(), |seed| format!("seed-{seed}/{name}"));
        if let Some(made) = self.made.get(&name) {
            return Ok(made.clone());
        }
        self.roles.extend(roles.iter().map(|role| role.to_string()));
        let changes =
            self.compare.set.iter().filter(|change| roles.contains(&change.role.as_str()));
        let changes: Keys =
            changes.map(|change| (change.key.as_str(), change.value.clone())).collect();
        let kept =
            keys.into_iter().filter(|(key, _)| changes.iter().all(|change| change.0 != *key));
        let keys = kept.chain([("command", command.into())]).chain(changes.clone());
        let out = self.compare.out.join(&name);
        let job =
            parse_job(&name, keys.map(|(key, value)| (key.into(), vec![value])).collect(), &out);
        let job = job.with_context(|| format!("stage {name}"))?;
        let mut made = Made { path: text(&out)?, flops: 0.0 };
        if let Some(context) = self.context {
            log(&name);
            let outcome = job.run(context, Some(seed.unwrap_or(self.first_seed)))?;
            made.flops = flops_in(&outcome.counts);
        }
        self.made.insert(name, made.clone());
        Ok(made)
    }

    /// `model` after `steps` steps on the pool.
    fn warmed(&mut self, role: &str, model: &Path, steps: u64) -> Result<Made> {
        if steps == 0 {
            return Ok(Made { path: text(model)?, flops: 0.0 });
        }
        let mut keys = vec![
            ("data", text(&self.compare.pool)?),
            ("model", text(model)?),
            ("steps", steps.to_string()),
        ];
        keys.extend(
            (role == "warmup").then(|| ("batch_size", self.compare.batch_size.to_string())),
        );
        self.stage(role, None, "train", &[role], keys)
    }

    fn warmup(&mut self) -> Result<String> {
        Ok(self.warmed("warmup", &self.compare.model, self.compare.warmup_steps())?.path)
    }

    /// What `train` needs in order to learn from the rows that `picker` favours, and what they cost.
    fn pick(&mut self, picker: &str, seed: u64) -> Result<(Keys<'static>, f64)> {
        let (compare, mut flops) = (self.compare, 0.0);
        let pool = ("data", text(&compare.pool)?);
        let mut fitting = vec![pool.clone(), ("target", text(&compare.target)?)];
        let mut selecting = vec![("top", compare.top.to_string())];
        match picker {
            "bliss" | "domains" => {
                let proxy = self.warmed("proxy", &compare.proxy, compare.proxy_steps())?;
                flops += proxy.flops;
                fitting.extend([
                    ("proxy", proxy.path),
                    ("steps", compare.steps.min(BlissSettings::STEPS).to_string()),
                ]);
            }
            "mates" => fitting.push(("proxy", self.warmup()?)),
            "dsir" => fitting.push(("per_ngram", "true".into())),
            "perplexity" => {
                selecting = vec![(
                    "band",
                    format!("{}:{}", 0.5 - compare.top / 2.0, 0.5 + compare.top / 2.0),
                )]
            }
            _ => {}
        }
        if picker == "domains" {
            let weights =
                self.stage("domains-weights", Some(seed), "fit domains", &[picker], fitting)?;
            return Ok((vec![pool, ("weights", weights.path)], flops + weights.flops));
        }
        // Counting words, and the warm-up's losses, come out the same for every seed.
        let owner = Some(seed).filter(|_| !["dsir", "perplexity"].contains(&picker));
        let scores = match compare.scores.iter().find(|given| given.0 == picker) {
            Some((_, path)) => {
                let flops = flops_in(&Artifact::open(path)?.manifest().summary.counts);
                Made { path: text(path)?, flops }
            }
            None => {
                let by = if picker == "perplexity" {
                    ("model", self.warmup()?)
                } else {
                    let scorer = self.stage(
                        &format!("{picker}-scorer"),
                        owner,
                        &format!("fit {picker}"),
                        &[picker],
                        fitting,
                    )?;
                    flops += scorer.flops;
                    ("scorer", scorer.path)
                };
                self.stage(&format!("{picker}-scores"), owner, "score", &["score"], vec![pool, by])?
            }
        };
        selecting.push(("scores", scores.path));
        let selection = self.stage(
            &format!("{picker}-selection"),
            Some(seed),
            "select",
            &["select"],
            selecting,
        )?;
        Ok((vec![("data", selection.path)], flops + scores.flops))
    }

    /// Trains from the warm-up by `method`, and evaluates.
    pub fn method(&mut self, method: &Method, seed: u64) -> Result<Trial> {
        let pool = Ok((vec![("data", text(&self.compare.pool)?)], 0.0));
        let (mut keys, flops) =
            method.rows.as_ref().map_or(pool, |picker| self.pick(picker, seed))?;
        let mut roles = vec!["train"];
        if let Some(mask) = &method.mask {
            keys.extend([("mask", mask.clone()), ("target", text(&self.compare.target)?)]);
            roles.push(mask);
        }
        let trial = self.trial(&method.name, seed, self.compare.steps, &roles, keys)?;
        Ok(Trial { flops: trial.flops + flops, ..trial })
    }

    /// Trains from the warm-up on random rows of the pool, and evaluates.
    pub fn control(&mut self, steps: u64, seed: u64) -> Result<Trial> {
        let name =
            if steps == self.compare.steps { "random".into() } else { format!("random-{steps}") };
        self.trial(&name, seed, steps, &["train"], vec![("data", text(&self.compare.pool)?)])
    }

    fn trial(
        &mut self,
        name: &str,
        seed: u64,
        steps: u64,
        roles: &[&str],
        mut keys: Keys,
    ) -> Result<Trial> {
        let compare = self.compare;
        keys.extend([
            ("model", self.warmup()?),
            ("steps", steps.to_string()),
            ("batch_size", compare.batch_size.to_string()),
        ]);
        if steps == compare.steps {
            keys.extend([
                ("eval", text(&compare.test[0].1)?),
                ("eval_every", steps.div_ceil(LOOKS).to_string()),
            ]);
        }
        let model = self.stage(name, Some(seed), "train", roles, keys)?;
        let mut trial = Trial { flops: model.flops, ..Trial::default() };
        for (test, data) in &compare.test {
            let (name, keys) = (
                format!("{name}-on-{test}"),
                vec![("model", model.path.clone()), ("data", text(data)?)],
            );
            let made = self.stage(&name, Some(seed), "eval", &[], keys)?;
            if self.context.is_some() {
                let evaluation = Artifact::open(made.path.as_ref())?;
                trial
                    .blocks
                    .push(Blocks::deserialize(&evaluation.manifest().summary.layout["blocks"])?);
                self.evaluations.insert(format!("seed-{seed}/{name}"), evaluation);
            }
        }
        if self.context.is_some() {
            trial.curve = Metrics::read(model.path.as_ref())?.curve("eval_loss");
        }
        Ok(trial)
    }
}
