//! Puts items to a model, and marks what comes back.

use std::path::Path;

use serde_json::{Value, json};
use tokensift_datasets::{Error, Tokenizer};

use super::answers;
use super::forms::Item;
use crate::continuing::Continued;
use crate::{Model, Result};

/// The longest written answer, in tokens.
const ANSWER_TOKENS: usize = 256;

/// One item's result.
pub(super) struct Marked {
    pub measures: Vec<(&'static str, f64)>,
    details: Value,
}

impl Marked {
    pub fn record(mut self) -> Value {
        for (name, value) in self.measures {
            self.details[name] = value.into();
        }
        self.details
    }
}

pub(super) struct Sitting<'a> {
    model: &'a Model,
    tokenizer: &'a Tokenizer,
    /// The task's file, for errors.
    path: &'a Path,
    start: Vec<u32>,
    end_of_text: u32,
}

/// The place of the first of the highest values.
fn best(values: impl Iterator<Item = f64>) -> usize {
    let higher = |best: (usize, f64), next: (usize, f64)| if next.1 > best.1 { next } else { best };
    values.enumerate().reduce(higher).map_or(0, |best| best.0)
}

impl<'a> Sitting<'a> {
    pub fn new(model: &'a Model, tokenizer: &'a Tokenizer, path: &'a Path) -> Result<Self> {
        let end_of_text =
            model.config().end_of_text().map_or_else(|| tokenizer.end_of_text(None), Ok)?;
        Ok(Self { model, tokenizer, path, start: tokenizer.start_tokens()?, end_of_text })
    }

    /// The last `most` tokens of `text`, which has the tokenizer's start tokens in front, and at least one.
    fn encode(&self, text: &str, most: usize) -> Result<Vec<u32>> {
        let mut tokens = [&self.start[..], &self.tokenizer.encode(text)?].concat();
        tokens.extend(tokens.is_empty().then_some(self.end_of_text));
        Ok(tokens.split_off(tokens.len().saturating_sub(most)))
    }

    /// The continuation is what the whole text has beyond the context's number of tokens. Space at the
    /// end of the context belongs to it.
    fn pair(&self, context: &str, continuation: &str, item: usize) -> Result<Continued> {
        let mut tokens = self.encode(context.trim_end(), usize::MAX)?;
        let whole = self.encode(&format!("{context} {continuation}"), usize::MAX)?;
        let own = match whole.get(tokens.len()..) {
            Some(own @ [_, ..]) if !context.trim_end().is_empty() => own.into(),
            // It has no context, or has merged into that.
            _ => self.tokenizer.encode(&format!(" {continuation}"))?,
        };
        let most = self.model.config().positions();
        if !(1..=most).contains(&own.len()) {
            let cause = format!(
                "item {} has an answer of {} tokens, but the model reads 1 to {most}",
                item + 1,
                own.len()
            );
            return Err(Error::new(self.path, cause).into());
        }
        tokens.extend(&own);
        Ok(Continued {
            tokens: tokens.split_off(tokens.len().saturating_sub(most + 1)),
            length: own.len(),
        })
    }

    /// Marks items with given answers, of which `before` have gone before.
    pub fn choose(&self, items: &[Item], before: usize) -> Result<Vec<Marked>> {
        let mut pairs = Vec::new();
        for (item, number) in items.iter().zip(before..) {
            match item {
                Item::Choice { options, .. } => {
                    for (context, choice) in options {
                        pairs.push(self.pair(context, choice, number)?);
                    }
                }
                Item::LastWord { context, word } => pairs.push(self.pair(context, word, number)?),
                Item::Problem { .. } => {}
            }
        }
        let results =
            self.model.likelihoods(&pairs, matches!(items, [Item::LastWord { .. }, ..]))?;
        if results.iter().any(|result| !result.0.is_finite()) {
            let help = "the model's weights are damaged or have diverged";
            return Err(Error::new(self.path, "a likelihood is NaN or infinite").help(help).into());
        }
        let mut rest = &results[..];
        let mark = |item: &Item| {
            let count = if let Item::Choice { options, .. } = item { options.len() } else { 1 };
            let own;
            (own, rest) = rest.split_at(count);
            let likelihoods = || own.iter().map(|result| result.0);
            let measures = if let Item::Choice { options, gold } = item {
                let lengths = options.iter().map(|(_, choice)| choice.chars().count() as f64);
                let normed =
                    likelihoods().zip(lengths).map(|(likelihood, length)| likelihood / length);
                vec![
                    ("acc", (best(likelihoods()) == *gold).into()),
                    ("acc_norm", (best(normed) == *gold).into()),
                ]
            } else {
                vec![
                    ("acc", own[0].1.into()),
                    ("acc_norm", own[0].1.into()),
                    ("word_loss", -own[0].0),
                ]
            };
            Marked {
                measures,
                details: json!({"log_likelihoods": likelihoods().collect::<Vec<_>>()}),
            }
        };
        Ok(items.iter().map(mark).collect())
    }

    /// Has the model write an answer to each problem, after the text that `prompt` makes of its question.
    pub fn solve(
        &self,
        items: &[Item],
        prompt: impl Fn(&str) -> Result<String>,
    ) -> Result<Vec<Marked>> {
        let positions = self.model.config().positions().max(2);
        let most = ANSWER_TOKENS.min(positions / 2);
        let (mut prompts, mut expected) = (Vec::new(), Vec::new());
        for item in items {
            if let Item::Problem { question, answer } = item {
                prompts.push(self.encode(&prompt(question)?, positions - most)?);
                expected.push(answer);
            }
        }
        let end = self.tokenizer.token(self.end_of_text).unwrap_or_default();
        let is_done = |tokens: &[u32]| {
            // A stop that has more tokens is still cut off below.
            let recent = self.tokenizer.decode(&tokens[tokens.len().saturating_sub(24)..])?;
            Ok(tokens.ends_with(&[self.end_of_text]) || answers::stopped(&recent, &end).is_some())
        };
        let mark = |(tokens, answer): (Vec<u32>, &String)| {
            let text = self
                .tokenizer
                .decode(tokens.strip_suffix(&[self.end_of_text]).unwrap_or(&tokens))?;
            let text = answers::stopped(&text, &end).unwrap_or(&text);
            let [strict, flexible] = answers::matches(text, answer).map(f64::from);
            let measures =
                vec![("acc", strict), ("exact_match", strict), ("flexible_match", flexible)];
            Ok(Marked { measures, details: json!({"written": text}) })
        };
        self.model.generate(&prompts, most, is_done)?.into_iter().zip(expected).map(mark).collect()
    }
}
