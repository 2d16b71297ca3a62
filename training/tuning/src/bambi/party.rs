//! Algorithm 1, as one party goes through it.

use std::path::{Path, PathBuf};

use candle_core::{Device, Tensor};
use serde_json::json;
use tokensift_bilevel::{AdamW, Decay, Params, Schedule, normal};
use tokensift_datasets::{Error, Features as Source, InFile, SampleLayout, ShardList, generator};
use tokensift_kernels::Value;
use tokensift_lm::Result;

use super::features::{Features, WEIGHT, classify, penalty, represent};
use super::sets::{Sets, Table};
use super::{BambiSettings, Message, Problem, Wire};

/// Samples that are evaluated at once.
const CHUNK: usize = 2048;

/// The files of one party, which no other opens.
#[derive(Clone, Debug)]
pub struct Files {
    /// With its columns of the training samples.
    pub training: PathBuf,
    /// With the same columns of the test samples.
    pub test: Option<PathBuf>,
}

impl Files {
    pub(super) fn find(&self) -> Result<ShardList> {
        let paths: Vec<_> = [&self.training].into_iter().chain(&self.test).cloned().collect();
        let list = ShardList::find(&paths)?;
        if list.shards.len() != paths.len() {
            return Err(Error::new(
                &self.training,
                "a party's samples must be one file, and so must its test samples",
            )
            .into());
        }
        Ok(list)
    }

    pub(super) fn read(
        &self,
        party: usize,
        features: Source,
        settings: &BambiSettings,
    ) -> Result<Table> {
        let mut layout = SampleLayout::new(&settings.id, &settings.label);
        (layout.has_labels, layout.features) = (party == 0, features);
        Table::read(&self.find()?.shards, &layout)
    }
}

/// One holder of columns.
pub struct Party {
    number: usize,
    files: Files,
    settings: BambiSettings,
    wire: Box<dyn Wire>,
}

/// What a party has once the ids line up.
pub(super) struct State {
    columns: Vec<String>,
    features: Features,
    sets: Sets,
    x: Params,
    y: Params,
    optimizer: AdamW,
    /// That of the latest step.
    pub hypergradient: Params,
}

fn numbers(value: &Value) -> Result<Vec<f32>> {
    Ok(value.tensor().flatten_all()?.to_vec1()?)
}

impl Party {
    /// `wire` leads to the server. Party 0 is the server's own columns.
    pub fn new(number: usize, files: Files, settings: BambiSettings, wire: Box<dyn Wire>) -> Self {
        Self { number, files, settings, wire }
    }

    /// Does what the server asks until it says to stop. The server is told of an error too.
    pub fn serve(mut self) -> Result<()> {
        let served = self.obey().map(drop);
        served.inspect_err(|error| self.wire.send(Message::Failed(error.to_string())))
    }

    pub(super) fn obey(&mut self) -> Result<Option<State>> {
        let (mut table, mut state) = (None, None::<State>);
        loop {
            match (self.wire.receive()?, &mut state) {
                (Message::Identify, _) => {
                    let list = self.files.find()?;
                    let paths = list.shards.iter().map(|file| file.path.clone());
                    self.wire
                        .send(Message::Fingerprints(paths.zip(list.fingerprints()?).collect()));
                }
                (Message::Load, _) => {
                    let table = table.insert(self.files.read(
                        self.number,
                        Source::Columns,
                        &self.settings,
                    )?);
                    self.wire.send(Message::Ids(table.ids.clone(), table.samples.columns.len()));
                }
                (Message::Start(classes), None) => {
                    state = table.take().map(|table| self.start(table, classes)).transpose()?
                }
                (Message::Step(step), Some(state)) => self.step(state, step)?,
                (Message::Evaluate, Some(state)) => self.evaluate(state)?,
                (Message::Save(folder), Some(state)) => self.report(self.save(state, &folder))?,
                (Message::Restore(folder), Some(state)) => {
                    self.report(self.restore(state, &folder))?
                }
                (Message::Finish(folder), Some(state)) => {
                    self.report(self.finish(state, &folder))?
                }
                (Message::Stop, _) => return Ok(state),
                (other, _) => return Err(other.unexpected()),
            }
        }
    }

