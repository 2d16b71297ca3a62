//! What every stage is given, and what it gives back.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use candle_core::Device;
use serde_json::{Map, Value, json};
use tokensift_datasets::artifact::{Begun, Kind, Output, Plan, Summary};
use tokensift_kernels::{Kernels, Precision};

use crate::cli::Misuse;
use crate::interrupt;
use crate::terminal::{Report, figure, figures, table, task_lines};

#[derive(Clone, Debug)]
pub(crate) struct Context {
    /// `None` if the user gave none, which lets a recipe supply its own.
    pub seed: Option<u64>,
    pub device: Device,
    pub overwrite: bool,
}

impl Context {
    pub fn seed(&self) -> u64 {
        self.seed.unwrap_or(0)
    }

    /// Kernels in the `given` precision, or else in bf16 on a GPU and f32 on the CPU.
    pub fn kernels(&self, given: Option<Precision>, plan: &mut Plan) -> Result<Kernels> {
        let on_cpu = self.device.is_cpu();
        let precision = given.unwrap_or(if on_cpu { Precision::F32 } else { Precision::Bf16 });
        if precision == Precision::Int8 && !on_cpu {
            bail!(Misuse("--precision int8 is for the CPU".into()));
        }
        let name = format!("{precision:?}").to_lowercase();
        plan.setting("precision", (precision != Precision::F32).then_some(name));
        Ok(Kernels::FUSED.with_precision(precision))
    }

    /// Has `work` fill the artifact `out`, unless that already fulfils `plan`.
    pub fn produce(
        &self,
        out: &Path,
        plan: Plan,
        work: impl FnOnce(&Output) -> Result<Summary>,
    ) -> Result<Outcome> {
        interrupt::check()?;
        let (artifact, reused) = match Output::begin(out, plan, self.overwrite)? {
            Begun::Done(artifact) => (artifact, true),
            Begun::Fresh(output) => {
                let summary = work(&output)?;
                (output.finish(summary)?, false)
            }
        };
        interrupt::defer(false);
        let manifest = artifact.manifest();
        Ok(Outcome {
            kind: manifest.kind,
            out: Some(out.into()),
            reused,
            counts: manifest.summary.counts.clone(),
        })
    }
}

/// The result of one stage.
#[derive(Clone, Debug)]
pub(crate) struct Outcome {
    pub kind: Kind,
    pub out: Option<PathBuf>,
    /// Whether the result was already there.
    pub reused: bool,
    pub counts: Map<String, Value>,
}

impl Outcome {
    pub fn report(&self) -> Report {
        let mut json = self.counts.clone();
        json.insert("kind".into(), json!(self.kind));
        json.insert("out".into(), json!(self.out.as_ref().map(|out| out.display().to_string())));
        json.insert("reused".into(), self.reused.into());
        let place = self.out.as_ref().map_or(String::new(), |out| format!(" {}", out.display()));
        let note = if self.reused { " (already done)" } else { "" };
        let mut text = format!("{}{place}{note}: {}", self.kind, figures(&self.counts));
        if let Some(weights) = self.counts.get("weights").and_then(Value::as_object) {
            let lines = weights.iter().map(|(name, weight)| vec![name.clone(), figure(weight)]);
            text += &format!("\n{}", table(&["domain", "weight"], lines));
        }
        if let tasks @ [_, ..] = &task_lines(&self.counts)[..] {
            text += &format!("\n{}", table(&["task", "items", "measure", "value"], tasks.to_vec()));
        }
        Report { text, json: json.into() }
    }
}
