//! Every parameter of a model: our name and shape for it, and how Hugging Face stores it.
//!
//! Queries, keys and values are one matrix here, and so are a gate and its input, because one wide
//! multiply beats several narrow ones.

use candle_core::{Result, Tensor};

use super::{Architecture, Head, Norm};

pub(crate) const EMBEDDING: &str = "embedding";
pub(crate) const HEAD: &str = "head";

/// The names of a family's modules in a checkpoint, without `.weight` or `.bias`.
#[derive(Debug)]
pub(crate) struct TensorNames {
    /// Its first word is the prefix that a checkpoint without a head leaves out.
    pub embedding: &'static str,
    pub positions: Option<&'static str>,
    pub token_types: Option<&'static str>,
    pub embedding_norm: Option<&'static str>,
    /// The list of layers. The names up to `down` are relative to one of them.
    pub layers: &'static str,
    pub attention_norms: Norms,
    pub qkv: Qkv,
    /// The norms of queries and of keys.
    pub qk_norms: Option<[&'static str; 2]>,
    pub attention_out: &'static str,
    pub mlp_norms: Norms,
    /// Any gate comes first.
    pub up: &'static [&'static str],
    pub down: &'static str,
    /// Whether the matrices of layers are stored as `[in, out]`, like GPT-2's.
    pub transposed: bool,
    pub final_norm: Option<&'static str>,
    /// The two layers of a sequence classifier, and whether ReLU lies between them in place of tanh.
    pub classifier: Option<([&'static str; 2], bool)>,
    /// The output layer, under each name that it may have. The first is the one that is written.
    pub head: &'static [&'static str],
}

/// The norms around attention or the MLP.
#[derive(Debug)]
pub(crate) struct Norms {
    /// Of its input: pre-norm.
    pub input: Option<&'static str>,
    /// Of its output, before that joins the residual stream.
    pub output: Option<&'static str>,
    /// Of the residual stream after that: post-norm.
    pub sum: Option<&'static str>,
}

impl Norms {
    pub const NONE: Self = Self { input: None, output: None, sum: None };

    pub const fn pre(name: &'static str) -> Self {
        Self { input: Some(name), ..Self::NONE }
    }

