//! The ST-CNN: an AlexNet for small images, with the 15 hyperparameters of section 4.3.

use candle_core::{Device, Tensor};
use rand::seq::SliceRandom;
use rayon::prelude::*;
use tokensift_bilevel::Params;
use tokensift_datasets::{Images, generator};
use tokensift_kernels::{Activation, Dropped, Kernels, Plane, Value, to_host};
use tokensift_lm::Result;

use super::augment::Augmenter;
use super::{Layer, Splits, cost, drawn};
use crate::stn::layers::{Layers, even};
use crate::stn::network::Pass;
use crate::stn::{Figures, Hyperparameter, Network, Size};

/// Of the input, and then of each layer but the last.
const DROPOUTS: [&str; 8] = [
    "input_dropout",
    "conv1_dropout",
    "conv2_dropout",
    "conv3_dropout",
    "conv4_dropout",
    "conv5_dropout",
    "dense1_dropout",
    "dense2_dropout",
];
/// Each one's channels in widths, its stride, and whether pooling follows.
const CONVOLUTIONS: [(usize, usize, bool); 5] =
    [(1, 2, true), (3, 1, true), (6, 1, false), (4, 1, false), (4, 1, true)];
/// The units of the two dense layers, in widths.
const DENSE: usize = 16;
const EVALUATED_AT_ONCE: usize = 256;
const FUSED: Kernels = Kernels::FUSED;

/// An image classifier.
pub struct Cnn {
    images: Splits<Images>,
    augmenter: Augmenter,
    width: usize,
    examples: usize,
    classes: usize,
    device: Device,
}

impl Cnn {
    /// The first layer has `width` channels, which is 64 in AlexNet. All images must be of one size.
    pub fn new(images: Splits<Images>, width: usize, examples: usize, device: &Device) -> Self {
        let labels = [&images.training, &images.validation]
            .into_iter()
            .chain(&images.test)
            .flat_map(Images::labels);
        let classes = labels.max().map_or(0, |&last| usize::from(last)) + 1;
        Self {
            augmenter: Augmenter::new(&images.training),
            images,
            width,
            examples,
            classes,
            device: device.clone(),
        }
    }

    fn plane(&self) -> Plane {
        let [height, width, _] = self.images.training.shape();
        Plane { height, width }
    }

    fn layers(&self) -> Vec<Layer> {
        let layer = |name, outputs, inputs: usize, lines| Layer {
            name,
            shape: [outputs, inputs],
            has_bias: true,
            deviation: (2.0 / inputs as f64).sqrt(),
            lines,
        };
        let (mut plane, mut channels, mut layers) =
            (self.plane(), self.images.training.shape()[2], Vec::new());
        for (number, (widths, stride, pools)) in (1..).zip(CONVOLUTIONS) {
            plane = plane.every(stride);
            layers.push(layer(
                format!("conv{number}"),
                widths * self.width,
                9 * channels,
                plane.pixels(),
            ));
            (plane, channels) = (plane.every(if pools { 2 } else { 1 }), widths * self.width);
        }
        let dense = DENSE * self.width;
        layers.extend([
            layer("dense1".into(), dense, channels * plane.pixels(), 1),
            layer("dense2".into(), dense, dense, 1),
        ]);
        layers.push(Layer { deviation: 0.01, ..layer("classes".into(), self.classes, dense, 1) });
        layers
    }