    fn report(&mut self, done: Result<()>) -> Result<()> {
        done.map(|()| self.wire.send(Message::Done))
    }

    fn start(&self, Table { samples, ids }: Table, classes: usize) -> Result<State> {
        let sets = Sets::new(&ids, &self.settings)
            .ok_or("has too few samples")
            .in_file(&self.files.training)?;
        let (columns, count) = (samples.columns.clone(), ids.iter().map(Vec::len).sum());
        let features = Features::new(samples, count, &sets, self.settings.raw_features)?;
        let [x, y] = features.initial(self.number, classes, &self.settings)?;
        Ok(State {
            columns,
            features,
            sets,
            x,
            y,
            optimizer: AdamW::new(0.0),
            hypergradient: Params::default(),
        })
    }

    /// Sends `outputs`, and returns the slopes of the batch's mean loss in each.
    fn exchange(&mut self, outputs: &[&Value]) -> Result<Vec<Tensor>> {
        self.wire.send(Message::Outputs(
            outputs.iter().map(|output| numbers(output)).collect::<Result<Vec<_>>>()?.concat(),
        ));
        let (samples, classes) = outputs[0].tensor().dims2()?;
        match self.wire.receive()? {
            Message::Gradients(slopes) => {
                let slopes =
                    Tensor::from_vec(slopes, (outputs.len() * samples, classes), &Device::Cpu)?;
                Ok((slopes / samples as f64)?.chunk(outputs.len(), 0)?)
            }
            other => Err(other.unexpected()),
        }
    }

    /// Lines 5 to 15: y under each of `xs`, after the same N steps from the same start.
    fn solve_lower(&mut self, state: &State, xs: &[Params], step: u64) -> Result<Vec<Params>> {
        let (mut ys, settings) = (vec![state.y.clone(); xs.len()], self.settings.clone());
        // x stands still here, so several batches go through its network at once.
        let at_once =
            if settings.hidden.is_empty() { 1 } else { CHUNK.div_ceil(settings.batch_size) };
        for turns in Vec::from_iter(0..settings.lower_steps).chunks(at_once) {
            let samples: Vec<_> =
                turns.iter().flat_map(|&turn| state.sets.batch(step, Some(turn))).collect();
            let columns = state.features.of(&samples)?;
            let batches = |x: &Params| {
                Ok(represent(&x.constants(), &columns, &settings)?
                    .tensor()
                    .chunk(turns.len(), 0)?)
            };
            let represented = xs.iter().map(batches).collect::<Result<Vec<_>>>()?;
            for turn in 0..turns.len() {
                self.descend(xs, &mut ys, represented.iter().map(|batches| &batches[turn]))?;
            }
        }
        Ok(ys)
    }

