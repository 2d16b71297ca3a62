//! The settings of `score`.

use candle_core::Device;
use tokensift_datasets::DocumentScorer;
use tokensift_scoring::Scorer;

use crate::stages::checkpoints::Checkpoints;
use crate::stages::documents::DocumentOptions;
use crate::stages::inputs::Data;
use crate::stages::prelude::*;

/// Score the documents of shards with a pretrained model or classifier, or the rows of a store
#[derive(Clone, Debug, Args, Serialize)]
#[command(group = ArgGroup::new("method").required(true))]
#[command(mut_arg("data", |data| data.index(1).help("A store or a selection; or shards, as for tokenize")))]
#[non_exhaustive]
pub struct Score {
    /// The rows.
    #[command(flatten)]
    #[serde(flatten)]
    pub data: Data,
    /// Further shards
    #[arg(index = 2, value_name = "INPUT")]
    pub inputs: Vec<PathBuf>,
    /// The scores to write
    #[arg(long, value_name = "SCORES")]
    pub out: PathBuf,
    /// Score with a fitted scorer
    #[arg(long, group = "method")]
    pub scorer: Option<PathBuf>,
    /// Score by this model's mean loss: a folder, or a name on the Hub
    #[arg(long, group = "method")]
    pub model: Option<PathBuf>,
    /// Score documents with this sequence classifier, or with a fastText model (.bin or .ftz)
    #[arg(long, value_name = "MODEL", group = "method", conflicts_with_all = ["from", "key", "missing", "reference", "per_token", "window"])]
    pub classifier: Option<PathBuf>,
    /// The classifier's label whose probability is the score [default: its only output]
    #[arg(long, value_name = "NAME")]
    pub label: Option<String>,
    /// Read only this many tokens of a document [default: all, but for a classifier as many as its
    /// tokenizer allows]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub max_tokens: Option<u64>,
    /// Score a long document in windows of this many tokens [default: the model's context length, up
    /// to 4,096]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub window: Option<u64>,
    /// Give each row a uniform random score, as a baseline
    #[arg(long, group = "method")]
    pub random: bool,
    /// Take your own scores from this field of the documents, or this column of --from
    #[arg(long, value_name = "NAME", group = "method", conflicts_with_all = ["precision", "batch_size", "shard"])]
    pub column: Option<String>,
    /// The table that has that column: Parquet, Arrow, JSON or CSV; or the scores of the documents of the
    /// same shards
    #[arg(long, value_name = "FILE", conflicts_with_all = ["scorer", "model", "random"])]
    pub from: Vec<PathBuf>,
    /// The column to join on: row_id, document_id, or a field that the documents have too, such as
    /// url [default: row_id]
    #[arg(long, value_name = "NAME")]
    pub key: Option<String>,
    /// The score to fill in where one is missing [default: that is an error]
    #[arg(long, value_name = "X", conflicts_with_all = ["scorer", "model", "random"], allow_negative_numbers = true, value_parser = finite)]
    pub missing: Option<f64>,
    /// Subtract this reference model's loss, which gives the excess loss
    #[arg(long, value_name = "MODEL", conflicts_with_all = ["scorer", "random", "column"])]
    pub reference: Option<PathBuf>,
    /// Keep each token's score too
    #[arg(long, conflicts_with_all = ["scorer", "random", "column"])]
    pub per_token: bool,
    /// Rows or documents scored at once; the scores do not depend on it [default: about 4,096 tokens of
    /// rows and 32,768 on a GPU, or enough documents for all threads]
    #[arg(long, value_name = "N", value_parser = at_least(1))]
    pub batch_size: Option<u64>,
    /// The precision of matrix products; int8 quantization is fastest on a CPU [default: f32, but
    /// bf16 on a GPU]
    #[arg(long, value_parser = scoring_precision())]
    pub precision: Option<Precision>,
    /// When to save checkpoints.
    #[command(flatten)]
    #[serde(flatten)]
    pub checkpoints: Checkpoints,
    /// The share of one job of an array.
    #[command(flatten)]
    #[serde(flatten)]
    pub sharding: Sharding,
    /// How shards become documents.
    #[command(flatten)]
    #[serde(flatten)]
    pub documents: DocumentOptions,
    #[arg(skip)]
    #[serde(skip)]
    pub(super) custom: Option<Arc<Custom<dyn Scorer>>>,
    #[arg(skip)]
    #[serde(skip)]
    pub(super) custom_for_documents: Option<Arc<Custom<dyn DocumentScorer>>>,
}

impl Score {
    /// Set `scorer`, `model`, `classifier`, `random` or `column` too, or call [`Score::with_scorer`].
    pub fn new(data: impl Into<PathBuf>, out: impl Into<PathBuf>) -> Self {
        Self { data: Data::new(data), out: out.into(), ..defaults() }
    }

    /// Scores with what `load` makes for a device. An output counts as done if it was made under the
    /// same `name`, so change that whenever the scorer changes.
    pub fn with_scorer<S: Scorer + 'static>(
        self,
        name: &str,
        load: impl Fn(&Device) -> tokensift_lm::Result<S> + Send + Sync + 'static,
    ) -> Self {
        let custom = Custom::<dyn Scorer>::new(name, move |device| Ok(Box::new(load(device)?)));
        Self { custom: Some(custom), ..self }
    }

    /// The same for the documents of shards. With both scorers, the input decides which is used.
    pub fn with_document_scorer<S: DocumentScorer + 'static>(
        self,
        name: &str,
        load: impl Fn(&Device) -> tokensift_lm::Result<S> + Send + Sync + 'static,
    ) -> Self {
        let custom =
            Custom::<dyn DocumentScorer>::new(name, move |device| Ok(Box::new(load(device)?)));
        Self { custom_for_documents: Some(custom), ..self }
    }

    pub(super) fn is_custom(&self) -> bool {
        self.custom.is_some() || self.custom_for_documents.is_some()
    }
}