    /// The logits of the images `numbers`, and their labels.
    fn forward(
        &self,
        pass: &Pass,
        images: &Images,
        numbers: &[usize],
    ) -> Result<(Value, Vec<u32>)> {
        let (examples, channels, mut plane) = (numbers.len(), images.shape()[2], self.plane());
        let (mut pixels, values) = (vec![0.0; examples * plane.pixels() * channels], &pass.values);
        let (seed, batch, augmenter) = (pass.seed, pass.number, &self.augmenter);
        pixels.par_chunks_mut(plane.pixels() * channels).enumerate().for_each(|(example, out)| {
            let random = || generator(seed, "augmentation", &[batch, example as u64]);
            let values =
                values.as_ref().map(|values| (&values[example][DROPOUTS.len()..], random()));
            augmenter.prepare(images.image(numbers[example]), values, out);
        });
        // Entry by entry, an image is one line: a pixel's few channels would be too short a loop.
        let each = &even(examples, examples);
        let finish = |x: &Value, which| {
            let active = FUSED.activate(&x.with_lines(examples)?, Activation::Relu)?;
            pass.drop(active, which, each, Dropped::Entries)
        };
        let input = Value::constant(Tensor::from_vec(pixels, (examples, ()), &self.device)?);
        let mut x = pass.drop(input, 0, each, Dropped::Entries)?;
        for (number, (_, stride, pools)) in (1..).zip(CONVOLUTIONS) {
            x = pass.layers.convolution(
                &format!("conv{number}"),
                &x.with_lines(examples * plane.pixels())?,
                plane,
                stride,
            )?;
            plane = plane.every(stride);
            if pools {
                (x, plane) = (FUSED.max_pool(&x, plane)?, plane.every(2));
            }
            x = finish(&x, number)?;
        }
        for number in 1..=2 {
            x = finish(
                &pass.layers.linear(&format!("dense{number}"), &x, each)?,
                CONVOLUTIONS.len() + number,
            )?;
        }
        let labels = numbers.iter().map(|&number| images.labels()[number].into()).collect();
        Ok((pass.layers.linear("classes", &x, each)?, labels))
    }

    fn measure(&self, weights: &Params, images: &Images) -> Result<Figures> {
        let pass = Pass {
            layers: Layers::plain(weights),
            values: None,
            number: 0,
            seed: 0,
            carried: &mut Params::default(),
        };
        let (all, mut nats, mut right) = (Vec::from_iter(0..images.labels().len()), 0.0, 0);
        for numbers in all.chunks(EVALUATED_AT_ONCE) {
            let (logits, labels) = self.forward(&pass, images, numbers)?;
            nats += to_host(&[FUSED.mean_cross_entropy(&logits, &labels)?.tensor()])?[0]
                * numbers.len() as f64;
            right += logits
                .tensor()
                .argmax(1)?
                .to_vec1::<u32>()?
                .iter()
                .zip(&labels)
                .filter(|(a, b)| a == b)
                .count();
        }
        Ok(Figures {
            loss: nats / all.len() as f64,
            accuracy: Some(right as f64 / all.len() as f64),
        })
    }
}

impl Network for Cnn {
    fn space(&self) -> Vec<Hyperparameter> {
        DROPOUTS
            .map(|name| Hyperparameter::up_to(0.75, name))
            .into_iter()
            .chain(self.augmenter.space())
            .collect()
    }

    fn size(&self) -> Size {
        let ((flops, parameters), examples) = (cost(&self.layers()), self.examples);
        Size {
            examples,
            tokens: 0,
            epoch_steps: self.images.training.labels().len().div_ceil(examples) as u64,
            flops: flops * examples as f64,
            responsive_flops: 2.0 * flops * examples as f64,
            parameters,
            lr: 0.002 * (16.0 / self.width.max(16) as f64),
            weight_decay: 0.0,
        }
    }

    fn initial(&self, seed: u64) -> Result<Params> {
        Ok(drawn(&self.layers(), seed, &self.device)?)
    }

    /// Each epoch has its own order, and its last batch is filled up from its start.
    fn loss(&mut self, pass: Pass) -> Result<Value> {
        let images = self.images.for_pass(&pass);
        let (mut order, steps) = (
            Vec::from_iter(0..images.labels().len()),
            images.labels().len().div_ceil(self.examples) as u64,
        );
        order.shuffle(&mut generator(pass.seed, "image order", &[pass.number / steps]));
        let first = (pass.number % steps) as usize * self.examples;
        let numbers: Vec<_> =
            (first..first + self.examples).map(|place| order[place % order.len()]).collect();
        let (logits, labels) = self.forward(&pass, images, &numbers)?;
        Ok(FUSED.mean_cross_entropy(&logits, &labels)?)
    }

    fn validate(&self, weights: &Params) -> Result<Figures> {
        self.measure(weights, &self.images.validation)
    }

    fn test(&self, weights: &Params) -> Result<Option<Figures>> {
        self.images.test.as_ref().map(|images| self.measure(weights, images)).transpose()
    }
}