    /// Lines 7 to 14: one step of each of `ys`, on the batch that is `represented` under each of `xs`.
    fn descend<'a>(
        &mut self,
        xs: &[Params],
        ys: &mut [Params],
        represented: impl Iterator<Item = &'a Tensor>,
    ) -> Result<()> {
        let (bound, rate) =
            (ys.iter().map(Params::variables).collect::<Vec<_>>(), self.settings.lower_lr);
        let outputs = bound
            .iter()
            .zip(represented)
            .map(|(y, batch)| classify(y, &Value::constant(batch.clone())));
        let outputs = outputs.collect::<Result<Vec<_>, _>>()?;
        for (run, slopes) in self.exchange(&Vec::from_iter(&outputs))?.into_iter().enumerate() {
            ys[run] =
                ys[run].combine(1.0, &bound[run].gradient_from(&outputs[run], slopes)?, -rate)?;
            // The penalty's step is implicit, so that no c, however large, makes y diverge.
            let shrunk =
                (ys[run].get(WEIGHT)? / (1.0 + 2.0 * rate * penalty(&xs[run], &self.settings)?))?;
            ys[run].set(WEIGHT, shrunk);
        }
        Ok(())
    }

    fn step(&mut self, state: &mut State, step: u64) -> Result<()> {
        let BambiSettings { directions, smoothing, seed, steps, upper_lr, indirect_weight, .. } =
            self.settings;
        let mut random = generator(seed, "bambi directions", &[self.number as u64, step]);
        let direction =
            |_| state.x.map(|_, tensor| normal(tensor.dims(), 1.0, &mut random, &Device::Cpu));
        let us = (0..directions).map(direction).collect::<Result<Vec<_>, _>>()?; // Line 4
        let shifted = us.iter().map(|u| state.x.combine(1.0, u, smoothing));
        let xs = [Ok(state.x.clone())].into_iter().chain(shifted).collect::<Result<Vec<_>, _>>()?;
        let ys = self.solve_lower(state, &xs, step)?;

        // Lines 17 to 24: the gradient of f in x and y.
        let networks = state.x.iter().filter(|_| self.settings.problem == Problem::Representation);
        let both = networks
            .chain(ys[0].iter())
            .map(|(name, tensor)| (name.into(), tensor.clone()))
            .collect::<Params>()
            .variables();
        let columns = state.features.of(&state.sets.batch(step, None))?;
        let output = classify(&both, &represent(&both, &columns, &self.settings)?)?;
        let gradient = both.gradient_from(&output, self.exchange(&[&output])?.remove(0))?;

        // Equation 5, with (ŷ − y)·∇f / μ summed over all parties: x here moves their y too.
        let slope = |y: &Params| {
            Ok(y.combine(1.0, &ys[0], -1.0)?.dot(&gradient)?.to_scalar::<f64>()? / smoothing)
        };
        self.wire.send(Message::Slopes(ys[1..].iter().map(slope).collect::<Result<_>>()?));
        let slopes = match self.wire.receive()? {
            Message::Slopes(slopes) => slopes,
            other => return Err(other.unexpected()),
        };
        let direct = state
            .x
            .map(|name, tensor| gradient.get(name).cloned().or_else(|_| tensor.zeros_like()))?;
        state.hypergradient = us.iter().zip(slopes).try_fold(direct, |sum, (u, slope)| {
            sum.combine(1.0, u, indirect_weight * slope / directions as f64)
        })?;
        let rate = Schedule { peak: upper_lr, warmup_steps: steps / 20, steps, decay: Decay::Wsd }
            .rate(step);
        state.optimizer.step(&mut state.x, &state.hypergradient, rate, None)?;
        state.y = ys[0].clone();
        Ok(())
    }

    fn evaluate(&mut self, state: &State) -> Result<()> {
        let (x, y) = (state.x.constants(), state.y.constants());
        for set in [&state.sets.upper, &state.sets.test] {
            let outputs = |chunk| {
                numbers(&classify(&y, &represent(&x, &state.features.of(chunk)?, &self.settings)?)?)
            };
            let outputs = set.chunks(CHUNK).map(outputs).collect::<Result<Vec<_>>>()?;
            self.wire.send(Message::Outputs(outputs.concat()));
        }
        Ok(())
    }

    fn file(&self, folder: &Path, ending: &str) -> PathBuf {
        folder.join(format!("party-{}{ending}", self.number))
    }

    fn save(&self, state: &State, folder: &Path) -> Result<()> {
        state.y.save(&self.file(folder, "-y.safetensors"))?;
        Ok(state.optimizer.save_with(&state.x, folder, &format!("party-{}-x", self.number))?)
    }

    fn restore(&self, state: &mut State, folder: &Path) -> Result<()> {
        state.y = Params::load(&self.file(folder, "-y.safetensors"), &Device::Cpu)?;
        Ok(state.optimizer.restore_with(
            &mut state.x,
            folder,
            &format!("party-{}-x", self.number),
        )?)
    }

    fn finish(&self, state: &State, folder: &Path) -> Result<()> {
        let all = state.features.scaling.iter().chain(state.x.iter()).chain(state.y.iter());
        all.map(|(name, tensor)| (name.into(), tensor.clone()))
            .collect::<Params>()
            .save(&self.file(folder, ".safetensors"))?;
        let (path, about) = (
            self.file(folder, ".json"),
            json!({"penalty": penalty(&state.x, &self.settings)?, "columns": state.columns}),
        );
        Ok(std::fs::write(&path, format!("{about:#}\n")).in_file(&path)?)
    }
}
