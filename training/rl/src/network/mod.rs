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

pub(crate) use self::curvature::Hvp;
pub(crate) use self::window::Frame;
use self::window::Window;
use crate::numbers::Rng;
use crate::run::{Entries, NamedTensor};

/// The side and stride of each convolution, as in SoBiRL's reward network.
const CONVOLUTIONS: [(usize, usize); 4] = [(7, 3), (5, 2), (3, 1), (3, 1)];
const FILTERS: usize = 16;
/// The shortest side of a frame of which the convolutions leave a pixel.
pub(crate) const MIN_SIDE: usize = 43;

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

    /// The backward pass: multiplies `values` by the derivative at which it gave `outputs`.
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

    fn pull_back(&self, weights: &[f32], grads: &[f32]) -> Vec<f32> {
        let matrix = Transposed(self.parts(weights).0, self.outputs);
        multiply_slices(Plain(grads, self.outputs), matrix, None)
    }

    fn outer(&self, input: &[f32], grads: &[f32]) -> Vec<f32> {
        multiply_slices(Transposed(input, self.inputs), Plain(grads, self.outputs), None)
    }

    /// Writes its part of `gradient`.
    fn learn(&self, input: &[f32], grads: &[f32], gradient: &mut [f32]) {
        let (matrix, bias) =
            gradient[self.start..self.end()].split_at_mut(self.inputs * self.outputs);
        matrix.copy_from_slice(&self.outer(input, grads));
        grads.chunks(self.outputs).for_each(|row| add_scaled(bias, 1.0, row));
    }
}

/// The shape of one sample.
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

/// The activations of a forward pass over a batch.
pub(crate) struct Trace {
    /// The input of each layer's matrix product.
    inputs: Vec<Vec<f32>>,
    pub output: Vec<f32>,
}

impl Network {
    /// With PyTorch's default initialization.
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

    pub fn relu(input: Input, hidden: &[usize], outputs: usize, rng: &mut Rng) -> Self {
        Self::new(input, hidden, outputs, Activation::Relu(0.0), rng)
    }

    /// With the last layer's initial weights multiplied by `gain`.
    pub fn tanh(input: Input, hidden: &[usize], outputs: usize, gain: f32, rng: &mut Rng) -> Self {
        let mut network = Self::new(input, hidden, outputs, Activation::Tanh, rng);
        let start = network.layers.last().map_or(0, |layer| layer.start);
        network.weights[start..].iter_mut().for_each(|weight| *weight *= gain);
        network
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

    /// Calls `visit` with each layer, from the last, its input and the gradient in its output.
    /// Returns the gradient in the first layer's output.
    fn backward(
        &self,
        trace: &Trace,
        upstream: &[f32],
        mut visit: impl FnMut(&Layer, &[f32], &[f32]),
    ) -> Vec<f32> {
        let mut grads = upstream.to_vec();
        for (layer, input) in self.layers.iter().zip(&trace.inputs).rev() {
            visit(layer, input, &grads);
            if layer.start > 0 {
                grads = layer.pull_back(&self.weights, &grads);
                self.activation.chain(&mut grads, input);
                if let Some(window) = layer.window {
                    grads = window.fold(&grads);
                }
            }
        }
        grads
    }

    /// The gradient of `upstream`·output in the weights.
    pub fn gradient(&self, trace: &Trace, upstream: &[f32]) -> Vec<f32> {
        let mut gradient = vec![0.0; self.weights.len()];
        self.backward(trace, upstream, |layer, input, grads| {
            layer.learn(input, grads, &mut gradient)
        });
        gradient
    }

    /// The gradient of `upstream`·output in the samples, which must be vectors.
    pub fn input_gradient(&self, trace: &Trace, upstream: &[f32]) -> Vec<f32> {
        self.layers[0].pull_back(&self.weights, &self.backward(trace, upstream, |_, _, _| {}))
    }

    /// Each layer's `NAME.N.weight` and `NAME.N.bias`.
    pub fn tensors(&mut self, name: &str) -> Vec<NamedTensor<'_>> {
        let (mut tensors, mut rest) = (Vec::new(), &mut self.weights[..]);
        for (number, layer) in self.layers.iter().enumerate() {
            let shapes = [vec![layer.inputs, layer.outputs], vec![layer.outputs]];
            for (part, shape) in ["weight", "bias"].into_iter().zip(shapes) {
                let own;
                (own, rest) = rest.split_at_mut(shape.iter().product());
                let name = format!("{name}.{number}.{part}");
                tensors.push(NamedTensor { name, shape, entries: Entries::Single(own) });
            }
        }
        tensors
    }

    /// Polyak averaging: moves the weights a `share` of the way to those of `other`.
    pub fn soft_update(&mut self, other: &Self, share: f64) {
        let pairs = self.weights.iter_mut().zip(&other.weights);
        pairs.for_each(|(own, other)| *own += share as f32 * (other - *own));
    }
}

/// A network with its optimizer.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Trainable {
    pub network: Network,
    adam: Adam<f32>,
}

impl Trainable {
    pub fn new(network: Network) -> Self {
        Self { network, adam: Adam::default() }
    }

    pub fn descend(&mut self, gradient: &[f32], rate: f64) {
        self.adam.descend(&mut self.network.weights, gradient, rate);
    }

    /// One step on a loss that has the gradient `upstream` in the output of `trace`.
    pub fn backpropagate(&mut self, trace: &Trace, upstream: &[f32], rate: f64) {
        self.descend(&self.network.gradient(trace, upstream), rate);
    }
}
