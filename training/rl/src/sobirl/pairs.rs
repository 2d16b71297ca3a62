//! Pairs of segments with a preference between them, from the true reward or from a file.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokensift_bilevel::Result;
use tokensift_datasets::{Fields, Metrics, Shard};

use crate::env::Spaces;
use crate::network::Input;
use crate::numbers::{Rng, mean};
use crate::replay::{Replay, Rows};

const SIDES: [&str; 2] = ["first", "second"];

#[derive(Serialize, Deserialize)]
pub(super) struct Segment {
    pub observations: Rows,
    /// As an agent takes them, from -1 to 1.
    pub actions: Vec<f32>,
    pub steps: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Pair {
    pub segments: [Segment; 2],
    /// The probability that the first is the better.
    pub preference: f64,
}

/// Pixels are from 0 to 255 in a file.
fn file_scale(spaces: &Spaces) -> f32 {
    if matches!(spaces.observations, Input::Frame(_)) { 255.0 } else { 1.0 }
}

/// The flattened list of steps in `column`. A step is a number or nested lists, with `width` numbers.
fn steps(fields: &Fields, column: &str, width: usize) -> Result<Vec<f32>, String> {
    fn flatten(value: &Value, numbers: &mut Vec<f32>) -> Option<()> {
        match value {
            Value::Array(parts) => parts.iter().try_for_each(|part| flatten(part, numbers)),
            _ => {
                value.as_f64().map(|x| x as f32).filter(|x| x.is_finite()).map(|x| numbers.push(x))
            }
        }
    }
    let list = match fields.get(column)? {
        Value::String(text) => serde_json::from_str(&text).unwrap_or_default(),
        value => value,
    };
    let list = list.as_array().filter(|list| !list.is_empty());
    let list = list.ok_or(format!("{column} must be a list of steps"))?;
    let mut numbers = Vec::new();
    for (index, step) in list.iter().enumerate() {
        let place = format!("step {} of {column}", index + 1);
        flatten(step, &mut numbers).ok_or(format!("{place} holds something else than numbers"))?;
        let found = numbers.len() - index * width;
        if found != width {
            return Err(format!("{place} has {found} numbers, but the environment has {width}"));
        }
    }
    Ok(numbers)
}

impl Segment {
    pub fn new(spaces: &Spaces, observed: &[f32], actions: Vec<f32>) -> Self {
        let mut observations = Rows::new(spaces.observations);
        observations.put(0, observed);
        Self { observations, steps: actions.len() / spaces.action_len(), actions }
    }

    fn read(fields: &Fields, side: &str, spaces: &Spaces) -> Result<Self, String> {
        let mut observed =
            steps(fields, &format!("{side}_observations"), spaces.observations.len())?;
        let given = steps(fields, &format!("{side}_actions"), spaces.action_len())?;
        let steps = observed.len() / spaces.observations.len();
        let acted = given.len() / spaces.action_len();
        if steps != acted {
            return Err(format!(
                "the {side} segment has {steps} observations, but {acted} actions"
            ));
        }
        let is_allowed = |action: f32| match spaces.choices() {
            Some(choices) => action.fract() == 0.0 && (0.0..choices as f32).contains(&action),
            None => action.abs() <= 1.001,
        };
        let actions = spaces.normalize(&given);
        if let Some(wrong) = actions.iter().position(|&action| !is_allowed(action)) {
            return Err(format!(
                "{side}_actions has {}, which the environment does not allow",
                given[wrong]
            ));
        }
        let scale = file_scale(spaces);
        if scale > 1.0
            && !observed.iter().all(|pixel| pixel.fract() == 0.0 && (0.0..=scale).contains(pixel))
        {
            return Err(format!(
                "the pixels of {side}_observations must be whole numbers from 0 to 255"
            ));
        }
        observed.iter_mut().for_each(|entry| *entry /= scale);
        Ok(Self::new(spaces, &observed, actions))
    }
}

impl Pair {
    /// Two segments from among the `latest` steps, labelled by their true rewards.
    pub fn labelled(
        replay: &Replay,
        spaces: &Spaces,
        length: usize,
        latest: usize,
        rng: &mut Rng,
    ) -> Self {
        let both = [(); 2].map(|()| replay.segment(length, latest, rng));
        let [first, second] = both.each_ref().map(|segment| mean(&segment.rewards));
        let preference = if first == second { 0.5 } else { f64::from(first > second) };
        let segments = both.map(|batch| Segment::new(spaces, &batch.observations, batch.actions));
        Self { segments, preference }
    }

    pub fn read_all(files: &[Shard], spaces: &Spaces) -> Result<Vec<Self>> {
        let mut pairs = Vec::new();
        for file in files {
            file.each_record(&["preference"], |fields| {
                let given = fields.get("preference")?;
                let number = given
                    .as_f64()
                    .or(given.as_bool().map(f64::from))
                    .or_else(|| given.as_str()?.trim().parse().ok());
                let wrong = format!(
                    "preference is {given}, but must be from 0 to 1, with 1 for the first segment"
                );
                let preference =
                    number.filter(|number| (0.0..=1.0).contains(number)).ok_or(wrong)?;
                let [first, second] = SIDES.map(|side| Segment::read(fields, side, spaces));
                pairs.push(Self { segments: [first?, second?], preference });
                Ok(())
            })?;
        }
        Ok(pairs)
    }

    /// Writes what [`Pair::read_all`] reads.
    pub fn write_all(pairs: &[Self], spaces: &Spaces, path: &Path) -> Result<()> {
        let mut table = Metrics::default();
        for Self { segments, preference } in pairs {
            let mut row = json!({"preference": preference});
            for (side, segment) in SIDES.iter().zip(segments) {
                let mut observed = segment.observations.get(0..segment.steps);
                let scale = file_scale(spaces);
                if scale > 1.0 {
                    observed.iter_mut().for_each(|pixel| *pixel = (*pixel * scale).round());
                }
                let actions = spaces.denormalize(&segment.actions);
                row[format!("{side}_observations")] =
                    json!(Vec::from_iter(observed.chunks(spaces.observations.len())));
                row[format!("{side}_actions")] =
                    json!(Vec::from_iter(actions.chunks(spaces.action_len())));
            }
            table.push(&row);
        }
        Ok(table.write_as(path)?)
    }
}
