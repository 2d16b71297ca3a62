//! Named tensors as one vector.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use candle_core::{Device, Error, Result, Tensor, bail};
use tokensift_kernels::{Kernels, Value};

/// A model's weights, or anything of their shape: a gradient, a direction.
///
/// The tensors never change in place, so a clone is a cheap and independent copy.
#[derive(Clone, Debug, Default)]
pub struct Params(BTreeMap<String, Tensor>);

fn unknown(name: &str) -> Error {
    Error::msg(format!("there is no parameter {name}"))
}

impl Params {
    /// The tensor `name`.
    pub fn get(&self, name: &str) -> Result<&Tensor> {
        self.0.get(name).ok_or_else(|| unknown(name))
    }

    /// Adds or replaces the tensor `name`.
    pub fn set(&mut self, name: &str, tensor: Tensor) {
        self.0.insert(name.into(), tensor);
    }

    /// All tensors, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tensor)> {
        self.0.iter().map(|(name, tensor)| (name.as_str(), tensor))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (&String, &mut Tensor)> {
        self.0.iter_mut()
    }

    /// Applies `function` to each tensor.
    pub fn map(&self, mut function: impl FnMut(&str, &Tensor) -> Result<Tensor>) -> Result<Self> {
        self.iter().map(|(name, tensor)| Ok((name.into(), function(name, tensor)?))).collect()
    }

    /// `a·self + b·other`.
    pub fn combine(&self, a: f64, other: &Self, b: f64) -> Result<Self> {
        self.map(|name, tensor| Kernels::FUSED.combine(a, tensor, b, other.get(name)?))
    }

    /// `self + other`. Each pair of tensors is freed once it is added, so no third set is held.
    pub fn plus(self, mut other: Self) -> Result<Self> {
        let add = |(name, own): (String, Tensor)| {
            let other = other.0.remove(&name).ok_or_else(|| unknown(&name))?;
            Ok((name, Kernels::FUSED.combine(1.0, &own, 1.0, &other)?))
        };
        self.0.into_iter().map(add).collect()
    }

    /// `factor·self`.
    pub fn scale(&self, factor: f64) -> Result<Self> {
        self.combine(factor, self, 0.0)
    }

    /// `factor·self`, for a scalar that stays on the device.
    pub fn times(&self, factor: &Tensor) -> Result<Self> {
        self.map(|_, tensor| Kernels::FUSED.scale(tensor, factor))
    }

    /// The inner product, as a scalar in f64.
    pub fn dot(&self, other: &Self) -> Result<Tensor> {
        let pairs = self.iter().map(|(name, tensor)| Ok((tensor, other.get(name)?)));
        Kernels::FUSED.sum_of_dots(&pairs.collect::<Result<Vec<_>>>()?)
    }

    /// The Euclidean norm, as a scalar in f64.
    pub fn norm(&self) -> Result<Tensor> {
        self.dot(self)?.sqrt()
    }

    /// For a computation without gradients.
    pub fn constants(&self) -> BoundParams {
        self.bind(Value::constant)
    }

    /// For a computation that will be differentiated.
    pub fn variables(&self) -> BoundParams {
        self.bind(Value::variable)
    }

    fn bind(&self, wrap: fn(Tensor) -> Value) -> BoundParams {
        BoundParams(self.iter().map(|(name, tensor)| (name.into(), wrap(tensor.clone()))).collect())
    }

    /// Writes a safetensors file.
    pub fn save(&self, path: &Path) -> Result<()> {
        let tensors: HashMap<_, _> =
            self.iter().map(|(name, tensor)| (name, tensor.clone())).collect();
        candle_core::safetensors::save(&tensors, path).map_err(|cause| in_file(path, &cause))
    }

    /// Reads a safetensors file.
    pub fn load(path: &Path, device: &Device) -> Result<Self> {
        let tensors =
            candle_core::safetensors::load(path, device).map_err(|cause| in_file(path, &cause))?;
        Ok(tensors.into_iter().collect())
    }
}

fn in_file(path: &Path, cause: &Error) -> Error {
    Error::Msg(format!("{}: {cause}", path.display()))
}

impl FromIterator<(String, Tensor)> for Params {
    fn from_iter<I: IntoIterator<Item = (String, Tensor)>>(tensors: I) -> Self {
        Self(tensors.into_iter().collect())
    }
}

impl IntoIterator for Params {
    type Item = (String, Tensor);
    type IntoIter = std::collections::btree_map::IntoIter<String, Tensor>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// Parameters bound into one computation graph, as its constants or as its variables.
#[derive(Clone)]
pub struct BoundParams(BTreeMap<String, Value>);

impl FromIterator<(String, Value)> for BoundParams {
    fn from_iter<I: IntoIterator<Item = (String, Value)>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl BoundParams {
    /// All parameters, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// The parameter `name`.
    pub fn get(&self, name: &str) -> Result<&Value> {
        self.find(name).ok_or_else(|| unknown(name))
    }

    /// The parameter `name`, if the model has one.
    pub fn find(&self, name: &str) -> Option<&Value> {
        self.0.get(name)
    }

    /// The gradient of the sum of `loss`. A parameter that gets none is an error, since it would
    /// silently stay untrained while the loss still falls.
    pub fn gradient(&self, loss: &Value) -> Result<Params> {
        self.gradient_from(loss, loss.tensor().ones_like()?)
    }

    /// The same for a loss that is computed elsewhere, whose gradient with respect to `value` is `slopes`.
    pub fn gradient_from(&self, value: &Value, slopes: Tensor) -> Result<Params> {
        let mut gradients = value.backward_from(slopes)?;
        let take = |(name, variable): (&String, &Value)| match gradients.take(variable) {
            Some(gradient) => Ok((name.clone(), gradient)),
            None => bail!("the parameter {name} got no gradient"),
        };
        self.0.iter().map(take).collect()
    }
}
