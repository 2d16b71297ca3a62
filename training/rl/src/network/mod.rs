//! The networks of every method: dense layers, after convolutions if the input is a frame.
//!
//! The weights are one flat vector, and the derivatives are written out. These networks are too
//! small to pay for a graph of tensors, and the methods need more of them than a gradient.

mod curvature;
#[cfg(test)]
mod tests;
mod window;

use rand::Rng as _;
use serde::{Deserialize, Serialize};
use tokensift_bilevel::flat::{Adam, add_scaled};
use tokensift_kernels::Factor::{Plain, Transposed};
use tokensift_kernels::multiply_slices;

pub(crate) use self::window::Frame;
use self::window::Window;
use crate::numbers::Rng;
use crate::run::{Entries, Piece};

/// The side and stride of each convolution, as in SoBiRL's reward network.
const CONVOLUTIONS: [(usize, usize); 4] = [(7, 3), (5, 2), (3, 1), (3, 1)];
const FILTERS: usize = 16;
/// The shortest side of a frame that leaves those a pixel.
pub(crate) const LEAST_SIDE: usize = 43;

/// What follows every layer but the last.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Activation {
    /// With this slope below zero.
    Relu(f32),
    Tanh,
}

impl Activation {
    fn apply(self, values: &mut [f32]) {
        match self {
            Self::Relu(leak) => {
                values.iter_mut().for_each(|x| *x *= if *x > 0.0 { 1.0 } else { leak })
            }
            // Lambert's continued fraction, within 1e-4. Unlike the library's tanh it vectorizes.
            Self::Tanh => values.iter_mut().for_each(|value| {
                let x = value.clamp(-4.97, 4.97);
                let y = x * x;
                *value = x * (135135.0 + y * (17325.0 + y * (378.0 + y)))
                    / (135135.0 + y * (62370.0 + y * (3150.0 + y * 28.0)));
            }),
        }
    }

    /// Multiplies `values` by the slope at which it gave `outputs`.
    fn chain(self, values: &mut [f32], outputs: &[f32]) {
        let pairs = values.iter_mut().zip(outputs);
        match self {
            Self::Relu(leak) => pairs.for_each(|(x, &y)| *x *= if y > 0.0 { 1.0 } else { leak }),
            Self::Tanh => pairs.for_each(|(x, y)| *x *= 1.0 - y * y),
        }
    }
}

/// From `start` on, the weights hold its matrix `[inputs, outputs]` and then its bias.
#[derive(Clone, Serialize, Deserialize)]
struct Layer {
    inputs: usize,
    outputs: usize,
    start: usize,
    window: Option<Window>,
}

impl Layer {
    fn end(&self) -> usize {
        self.start + (self.inputs + 1) * self.outputs
    }

    fn parts<'a>(&self, weights: &'a [f32]) -> (&'a [f32], &'a [f32]) {
        weights[self.start..self.end()].split_at(self.inputs * self.outputs)
    }

    fn apply(&self, weights: &[f32], input: &[f32]) -> Vec<f32> {
        let (matrix, bias) = self.parts(weights);
        multiply_slices(Plain(input, self.inputs), Plain(matrix, self.outputs), Some(bias))
    }

    fn pull_back(&self, weights: &[f32], slopes: &[f32]) -> Vec<f32> {
        let matrix = Transposed(self.parts(weights).0, self.outputs);
        multiply_slices(Plain(slopes, self.outputs), matrix, None)
    }

    fn outer(&self, input: &[f32], slopes: &[f32]) -> Vec<f32> {
        multiply_slices(Transposed(input, self.inputs), Plain(slopes, self.outputs), None)
    }

    /// Writes its part of `gradient`.
    fn learn(&self, input: &[f32], slopes: &[f32], gradient: &mut [f32]) {
        let (matrix, bias) =
            gradient[self.start..self.end()].split_at_mut(self.inputs * self.outputs);
        matrix.copy_from_slice(&self.outer(input, slopes));
        slopes.chunks(self.outputs).for_each(|row| add_scaled(bias, 1.0, row));
    }
}

/// What one sample is.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(untagged)]
pub(crate) enum Input {
    Vector(usize),
    Frame(Frame),
}

