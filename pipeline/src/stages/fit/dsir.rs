//! `tokensift fit dsir`

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_lm::save_tokenizer;
use tokensift_scoring::{DsirFit, DsirSettings};

use super::Fitting;
use crate::context::{Context, Outcome};
use crate::forecast::{Cost, Forecast};
use crate::stages::Stage;
use crate::stages::bench::Bench;
use crate::stages::checkpoints::Checkpoints;
use crate::stages::learn::drive;
use crate::values::fraction;

/// By default, the pool's n-grams are counted in a sample of about this many tokens.
const SAMPLE_TOKENS: f64 = 5e8;
/// Its weight, written out in JSON.
const BYTES_PER_BUCKET: f64 = 20.0;

#[derive(Debug, Args)]
pub(crate) struct FitDsir {
    #[command(flatten)]
    fitting: Fitting,
    /// The longest n-gram, in words
    #[arg(long, value_name = "N", default_value_t = DsirSettings::default().ngrams as u8, value_parser = clap::value_parser!(u8).range(1..=8))]
    ngrams: u8,
    /// The numbers that n-grams are hashed to
    #[arg(long, value_name = "N", default_value_t = DsirSettings::default().buckets as u32, value_parser = clap::value_parser!(u32).range(2..=1 << 24))]
    buckets: u32,
    /// Score by the mean over a row's n-grams; their sum favours rows with few words
    #[arg(long)]
    per_ngram: bool,
    /// The share of the rows whose n-grams are counted [default: up to 500 million tokens]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    sample: Option<f64>,
    #[command(flatten)]
    checkpoints: Checkpoints,
}

impl FitDsir {
    /// The share that is counted of a pool of `tokens`.
    fn sample(&self, tokens: f64) -> f64 {
        self.sample.unwrap_or((SAMPLE_TOKENS / tokens).min(1.0))
    }
}

impl Stage for FitDsir {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let (mut plan, mut settings) = (Plan::new(Kind::Scorer), DsirSettings::default());
        let (pool, target) = self.fitting.open("dsir", &mut plan)?;
        (settings.ngrams, settings.buckets) = (self.ngrams.into(), self.buckets as usize);
        settings.per_ngram = self.per_ngram;
        let sample = self.sample(pool.count() as f64 * pool.store().mean_length());
        plan.settings(&settings)
            .setting("sample", sample)
            .setting("seed", (sample < 1.0).then_some(context.seed()));

        context.produce(&self.fitting.out, plan, |output| {
            let mut fit = DsirFit::new(&pool.sample(sample, context.seed()), &target, settings)?;
            let steps = fit.steps();
            drive("fit", &mut fit, steps, &self.checkpoints, &Bench::alone(output))?;
            let [target_ngrams, pool_ngrams] = fit.finish(&output.folder())?;
            save_tokenizer(pool.store(), &output.folder())?;
            Ok(Summary::new(json!({"target_ngrams": target_ngrams, "pool_ngrams": pool_ngrams})))
        })
    }

    fn forecast(&self, forecast: &mut Forecast, _: &Context) -> Result<Cost> {
        let (pool, target) = self.fitting.foreseen(forecast)?;
        let sample = self.sample(pool.tokens());
        let cost = Cost {
            rows: sample * pool.rows + target.rows,
            tokens: sample * pool.tokens() + target.tokens(),
            disk: f64::from(self.buckets) * BYTES_PER_BUCKET + pool.tokenizer.json().len() as f64,
            ..Cost::default()
        };
        forecast.foresee(&self.fitting.out, pool, None);
        Ok(cost)
    }
}
