//! `tokensift train`

use std::path::{Path, PathBuf};

use anyhow::Result;
use candle_core::DType;
use clap::Args;
use serde_json::json;
use tokensift_bilevel::Decay;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_datasets::{InFile, Rows};
use tokensift_kernels::Precision;
use tokensift_lm::{Config, Learner, SaveOptions, TrainSettings, Trainer, save_tokenizer};

use super::bench::Bench;
use super::dropout::{Dropout, dropout};
use super::inputs::{Data, ModelInput, open_beside};
use super::learn::{Pacing, final_mean};
use super::mask::{MaskOptions, MaskedRow};
use super::mixing::Mixing;
use super::{Stage, set};
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast, Pass, Trial, weight_bytes};
use crate::values::{at_least, not_negative, one_of, positive};

const EVAL_ROWS: u64 = 256;

#[derive(Debug, Args)]
pub(crate) struct Train {
    #[command(flatten)]
    data: Data,
    /// A preset (nano, micro, pythia-14m to pythia-2.8b, llama-134m, llama-0.5b, tinyllama-1.1b), a
    /// config.json, or a model folder or Hub name to go on from
    #[arg(long)]
    model: PathBuf,
    /// Optimizer steps
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    steps: u64,
    /// The model folder to write
    #[arg(long, value_name = "MODEL")]
    out: PathBuf,
    /// Rows per step [default: 16]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    batch_size: Option<u64>,
    /// The peak learning rate [default: 3e-3 at width 64, less for wider models]
    #[arg(long, value_name = "X", value_parser = positive)]
    lr: Option<f64>,
    /// Steps until the peak [default: a twentieth, at most 2000]
    #[arg(long, value_name = "N")]
    warmup_steps: Option<u64>,
    /// What follows the warm-up [default: wsd]
    #[arg(long, value_parser = one_of([("wsd", Decay::Wsd), ("cosine", Decay::Cosine)]))]
    schedule: Option<Decay>,
    /// AdamW's decay of matrices [default: 0.1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    weight_decay: Option<f64>,
    /// The longest gradient, or 0 for no limit [default: 1]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    clip: Option<f64>,
    /// The numbers in which matrices are multiplied; the weights stay in f32, and only a GPU gains
    /// [default: f32, but bf16 on a GPU]
    #[arg(long, value_parser = one_of([("f32", Precision::F32), ("bf16", Precision::Bf16)]))]
    precision: Option<Precision>,
    /// A rate for all four dropouts, or the output of tune stn, whose schedule is replayed over
    /// --steps [default: 0]
    #[arg(long, value_name = "RATE|TUNING", value_parser = dropout)]
    dropout: Option<Dropout>,
    /// Ignore the optimizer state beside the starting model
    #[arg(long)]
    fresh_optimizer: bool,
    /// The type of the saved weights
    #[arg(long, default_value = "f32", value_parser = one_of([("f32", DType::F32), ("f16", DType::F16), ("bf16", DType::BF16)]))]
    save_dtype: DType,
    /// Split the saved weights into files of at most this many megabytes
    #[arg(long, value_name = "MB", default_value = "5000", value_parser = at_least(1))]
    max_shard_size: u64,
    /// Record the loss on a sample of this store as training goes, as eval_loss in the metrics
    #[arg(long, value_name = "DATA")]
    eval: Option<PathBuf>,
    /// Steps between two such looks [default: a twentieth of --steps]
    #[arg(long, value_name = "N", requires = "eval", value_parser = at_least(1))]
    eval_every: Option<u64>,
    /// The rows in that sample [default: 256]
    #[arg(long, value_name = "N", requires = "eval", value_parser = at_least(1))]
    eval_rows: Option<u64>,
    #[command(flatten)]
    mixing: Mixing,
    #[command(flatten)]
    pacing: Pacing,
    #[command(flatten)]
    mask: MaskOptions,
}

impl Train {
    fn settings(&self, config: &Config, context: &Context) -> TrainSettings {
        let mut settings = TrainSettings::new(config, self.steps);
        set(&mut settings.batch_size, self.batch_size.map(|size| size as usize));
        set(&mut settings.lr, self.lr);
        set(&mut settings.warmup_steps, self.warmup_steps);
        set(&mut settings.schedule, self.schedule);
        set(&mut settings.weight_decay, self.weight_decay);
        set(&mut settings.clip, self.clip);
        settings.seed = context.seed();
        settings
    }

    /// The rows of `--eval`, which are the same for every seed, and the steps between two looks.
    fn watched(&self, trained_on: &Rows, plan: &mut Plan) -> Result<Option<(Rows, u64)>> {
        let Some(path) = &self.eval else { return Ok(None) };
        let rows = open_beside("held-out data", path, trained_on.store(), plan)?;
        let (every, count) = self.looks();
        plan.setting("eval_every", every).setting("eval_rows", count);
        Ok(Some((rows.sample(count as f64 / rows.count() as f64, 0), every)))
    }

