//! `tokensift doctor`: says what this machine and this build are, holds the kernels and the learners
//! to results from the CPU, and times them.

mod kernels;
mod learners;
mod machine;

use std::time::{Duration, Instant};

use anyhow::Result;
use candle_core::{Device, Tensor};
use clap::Args;
use indexmap::IndexMap;
use serde::Serialize;
use tokensift_kernels::{Gpu, Kernels, Precision, Value};

use crate::engine::Engine;

/// What is timed runs for at least this long.
const DURATION: Duration = Duration::from_millis(150);

/// Check and time every kernel and learner on this machine or its GPU, for a bug report
#[derive(Debug, Args)]
pub(crate) struct Doctor {}

#[derive(Serialize)]
pub(crate) struct Diagnosis {
    pub machine: IndexMap<&'static str, String>,
    /// Of a large matrix product, by precision.
    pub gflops: IndexMap<&'static str, f64>,
    pub checks: Vec<Check>,
    pub passed: bool,
}

/// One kernel or learner in one precision.
#[derive(Serialize)]
pub(crate) struct Check {
    pub name: &'static str,
    pub precision: &'static str,
    pub passed: bool,
    /// The most that `error` may be.
    pub tolerance: f64,
    #[serde(flatten)]
    pub measured: Option<Measured>,
    /// Why nothing was measured.
    pub failure: Option<String>,
    /// Its FLOPs per second over those of the large product.
    pub utilization: Option<f64>,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    /// The largest relative error of any of its results.
    pub error: f64,
    /// Of one call or step.
    pub seconds: f64,
    /// What its products take in that time, and else what its inputs and outputs hold.
    pub flops: Option<f64>,
    pub bytes: Option<f64>,
}

fn name_of(precision: Precision) -> &'static str {
    match precision {
        Precision::Bf16 => "bf16",
        Precision::Int8 => "int8",
        _ => "f32",
    }
}

/// The Euclidean distance over the norm of `expected`. Infinite if anything is missing or not a number.
fn relative_error(found: &[f64], expected: &[f64]) -> f64 {
    let gap: f64 = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    let error = (gap / expected.iter().map(|own| own * own).sum::<f64>()).sqrt();
    if error.is_nan() || found.len() != expected.len() { f64::INFINITY } else { error }
}

/// The seconds of one call of `work`, after one that warms up.
fn time(device: &Device, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    work()?;
    device.synchronize()?;
    let started = Instant::now();
    let mut calls = 0;
    while started.elapsed() < DURATION {
        // In growing rounds, so that waiting for the device takes ever less of the time.
        for _ in 0..calls.max(1) {
            work()?;
            calls += 1;
        }
        device.synchronize()?;
    }
    Ok(started.elapsed().as_secs_f64() / f64::from(calls))
}

fn product_gflops(device: &Device, precision: Precision) -> Result<f64> {
    let size = if device.is_cpu() { 1536 } else { 8192 };
    let square = Value::constant(Tensor::randn(0f32, 1.0, (size, size), device)?);
    let kernels = Kernels::FUSED.with_precision(precision);
    let seconds = time(device, || Ok(kernels.linear(&square, &square, None).map(drop)?))?;
    Ok(2.0 * (size as f64).powi(3) / seconds / 1e9)
}

impl Diagnosis {
    fn add(
        &mut self,
        name: &'static str,
        precision: Precision,
        tolerance: f64,
        result: Result<Measured>,
    ) {
        let precision = name_of(precision);
        let failure = result.as_ref().err().map(crate::error::unspelled);
        let measured = result.ok();
        let passed = measured.as_ref().is_some_and(|own| own.error <= tolerance);
        let rate = measured.as_ref().and_then(|own| Some(own.flops? / own.seconds / 1e9));
        let utilization = rate.map(|rate| rate / self.gflops[precision]);
        self.passed &= passed;
        self.checks.push(Check {
            name,
            precision,
            passed,
            tolerance,
            measured,
            failure,
            utilization,
        });
    }
}

impl Doctor {
    pub fn run(&self, engine: &Engine) -> Result<Diagnosis> {
        let gpu = Gpu::of(&engine.device)?;
        let precisions: &[Precision] = match &gpu {
            None => &[Precision::F32, Precision::Bf16, Precision::Int8],
            Some(gpu) if gpu.has_bf16() => &[Precision::F32, Precision::Bf16],
            Some(_) => &[Precision::F32],
        };
        let rate = |&own: &Precision| Ok((name_of(own), product_gflops(&engine.device, own)?));
        let mut diagnosis = Diagnosis {
            machine: machine::describe(gpu.as_ref()),
            gflops: precisions.iter().map(rate).collect::<Result<_>>()?,
            checks: Vec::new(),
            passed: true,
        };
        kernels::check(engine, precisions, &mut diagnosis)?;
        learners::check(engine, precisions, &mut diagnosis)?;
        Ok(diagnosis)
    }
}

#[cfg(test)]
mod tests {
    use super::relative_error;

    #[test]
    fn a_result_that_is_missing_or_not_a_number_is_infinitely_wrong() {
        assert_eq!(relative_error(&[3.0, 5.0], &[3.0, 4.0]), 0.2);
        for found in [&[3.0][..], &[3.0, f64::NAN]] {
            assert_eq!(relative_error(found, &[3.0, 4.0]), f64::INFINITY);
        }
        assert_eq!(relative_error(&[], &[]), f64::INFINITY);
    }
}
