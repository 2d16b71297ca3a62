//! A stage's plan while it is drawn up: every setting and input that decides its result.

use std::ops::{Deref, DerefMut};
use std::path::Path;

use anyhow::Result;
use tokensift_datasets::artifact::{Begun, Kind, Output, Plan, Summary};
use tokensift_kernels::{Gpu, Kernels, Precision};

use crate::artifacts::Outcome;
use crate::engine::Engine;
use crate::error::needs;

pub(crate) struct Planner<'a> {
    pub engine: &'a Engine,
    pub plan: Plan,
}

impl Deref for Planner<'_> {
    type Target = Plan;

    fn deref(&self) -> &Plan {
        &self.plan
    }
}

impl DerefMut for Planner<'_> {
    fn deref_mut(&mut self) -> &mut Plan {
        &mut self.plan
    }
}

impl<'a> Planner<'a> {
    pub fn new(kind: Kind, engine: &'a Engine) -> Self {
        Self { engine, plan: Plan::new(kind) }
    }

    /// Kernels in the `given` precision, or else in bf16 on a GPU and f32 on the CPU.
    pub fn kernels(&mut self, given: Option<Precision>) -> Result<Kernels> {
        let precision = given.unwrap_or(if self.engine.prefers_bf16 {
            Precision::Bf16
        } else {
            Precision::F32
        });
        let is_int8 = precision == Precision::Int8;
        needs(is_int8, self.engine.device.is_cpu(), "[`precision`] int8 is for the CPU")?;
        let has_bf16 = Gpu::of(&self.engine.device)?.is_none_or(|gpu| gpu.has_bf16());
        needs(
            precision == Precision::Bf16,
            has_bf16,
            "[`precision`] bf16 needs an Ampere GPU or a later one",
        )?;
        self.setting("precision", (precision != Precision::F32).then_some(precision));
        Ok(Kernels::FUSED.with_precision(precision))
    }

    /// Has `work` fill the artifact `out`, unless that already fulfils the plan. Of several ranks, only
    /// the leader works.
    pub fn produce(
        self,
        out: &Path,
        work: impl FnOnce(&Output) -> Result<Summary>,
    ) -> Result<Outcome> {
        self.engine.cancellation.check()?;
        self.engine.group.lead(|| match Output::begin(out, self.plan, self.engine.overwrite)? {
            Begun::Done(artifact) => Ok(Outcome::of(&artifact, out, true)),
            Begun::Fresh(output) => {
                let summary = work(&output)?;
                Ok(Outcome::of(&output.finish(summary)?, out, false))
            }
        })
    }

    /// The same for a result that is kept only if there is an `out`. `work` gets the folder for its files.
    pub fn measure(
        self,
        out: Option<&Path>,
        work: impl FnOnce(Option<&Path>) -> Result<Summary>,
    ) -> Result<Outcome> {
        match out {
            Some(out) => self.produce(out, |output| work(Some(&output.folder()))),
            None => Ok(Outcome::new(self.kind(), None, work(None)?)),
        }
    }
}