    /// The steps between two looks at `--eval`, and the rows of each.
    fn looks(&self) -> (u64, u64) {
        (self.eval_every.unwrap_or(self.steps.div_ceil(20)), self.eval_rows.unwrap_or(EVAL_ROWS))
    }

    fn save(
        &self,
        trainer: &Trainer,
        settings: &TrainSettings,
        rows: &Rows,
        folder: &Path,
    ) -> Result<Summary> {
        let mut options = SaveOptions::default();
        options.dtype = self.save_dtype;
        options.shard_bytes = self.max_shard_size as usize * 1_000_000;
        trainer.model().save(folder, options)?;
        trainer.save_optimizer(folder)?;
        trainer.metrics().write(folder)?;
        save_tokenizer(rows.store(), folder)?;
        let masked: Vec<_> =
            trainer.masked_rows()?.into_iter().take(MaskedRow::KEPT).map(MaskedRow::from).collect();
        if !masked.is_empty() {
            let path = folder.join(MaskedRow::FILE);
            std::fs::write(&path, serde_json::to_vec(&masked)?).in_file(&path)?;
        }
        let total = |column| trainer.metrics().column(column).sum::<f64>() as u64;
        Ok(Summary::new(json!({
            "parameters": trainer.model().config().parameter_count(),
            "steps": self.steps,
            "total_steps": settings.earlier_steps + self.steps,
            "tokens": total("tokens"),
            "kept_tokens": total("kept_tokens"),
            "loss": final_mean(trainer.metrics(), "loss"),
            "flops": trainer.flops(),
        })))
    }
}

impl Stage for Train {
    fn check(&self) -> Result<(), Misuse> {
        self.mask.check()
    }

    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Model);
        let mut rows = self.data.open(&mut plan)?;
        let start = ModelInput::trainable("model", &self.model, rows.store(), &mut plan)?;
        let mut settings = self.settings(&start.config, context);
        let earlier = start.artifact.as_ref().and_then(|model| model.count("total_steps"));
        set(&mut settings.earlier_steps, earlier);
        plan.settings(&settings)
            .setting("save_dtype", self.save_dtype.as_str())
            .setting("max_shard_size", self.max_shard_size);
        self.pacing.plan(&mut plan);
        let kernels = context.kernels(self.precision, &mut plan)?;
        let carried = if self.fresh_optimizer { None } else { start.optimizer_state(&mut plan)? };
        let mask = self.mask.plan(&settings, &mut rows, &mut plan)?;
        let drawn = rows.count().max(settings.rows() as u64);
        let rows = self.mixing.apply(rows, drawn, settings.seed, &mut plan)?;
        let dropout = self.dropout.as_ref().map(|dropout| dropout.open(&mut plan)).transpose()?;
        let watched = self.watched(&rows, &mut plan)?;

        Bench::produce(context, &self.out, plan, |bench| {
            let load = |model: &ModelInput| {
                Ok(self
                    .pacing
                    .limit(model.load(context)?, rows.store(), bench)
                    .with_kernels(kernels))
            };
            let mut trainer =
                Trainer::new(load(&start)?, &rows, settings.clone(), mask.build(load)?);
            if let Some(folder) = carried {
                trainer.restore_optimizer(folder)?;
            }
            if let Some(dropout) = dropout {
                trainer.replay(dropout);
            }
            if let Some((rows, every)) = watched {
                trainer.watch(rows, every);
            }
            self.pacing.learn("train", &mut trainer, self.steps, bench)?;
            bench.write(|folder| self.save(&trainer, &settings, &rows, folder))
        })
    }

    fn forecast(&self, forecast: &mut Forecast, context: &Context) -> Result<Cost> {
        let data = self.data.foreseen(forecast)?;
        let (config, _) = forecast.trainable(&self.model, &data)?;
        let (settings, weights, length) =
            (self.settings(&config, context), weight_bytes(&config), data.length);
        let mask = self.mask.forecast(&settings, &config, length, forecast)?;
        let activations = self.pacing.activation_bytes(&config, settings.batch_size, length);
        let mut cost = Cost {
            rows: settings.rows(),
            tokens: settings.rows() * length,
            flops: settings.rows() * config.flops(length).training() + mask.flops,
            // The weights, two moments, a pass's gradient and the sum of those before.
            memory: 5.0 * weights + activations + data.sampling_bytes() + mask.memory,
            disk: weights * (2.0 + self.save_dtype.size_in_bytes() as f64 / 4.0)
                + data.tokenizer.json().len() as f64,
            trial: Some(Trial {
                config: config.clone(),
                pass: Pass::Gradient,
                length,
                precision: self.precision,
            }),
            ..Cost::default()
        };
        if let Some(path) = &self.eval {
            let (held_out, (every, rows)) = (forecast.table(path)?, self.looks());
            let rows = held_out.rows.min(rows as f64) * (self.steps.div_ceil(every) + 1) as f64;
            cost.flops += rows * config.flops(held_out.length).forward;
        }
        forecast.foresee(&self.out, data, Some(config));
        Ok(cost)
    }
}
