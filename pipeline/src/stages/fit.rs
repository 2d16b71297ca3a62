//! `tokensift fit bliss`

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{Kind, Plan, Summary};
use tokensift_lm::{Config, Learner, TrainSettings, Trainer, save_tokenizer};
use tokensift_scoring::{Bliss, BlissSettings, ProxyOptimizer, ScoreModel};

use super::inputs::{Data, ModelInput, open_scorer, open_target};
use super::learn::{Pacing, checkpoint_of, final_mean};
use super::{Stage, set};
use crate::cli::Misuse;
use crate::context::{Context, Outcome};
use crate::values::{at_least, fraction, not_negative, one_of, positive};

const WARMUP_STEPS: u64 = 300;

#[derive(Debug, Args)]
pub(crate) struct FitBliss {
    #[command(flatten)]
    data: Data,
    /// The store whose loss the selection should lower
    #[arg(long, value_name = "STORE")]
    target: PathBuf,
    /// The scorer to write
    #[arg(long, value_name = "SCORER")]
    out: PathBuf,
    /// A warmed-up model folder, or a preset or config.json to warm up first
    #[arg(long, value_name = "MODEL", default_value = "nano")]
    proxy: PathBuf,
    /// Steps of that warm-up [default: 300]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    warmup_steps: Option<u64>,
    /// The model that the selection is for; the proxy is pulled toward its predictions
    #[arg(long, value_name = "MODEL")]
    llm: Option<PathBuf>,
    /// An earlier round's scorer to go on from [default: the proxy's trunk with a new head]
    #[arg(long, value_name = "SCORER")]
    scorer: Option<PathBuf>,
    /// Updates of the score model, T
    #[arg(long, value_name = "N", default_value_t = BlissSettings::STEPS, value_parser = at_least(1))]
    steps: u64,
    /// Rows per batch, over which the softmax is taken [default: 16]
    #[arg(long, value_name = "N", value_parser = at_least(2))]
    batch_size: Option<u64>,
    /// The share of the rows to fit on [default: 1]
    #[arg(long, value_name = "FRACTION", value_parser = fraction)]
    sample: Option<f64>,
    /// Updates of the proxy per step [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    lower_steps: Option<u64>,
    /// How the proxy is updated [default: adam]
    #[arg(long, value_parser = one_of([("adam", ProxyOptimizer::Adam), ("sgd", ProxyOptimizer::Sgd)]))]
    proxy_optimizer: Option<ProxyOptimizer>,
    /// The proxy's peak learning rate, eta1 [default: by its width and --steps]
    #[arg(long, value_name = "X", value_parser = positive)]
    proxy_lr: Option<f64>,
    /// The step size of the linear solver GDLS, eta2 [default: 0.01]
    #[arg(long, value_name = "X", value_parser = positive)]
    solver_lr: Option<f64>,
    /// The steps of that solver, K; each after the first takes a Hessian product [default: 1]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    solver_steps: Option<u64>,
    /// The score model's peak learning rate, eta3 [default: by the proxy's width and --steps]
    #[arg(long, value_name = "X", value_parser = positive)]
    scorer_lr: Option<f64>,
    /// The weight of KL(proxy || LLM), gamma [default: 0.01]
    #[arg(long, value_name = "X", requires = "llm", value_parser = not_negative)]
    kl_weight: Option<f64>,
    /// The weight of the proxy's squared norm, lambda [default: 1e-6]
    #[arg(long, value_name = "X", value_parser = not_negative)]
    weight_decay: Option<f64>,
    #[command(flatten)]
    pacing: Pacing,
}

impl FitBliss {
    fn settings(&self, proxy: &Config, context: &Context) -> BlissSettings {
        let mut settings = BlissSettings::new(proxy, self.steps);
        set(&mut settings.batch_size, self.batch_size.map(|size| size as usize));
        set(&mut settings.sample, self.sample);
        set(&mut settings.lower_steps, self.lower_steps);
        set(&mut settings.proxy_optimizer, self.proxy_optimizer);
        set(&mut settings.proxy_lr, self.proxy_lr);
        set(&mut settings.solver_lr, self.solver_lr);
        set(&mut settings.solver_steps, self.solver_steps.map(|steps| steps as usize));
        set(&mut settings.scorer_lr, self.scorer_lr);
        set(&mut settings.kl_weight, self.kl_weight);
        set(&mut settings.weight_decay, self.weight_decay);
        settings.seed = context.seed();
        settings
    }
}

impl Stage for FitBliss {
    fn run(&self, context: &Context) -> Result<Outcome> {
        let mut plan = Plan::new(Kind::Scorer);
        let pool = self.data.open(&mut plan)?;
        let store = pool.store();
        let target = open_target(&self.target, store, &mut plan)?;
        let proxy = ModelInput::any("proxy", &self.proxy, store, &mut plan)?;
        let llm = self
            .llm
            .as_ref()
            .map(|llm| ModelInput::trained("LLM", llm, store, &mut plan))
            .transpose()?;
        let earlier =
            self.scorer.as_ref().map(|scorer| open_scorer(scorer, store, &mut plan)).transpose()?;
        if proxy.folder.is_some() && self.warmup_steps.is_some() {
            bail!(Misuse(
                "--warmup-steps is for a preset or a config, but --proxy is a trained model".into()
            ));
        }
        let warmup_steps =
            proxy.folder.is_none().then_some(self.warmup_steps.unwrap_or(WARMUP_STEPS));
        let settings = self.settings(&proxy.config, context);
        plan.setting("method", "bliss").settings(&settings).setting("warmup_steps", warmup_steps);
        self.pacing.plan(&mut plan);

        context.produce(&self.out, plan, |output| {
            let mut model = self.pacing.limit(proxy.load(context)?, store);
            // A checkpoint of the fit holds the proxy, so the warm-up is then behind us.
            if let Some(steps) = warmup_steps.filter(|_| checkpoint_of("fit", output).is_none()) {
                let mut training = TrainSettings::new(&proxy.config, steps);
                (training.batch_size, training.seed) = (settings.batch_size, settings.seed);
                let mut trainer = Trainer::new(model, &pool, training, None);
                self.pacing.learn("warm-up", &mut trainer, steps, output)?;
                model = trainer.model().clone();
            }
            let scorer = match earlier {
                Some(load) => load(context)?,
                None => ScoreModel::new(&model)?,
            };
            let llm = llm.map(|llm| llm.load(context)).transpose()?.map(|llm| self.pacing.limit(llm, store));
            let mut bliss = Bliss::new(model, scorer, llm, &pool, &target, settings);
            self.pacing.learn("fit", &mut bliss, self.steps, output)?;

            bliss.scorer().save(&output.folder())?;
            bliss.metrics().write(&output.folder())?;
            save_tokenizer(store, &output.folder())?;
            Ok(Summary::new(json!({"steps": self.steps, "target_loss": final_mean(bliss.metrics(), "target_loss")})))
        })
    }
}
