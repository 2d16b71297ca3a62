//! What every stage is given, and what it gives back.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use candle_core::Device;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use tokensift_datasets::artifact::{Artifact, Begun, Kind, Output, Plan, Summary};
use tokensift_kernels::{Kernels, Precision};

use crate::cli::Misuse;
use crate::cluster::Cluster;
use crate::interrupt;
use crate::team::Team;
use crate::terminal::{Report, figure, figures, table, task_lines};

#[derive(Clone, Debug)]
pub(crate) struct Context {
    /// `None` if the user gave none, which lets a recipe supply its own.
    pub seed: Option<u64>,
    pub device: Device,
    /// Whether the default precision is that of a GPU. An executor takes this from its client.
    pub prefers_bf16: bool,
    pub overwrite: bool,
    pub cluster: Option<Cluster>,
    pub is_executor: bool,
    pub team: Team,
    /// The arguments of the running stage, for executors to parse.
    #[cfg_attr(not(feature = "cluster"), expect(dead_code))]
    pub line: Vec<OsString>,
}

impl Context {
    pub fn seed(&self) -> u64 {
        self.seed.unwrap_or(0)
    }

    /// Kernels in the `given` precision, or else in bf16 on a GPU and f32 on the CPU.
    pub fn kernels(&self, given: Option<Precision>, plan: &mut Plan) -> Result<Kernels> {
        let precision =
            given.unwrap_or(if self.prefers_bf16 { Precision::Bf16 } else { Precision::F32 });
        if precision == Precision::Int8 && !self.device.is_cpu() {
            bail!(Misuse("--precision int8 is for the CPU".into()));
        }
        let name = format!("{precision:?}").to_lowercase();
        plan.setting("precision", (precision != Precision::F32).then_some(name));
        Ok(Kernels::FUSED.with_precision(precision))
    }

    /// Has `work` fill the artifact `out`, unless that already fulfils `plan`. Of several ranks, only
    /// the leader works.
    pub fn produce(
        &self,
        out: &Path,
        plan: Plan,
        work: impl FnOnce(&Output) -> Result<Summary>,
    ) -> Result<Outcome> {
        interrupt::check()?;
        let outcome = self.team.lead(|| match Output::begin(out, plan, self.overwrite)? {
            Begun::Done(artifact) => Ok(Outcome::of(&artifact, out, true)),
            Begun::Fresh(output) => {
                let summary = work(&output)?;
                Ok(Outcome::of(&output.finish(summary)?, out, false))
            }
        });
        interrupt::defer(false);
        outcome
    }

    /// The same for a result that is kept only if there is an `out`. `work` gets the folder for its files.
    pub fn measure(
        &self,
        out: Option<&Path>,
        plan: Plan,
        work: impl FnOnce(Option<&Path>) -> Result<Summary>,
    ) -> Result<Outcome> {
        match out {
            Some(out) => self.produce(out, plan, |output| work(Some(&output.folder()))),
            None => {
                let (kind, counts) = (plan.kind(), work(None)?.counts);
                Ok(Outcome { kind, out: None, reused: false, counts, pending: None })
            }
        }
    }
}

/// The result of one stage.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub kind: Kind,
    pub out: Option<PathBuf>,
    /// Whether the result was already there.
    pub reused: bool,
    pub counts: Map<String, Value>,
    /// What the artifact still waits for, if this was one shard of it.
    pub pending: Option<String>,
}

impl Outcome {
    pub fn of(artifact: &Artifact, out: &Path, reused: bool) -> Self {
        let (kind, counts) = (artifact.manifest().kind, artifact.manifest().summary.counts.clone());
        Self { kind, out: Some(out.into()), reused, counts, pending: None }
    }

    pub fn report(&self) -> Report {
        let mut json = self.counts.clone();
        json.insert("kind".into(), json!(self.kind));
        json.insert("out".into(), json!(self.out.as_ref().map(|out| out.display().to_string())));
        json.insert("reused".into(), self.reused.into());
        let place = self.out.as_ref().map_or(String::new(), |out| format!(" {}", out.display()));
        let note = if self.reused { " (already done)" } else { "" };
        let state = self.pending.clone().unwrap_or_else(|| figures(&self.counts));
        let mut text = format!("{}{place}{note}: {state}", self.kind);
        for (key, header) in
            [("weights", ["domain", "weight"]), ("hyperparameters", ["hyperparameter", "value"])]
        {
            if let Some(values) = self.counts.get(key).and_then(Value::as_object) {
                let lines = values.iter().map(|(name, value)| vec![name.clone(), figure(value)]);
                text += &format!("\n{}", table(&header, lines));
            }
        }
        if let tasks @ [_, ..] = &task_lines(&self.counts)[..] {
            text += &format!("\n{}", table(&["task", "items", "measure", "value"], tasks.to_vec()));
        }
        Report { text, json: json.into() }
    }
}