    pub const fn post(name: &'static str) -> Self {
        Self { sum: Some(name), ..Self::NONE }
    }
}

#[derive(Debug)]
pub(crate) enum Qkv {
    /// One matrix, as here.
    Joined(&'static str),
    Separate(&'static str, &'static str, &'static str),
    /// One matrix, with the query, key and value of each head in turn.
    ByHead(&'static str),
}

/// One of our parameters.
pub(crate) struct Slot {
    pub name: String,
    /// The stored tensors that are stacked to make it, with their numbers of rows.
    pub stored: Vec<(String, usize)>,
    /// The length of a row, for a matrix.
    cols: Option<usize>,
    /// The number of heads, if it is stored as [`Qkv::ByHead`].
    interleaved: Option<usize>,
    transposed: bool,
    /// What is added to the stored values.
    offset: Option<f64>,
}

impl Slot {
    pub fn shape(&self) -> Vec<usize> {
        [self.stored.iter().map(|(_, rows)| rows).sum()].into_iter().chain(self.cols).collect()
    }

    /// The shape of a stored tensor with this many of its `rows`.
    pub fn stored_shape(&self, rows: usize) -> Vec<usize> {
        match self.cols {
            Some(cols) if self.transposed => vec![cols, rows],
            cols => [rows].into_iter().chain(cols).collect(),
        }
    }

    /// Our tensor from the stored ones.
    pub fn join(&self, stored: &[Tensor]) -> Result<Tensor> {
        let joined = self.convert(&Tensor::cat(stored, 0)?, 1.0)?;
        self.interleaved.map_or(Ok(joined.clone()), |heads| self.regroup(&joined, heads, 3))
    }

    /// The stored tensors from ours.
    pub fn split(&self, tensor: &Tensor) -> Result<Vec<(String, Tensor)>> {
        let tensor =
            self.interleaved.map_or(Ok(tensor.clone()), |heads| self.regroup(tensor, 3, heads))?;
        let mut first = 0;
        let part = |(name, rows): &(String, usize)| {
            first += rows;
            Ok((name.clone(), self.convert(&tensor.narrow(0, first - rows, *rows)?, -1.0)?))
        };
        self.stored.iter().map(part).collect()
    }

    /// From the stored form, or with a `direction` of −1 to it.
    fn convert(&self, tensor: &Tensor, direction: f64) -> Result<Tensor> {
        match self.offset {
            Some(offset) => tensor + direction * offset,
            None if self.transposed => tensor.t()?.contiguous(),
            None => Ok(tensor.clone()),
        }
    }

    fn regroup(&self, tensor: &Tensor, outer: usize, inner: usize) -> Result<Tensor> {
        tensor.reshape((outer, inner, ()))?.transpose(0, 1)?.reshape(self.shape())
    }
}

/// The slots so far, and the prefixes of the next one's own and stored names.
struct Layout<'a> {
    architecture: &'a Architecture,
    slots: Vec<Slot>,
    prefixes: [String; 2],
}

impl Layout<'_> {
    /// The `part` of the layer `name`, stacked from stored `modules`, each with its rows.
    fn add(
        &mut self,
        name: &str,
        part: &str,
        modules: &[(&str, usize)],
        cols: Option<usize>,
    ) -> &mut Slot {
        let [own, theirs] = &self.prefixes;
        let stored =
            modules.iter().map(|&(module, rows)| (format!("{theirs}{module}.{part}"), rows));
        let interleaved = matches!(self.architecture.tensors.qkv, Qkv::ByHead(_)) && name == "qkv";
        self.slots.push_mut(Slot {
            name: format!("{own}{name}.{part}"),
            stored: stored.collect(),
            cols,
            interleaved: interleaved.then_some(self.architecture.heads.queries),
            transposed: false,
            offset: None,
        })
    }

    fn table(&mut self, name: &str, module: Option<&str>, rows: usize) {
        if let Some(module) = module {
            self.add(name, "weight", &[(module, rows)], Some(self.architecture.width)).name =
                name.into();
        }
    }

    fn linear(&mut self, name: &str, modules: &[(&str, usize)], cols: usize, bias: bool) {
        self.add(name, "weight", modules, Some(cols)).transposed =
            self.architecture.tensors.transposed;
        if bias {
            self.add(name, "bias", modules, None);
        }
    }

    fn norm(&mut self, name: &str, module: Option<&str>, width: usize) {
        let (Some(module), norm) = (module, self.architecture.norm) else { return };
        self.add(name, "weight", &[(module, width)], None).offset =
            (norm == Norm::RmsFromOne).then_some(1.0);
        if norm == Norm::Layer {
            self.add(name, "bias", &[(module, width)], None);
        }
    }

    fn norms(&mut self, branch: &str, norms: &Norms) {
        for (place, module) in [("", norms.input), ("_output", norms.output), ("_sum", norms.sum)] {
            self.norm(&format!("{branch}{place}_norm"), module, self.architecture.width);
        }
    }

    fn layer(&mut self) {
        let own = self.architecture;
        let Architecture { width, heads, mlp_width, tensors: names, .. } = *own;
        let [queries, keys] = [heads.queries, heads.keys].map(|count| count * heads.size);
        let qkv = match names.qkv {
            Qkv::Separate(q, k, v) => vec![(q, queries), (k, keys), (v, keys)],
            Qkv::Joined(all) | Qkv::ByHead(all) => vec![(all, heads.projected_width())],
        };
        self.norms("attention", &names.attention_norms);
        self.linear("qkv", &qkv, width, own.qkv_bias);
        for (which, name) in ["query_norm", "key_norm"].into_iter().enumerate() {
            self.norm(name, names.qk_norms.map(|both| both[which]), own.qk_norm_widths[which]);
        }
        self.linear("attention_out", &[(names.attention_out, width)], queries, own.out_bias);
        self.norms("mlp", &names.mlp_norms);
        let up = Vec::from_iter(names.up.iter().map(|&name| (name, mlp_width)));
        self.linear("up", &up, width, own.mlp_bias);
        self.linear("down", &[(names.down, width)], mlp_width, own.mlp_bias);
    }
}

impl Architecture {
    pub fn layout(&self) -> Vec<Slot> {
        let Self { vocabulary, width, tensors: names, .. } = *self;
        let mut layout =
            Layout { architecture: self, slots: Vec::new(), prefixes: Default::default() };
        layout.table(EMBEDDING, Some(names.embedding), vocabulary);
        layout.table("positions", names.positions, self.first_position + self.rope.positions);
        layout.table("token_types", names.token_types, self.token_types);
        layout.norm("embedding_norm", names.embedding_norm, width);
        for layer in 0..self.layers {
            layout.prefixes = [format!("layers.{layer}."), format!("{}.{layer}.", names.layers)];
            layout.layer();
        }
        layout.prefixes = Default::default();
        layout.norm("final_norm", names.final_norm, width);
        match (self.output, names.classifier) {
            (Head::Tokens, _) if !self.tied => {
                layout.table(HEAD, names.head.first().copied(), vocabulary)
            }
            (Head::Classes(count), Some(([pooler, classifier], _))) => {
                layout.linear("pooler", &[(pooler, width)], width, true);
                layout.linear("classifier", &[(classifier, count)], width, true);
            }
            _ => {}
        }
        layout.slots
    }
}
