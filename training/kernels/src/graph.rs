//! Reverse-mode differentiation over whole kernels.
//!
//! candle's own pass gives a custom operation three inputs at most, adds every gradient to fresh
//! zeros on one thread, and holds all activations to the end. This one takes any number of inputs,
//! passes a first gradient on as it is, and frees what a node saved once the node has run.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use candle_core::backend::{BackendDevice, BackendStorage};
use candle_core::{CpuStorage, CudaStorage, CustomOp1, Layout, Result, Shape, Tensor, Var, bail};

use crate::Kernels;

/// Turns the gradient of a node's output into one gradient per input.
pub(crate) type Pullback = Box<dyn FnOnce(&Tensor) -> Result<Vec<Tensor>>>;

struct Node {
    /// Rises with time, so falling ids are an order in which to run backward.
    id: u64,
    /// Empty for a variable. `None` stands for a constant input.
    inputs: Vec<Option<Rc<Node>>>,
    pullback: RefCell<Option<Pullback>>,
}

impl Node {
    fn new(inputs: Vec<Option<Rc<Node>>>, pullback: Option<Pullback>) -> Rc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Rc::new(Self { id, inputs, pullback: RefCell::new(pullback) })
    }
}

/// A tensor and, if it depends on a variable, how it was computed.
///
/// A computation on constants records nothing, which is how models run without gradients.
#[derive(Clone)]
pub struct Value {
    tensor: Tensor,
    node: Option<Rc<Node>>,
}

impl Value {
    /// A value that needs no gradient.
    pub fn constant(tensor: Tensor) -> Self {
        Self { tensor: tensor.detach(), node: None }
    }

    /// A value whose gradient [`Value::backward`] reports.
    pub fn variable(tensor: Tensor) -> Self {
        Self { tensor: tensor.detach(), node: Some(Node::new(Vec::new(), None)) }
    }

    /// The tensor, detached from the graph.
    pub fn tensor(&self) -> &Tensor {
        &self.tensor
    }

    /// Applies any formula of candle operations to `inputs`.
    ///
    /// The backward pass evaluates the formula again under candle's differentiation, so nothing
    /// but the inputs is held in between.
    pub fn formula(
        inputs: &[&Value],
        formula: impl Fn(&[Tensor]) -> Result<Tensor> + 'static,
    ) -> Result<Self> {
        let tensors: Vec<Tensor> = inputs.iter().map(|input| input.tensor.clone()).collect();
        let output = formula(&tensors)?;
        Ok(Self::record(output, inputs, move |upstream| pull_back(formula, &tensors, upstream)))
    }

    /// Applies `body` to `inputs`, and keeps nothing of what lies between: the backward pass runs it
    /// again. This is activation checkpointing.
    pub fn recomputed(
        inputs: &[&Value],
        body: impl Fn(&[Value]) -> Result<Value> + 'static,
    ) -> Result<Self> {
        let constants: Vec<_> =
            inputs.iter().map(|input| Self::constant(input.tensor.clone())).collect();
        Ok(Self::record(body(&constants)?.tensor, inputs, move |upstream| {
            let variables: Vec<_> =
                constants.into_iter().map(|input| Self::variable(input.tensor)).collect();
            let mut found = body(&variables)?.backward_from(upstream.clone())?;
            let gradients = variables.iter().map(|variable| found.take(variable));
            gradients.enumerate().map(present).collect()
        }))
    }

    /// The same entries as a matrix of `lines` lines.
    pub fn with_lines(&self, lines: usize) -> Result<Self> {
        let shape = self.tensor.shape().clone();
        let pullback = move |upstream: &Tensor| Ok(vec![upstream.reshape(shape)?]);
        Ok(Self::record(self.tensor.reshape((lines, ()))?, &[self], pullback))
    }

    pub(crate) fn is_tracked(&self) -> bool {
        self.node.is_some()
    }

