//! Downstream tasks: multiple choice, a passage's last word, and worked problems.

mod answers;
mod evaluator;
mod forms;

use std::path::PathBuf;

use serde_json::{Map, Value};
use tokensift_datasets::{Error, Shard, Tokenizer};

use self::evaluator::Evaluator;
use self::forms::{Item, asking};
use crate::{Model, Result};

/// Items that are evaluated in one batch. Written answers each hold a KV cache.
const GENERATED_GROUP: usize = 16;
const SCORED_GROUP: usize = 64;

/// The items of one task.
pub struct Task {
    path: PathBuf,
    items: Vec<Item>,
}

/// The result of [`Task::evaluate`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TaskResult {
    /// `items`, and each measure's mean with its standard error, such as `acc` and `acc_stderr`.
    pub figures: Map<String, Value>,
    /// What the model made of each item.
    pub items: Vec<Value>,
}

impl Task {
    /// Reads the task `name` from `files`.
    pub fn read(name: &str, files: &[Shard]) -> Result<Self> {
        let mut items = Vec::new();
        for file in files {
            file.each_record(&[], |record| {
                let item = forms::parse(name, record)?;
                let kind = std::mem::discriminant;
                if items.first().is_some_and(|first| kind(first) != kind(&item)) {
                    return Err("is another kind of item than the first".into());
                }
                items.push(item);
                Ok(())
            })?;
        }
        Ok(Self { path: files.first().map(|file| file.path.clone()).unwrap_or_default(), items })
    }

    /// The number of items.
    pub fn count(&self) -> usize {
        self.items.len()
    }

    /// Whether the model writes its answers, after few-shot examples.
    pub fn takes_shots(&self) -> bool {
        matches!(self.items.first(), Some(Item::Problem { .. }))
    }

    /// The first `count` problems other than `question`, solved, and then `question`.
    fn prompt(&self, question: &str, count: usize) -> Result<String> {
        let solved = self.items.iter().filter_map(|item| match item {
            Item::Problem { question: other, answer } if other != question => {
                Some(format!("{} {answer}\n\n", asking(other)))
            }
            _ => None,
        });
        let solved: Vec<String> = solved.take(count).collect();
        if solved.len() < count {
            let cause = format!("has {} problems to show, but {count} are needed", solved.len());
            Err(Error::new(&self.path, cause).help("lower [`shots`], or pass [`shots_from`]"))?;
        }
        Ok(solved.concat() + &asking(question))
    }

    /// Evaluates `model` on the first `limit` items. `shots` are the task to take few-shot examples from, and how
    /// many. `progress` is told of further items.
    pub fn evaluate(
        &self,
        model: &Model,
        tokenizer: &Tokenizer,
        limit: usize,
        shots: (&Self, usize),
        progress: &dyn Fn(usize),
    ) -> Result<TaskResult> {
        let (evaluator, mut graded) = (Evaluator::new(model, tokenizer, &self.path)?, Vec::new());
        let group = if self.takes_shots() { GENERATED_GROUP } else { SCORED_GROUP };
        for items in self.items[..limit.min(self.count())].chunks(group) {
            graded.extend(match self.takes_shots() {
                true => evaluator
                    .generate_answers(items, |question| shots.0.prompt(question, shots.1))?,
                false => evaluator.score_choices(items, graded.len())?,
            });
            progress(items.len());
        }
        Ok(TaskResult { figures: figures(&graded), items: graded })
    }
}

fn figures(graded: &[Value]) -> Map<String, Value> {
    let (count, mut figures) =
        (graded.len() as f64, Map::from_iter([("items".into(), graded.len().into())]));
    let first = graded.first().and_then(Value::as_object).into_iter().flatten();
    for (name, _) in first.filter(|(_, value)| value.is_number()) {
        let values = || graded.iter().filter_map(|item| item[name].as_f64());
        let mean = values().sum::<f64>() / count;
        let variance = values().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let error = (variance / count).sqrt();
        // The error of a perplexity is that of its logarithm, times its slope.
        let (name, mean, error) = match name.as_str() {
            "word_loss" => ("perplexity", mean.exp(), mean.exp() * error),
            name => (name, mean, error),
        };
        figures.extend([(name.into(), mean.into()), (format!("{name}_stderr"), error.into())]);
    }
    figures
}