impl Input {
    pub fn len(self) -> usize {
        match self {
            Self::Vector(len) => len,
            Self::Frame(frame) => frame.len(),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Network {
    layers: Vec<Layer>,
    activation: Activation,
    pub weights: Vec<f32>,
}

/// A forward pass over some samples, which lie end to end.
pub(crate) struct Trace {
    /// What each layer multiplied.
    inputs: Vec<Vec<f32>>,
    pub output: Vec<f32>,
}

impl Network {
    /// With weights drawn as PyTorch draws them.
    pub fn new(
        input: Input,
        hidden: &[usize],
        outputs: usize,
        activation: Activation,
        rng: &mut Rng,
    ) -> Self {
        let mut network = Self { layers: Vec::new(), activation, weights: Vec::new() };
        let mut width = input.len();
        if let Input::Frame(mut frame) = input {
            for (side, stride) in CONVOLUTIONS {
                let window = Window { frame, side, stride };
                network.push(side * side * frame.channels, FILTERS, Some(window), rng);
                frame = window.result(FILTERS);
            }
            (width, network.activation) = (frame.len(), Activation::Relu(0.01));
        }
        for &next in hidden.iter().chain(&[outputs]) {
            network.push(std::mem::replace(&mut width, next), next, None, rng);
        }
        network
    }

    fn push(&mut self, inputs: usize, outputs: usize, window: Option<Window>, rng: &mut Rng) {
        let (start, bound) = (self.weights.len(), (inputs as f32).sqrt().recip());
        self.weights.extend((0..(inputs + 1) * outputs).map(|_| rng.random_range(-bound..bound)));
        self.layers.push(Layer { inputs, outputs, start, window });
    }

    pub fn scale_last_layer(&mut self, factor: f32) {
        let start = self.layers.last().map_or(0, |layer| layer.start);
        self.weights[start..].iter_mut().for_each(|weight| *weight *= factor);
    }

    pub fn forward(&self, samples: &[f32]) -> Trace {
        let (mut inputs, mut values) = (Vec::new(), samples.to_vec());
        for layer in &self.layers {
            if layer.start > 0 {
                self.activation.apply(&mut values);
            }
            if let Some(window) = layer.window {
                values = window.unfold(&values);
            }
            let next = layer.apply(&self.weights, &values);
            inputs.push(std::mem::replace(&mut values, next));
        }
        Trace { inputs, output: values }
    }

    pub fn output(&self, samples: &[f32]) -> Vec<f32> {
        self.forward(samples).output
    }

    /// Hands each layer, from the last, its input and the slopes in its output. Returns those of
    /// the first.
    fn backward(
        &self,
        trace: &Trace,
        upstream: &[f32],
        mut visit: impl FnMut(&Layer, &[f32], &[f32]),
    ) -> Vec<f32> {
        let mut slopes = upstream.to_vec();
        for (layer, input) in self.layers.iter().zip(&trace.inputs).rev() {
            visit(layer, input, &slopes);
            if layer.start > 0 {
                slopes = layer.pull_back(&self.weights, &slopes);
                self.activation.chain(&mut slopes, input);
                if let Some(window) = layer.window {
                    slopes = window.fold(&slopes);
                }
            }
        }
        slopes
    }

    /// The gradient of `upstream`·output in the weights.
    pub fn gradient(&self, trace: &Trace, upstream: &[f32]) -> Vec<f32> {
        let mut gradient = vec![0.0; self.weights.len()];
        self.backward(trace, upstream, |layer, input, slopes| {
            layer.learn(input, slopes, &mut gradient)
        });
        gradient
    }

    /// The same in the samples, which must be vectors.
    pub fn input_gradient(&self, trace: &Trace, upstream: &[f32]) -> Vec<f32> {
        self.layers[0].pull_back(&self.weights, &self.backward(trace, upstream, |_, _, _| {}))
    }

    /// Each layer's `NAME.N.weight` and `NAME.N.bias`.
    pub fn pieces(&mut self, name: &str) -> Vec<Piece<'_>> {
        let (mut pieces, mut rest) = (Vec::new(), &mut self.weights[..]);
        for (number, layer) in self.layers.iter().enumerate() {
            let shapes = [vec![layer.inputs, layer.outputs], vec![layer.outputs]];
            for (part, shape) in ["weight", "bias"].into_iter().zip(shapes) {
                let own;
                (own, rest) = rest.split_at_mut(shape.iter().product());
                let name = format!("{name}.{number}.{part}");
                pieces.push(Piece { name, shape, entries: Entries::Single(own) });
            }
        }
        pieces
    }

    /// Moves the weights a `share` of the way to those of `other`.
    pub fn approach(&mut self, other: &Self, share: f64) {
        let pairs = self.weights.iter_mut().zip(&other.weights);
        pairs.for_each(|(own, other)| *own += share as f32 * (other - *own));
    }
}

/// A network with its optimizer.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Trained {
    pub network: Network,
    adam: Adam<f32>,
}

impl Trained {
    pub fn new(network: Network) -> Self {
        Self { network, adam: Adam::default() }
    }

    pub fn descend(&mut self, gradient: &[f32], rate: f64) {
        self.adam.descend(&mut self.network.weights, gradient, rate);
    }
}
