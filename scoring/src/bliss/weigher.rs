//! What the upper level learns: anything that gives rows a score, and has a gradient.

use candle_core::{DType, Device, Tensor};
use tokensift_bilevel::Params;
use tokensift_datasets::Domains;
use tokensift_kernels::to_host;
use tokensift_lm::{Batch, Result};

const LOGITS: &str = "logits";

pub trait Weigher {
    fn params(&self) -> &Params;

    fn params_mut(&mut self) -> &mut Params;

    /// Each row's score h, in f64 and on the device.
    fn scores(&self, batch: &Batch) -> Result<Tensor>;

    /// The gradient of Σᵢ sᵢ · hᵢ, where `slopes` derives the constants s from the scores h.
    fn gradient(&self, batch: &Batch, slopes: impl Fn(&Tensor) -> Result<Tensor>)
    -> Result<Params>;

    /// The cost of scoring a row of `length` tokens.
    fn row_flops(&self, length: f64) -> f64;

    /// What to add to a step's metrics, by name, as scalars.
    fn figures(&self) -> Result<Vec<(String, Tensor)>> {
        Ok(Vec::new())
    }
}

/// The importance weights P. Scores are small, so nothing overflows.
pub(super) fn softmax(scores: &Tensor) -> Result<Tensor> {
    let raised = scores.exp()?;
    Ok(raised.broadcast_div(&raised.sum_all()?)?)
}

/// Domain reweighting (Appendix J): a row's score is one number that its whole domain shares.
///
/// Batches must draw evenly on the domains. The softmax over a batch then gives each domain the
/// weight that the softmax over these numbers does.
pub struct DomainWeights {
    domains: Domains,
    /// 1 for each domain that has rows, and 0 for the others.
    present: Tensor,
    params: Params,
}

impl DomainWeights {
    /// Equal weights for those of `domains` whose size is not 0.
    pub fn new(domains: Domains, sizes: &[u64], device: &Device) -> Result<Self> {
        let present = Tensor::from_iter(sizes.iter().map(|&size| f64::from(size > 0)), device)?;
        let logits = Tensor::zeros(sizes.len(), DType::F32, device)?;
        Ok(Self { domains, present, params: Params::from_iter([(LOGITS.into(), logits)]) })
    }

    /// Each domain's share. They add up to 1.
    pub fn weights(&self) -> Result<Vec<f64>> {
        Ok(to_host(&[&self.shares()?])?)
    }

    fn logits(&self) -> Result<Tensor> {
        Ok(self.params.get(LOGITS)?.to_dtype(DType::F64)?)
    }

    fn shares(&self) -> Result<Tensor> {
        softmax(&(self.logits()? + self.present.log()?)?)
    }

    fn places(&self, batch: &Batch) -> Result<Tensor> {
        let places = batch.ids().iter().map(|&id| self.domains.of(id) as u32);
        Ok(Tensor::from_iter(places, self.present.device())?)
    }
}

impl Weigher for DomainWeights {
    fn params(&self) -> &Params {
        &self.params
    }

    fn params_mut(&mut self) -> &mut Params {
        &mut self.params
    }

    fn scores(&self, batch: &Batch) -> Result<Tensor> {
        Ok(self.logits()?.index_select(&self.places(batch)?, 0)?)
    }

    fn gradient(
        &self,
        batch: &Batch,
        slopes: impl Fn(&Tensor) -> Result<Tensor>,
    ) -> Result<Params> {
        let sums = self.present.zeros_like()?.index_add(
            &self.places(batch)?,
            &slopes(&self.scores(batch)?)?,
            0,
        )?;
        Ok(Params::from_iter([(LOGITS.into(), sums.to_dtype(DType::F32)?)]))
    }

    fn row_flops(&self, _: f64) -> f64 {
        0.0
    }

    fn figures(&self) -> Result<Vec<(String, Tensor)>> {
        let shares = self.shares()?;
        let figure = |(domain, name)| Ok((format!("weight_{name}"), shares.get(domain)?));
        self.domains.names().iter().enumerate().map(figure).collect()
    }
}