    pub(crate) fn record(
        tensor: Tensor,
        inputs: &[&Value],
        pullback: impl FnOnce(&Tensor) -> Result<Vec<Tensor>> + 'static,
    ) -> Self {
        let node = inputs.iter().any(|input| input.is_tracked()).then(|| {
            let inputs = inputs.iter().map(|input| input.node.clone()).collect();
            Node::new(inputs, Some(Box::new(pullback)))
        });
        Self { tensor, node }
    }

    /// Differentiates the sum of this value's entries. A computation can run backward only once.
    pub fn backward(&self) -> Result<Gradients> {
        self.backward_from(self.tensor.ones_like()?)
    }

    /// Differentiates the sum of its entries, each times that of `upstream`.
    pub fn backward_from(&self, upstream: Tensor) -> Result<Gradients> {
        let own = &self.tensor;
        if upstream.shape() != own.shape() || upstream.dtype() != own.dtype() {
            bail!("{upstream:?} cannot be the gradient of {own:?}");
        }
        let mut found = HashMap::new();
        let mut waiting = BTreeMap::new();
        if let Some(node) = &self.node {
            waiting.insert(node.id, (node.clone(), upstream));
        }
        while let Some((id, (node, upstream))) = waiting.pop_last() {
            if node.inputs.is_empty() {
                found.insert(id, upstream);
                continue;
            }
            let Some(pullback) = node.pullback.take() else {
                bail!("this computation has already run backward");
            };
            for (input, gradient) in node.inputs.iter().zip(pullback(&upstream)?) {
                let Some(input) = input else { continue };
                let total = match waiting.remove(&input.id) {
                    Some((_, earlier)) => Kernels::FUSED.combine(1.0, &earlier, 1.0, &gradient)?,
                    None => gradient,
                };
                waiting.insert(input.id, (input.clone(), total));
            }
        }
        Ok(Gradients(found))
    }
}

fn present((index, gradient): (usize, Option<Tensor>)) -> Result<Tensor> {
    let Some(gradient) = gradient else { bail!("input {index} of a formula got no gradient") };
    Ok(gradient.detach())
}

/// candle starts a backward pass only from ones. This is a scalar that costs nothing, and whose
/// gradient with respect to its input is the tensor within.
struct Seed(Tensor);

impl CustomOp1 for Seed {
    fn name(&self) -> &'static str {
        "seed"
    }

    fn cpu_fwd(&self, input: &CpuStorage, _: &Layout) -> Result<(CpuStorage, Shape)> {
        scalar_like(input)
    }

    fn cuda_fwd(&self, input: &CudaStorage, _: &Layout) -> Result<(CudaStorage, Shape)> {
        scalar_like(input)
    }

    fn bwd(&self, _: &Tensor, _: &Tensor, _: &Tensor) -> Result<Option<Tensor>> {
        Ok(Some(self.0.clone()))
    }
}

fn scalar_like<S: BackendStorage<Device: BackendDevice<Storage = S>>>(
    input: &S,
) -> Result<(S, Shape)> {
    let scalar = Shape::from(());
    Ok((input.device().zeros_impl(&scalar, input.dtype())?, scalar))
}

/// Carries `upstream` back through `formula`, under candle's differentiation.
pub(crate) fn pull_back(
    formula: impl Fn(&[Tensor]) -> Result<Tensor>,
    inputs: &[Tensor],
    upstream: &Tensor,
) -> Result<Vec<Tensor>> {
    let variables = inputs.iter().map(|tensor| Ok(Var::from_tensor(tensor)?.into_inner()));
    let variables = variables.collect::<Result<Vec<_>>>()?;
    let mut found = formula(&variables)?.apply_op1(Seed(upstream.clone()))?.backward()?;
    variables.iter().map(|variable| found.remove(variable)).enumerate().map(present).collect()
}

/// The gradients of the variables that a backward pass reached.
pub struct Gradients(HashMap<u64, Tensor>);

impl Gradients {
    /// Removes the gradient of `variable`, or gives `None` if the result did not depend on it.
    pub fn take(&mut self, variable: &Value) -> Option<Tensor> {
        self.0.remove(&variable.node.as_ref()?.id)
    }
}
