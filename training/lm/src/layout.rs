//! Every parameter of a model: our name and shape for it, and how Hugging Face stores it.
//!
//! Queries, keys and values are one matrix here, and so are a gate and its input, because one wide
//! multiply beats several narrow ones.

use candle_core::{Result, Tensor};

use crate::Config;
use crate::config::Family;

pub(crate) const EMBEDDING: &str = "embedding";
pub(crate) const HEAD: &str = "head";

pub(crate) struct Slot {
    pub name: String,
    /// The stored tensors that are stacked to make it, with their numbers of rows.
    pub stored: Vec<(String, usize)>,
    /// The length of a row, for a matrix.
    cols: Option<usize>,
    /// GPT-NeoX stores query, key and value head by head. This is its number of heads.
    interleaved: Option<usize>,
}

impl Slot {
    pub fn shape(&self) -> Vec<usize> {
        self.shape_with(self.stored.iter().map(|(_, rows)| rows).sum())
    }

    pub fn shape_with(&self, rows: usize) -> Vec<usize> {
        [rows].into_iter().chain(self.cols).collect()
    }

    /// Our tensor from the stored ones.
    pub fn join(&self, stored: &[Tensor]) -> Result<Tensor> {
        let joined = Tensor::cat(stored, 0)?;
        self.interleaved.map_or(Ok(joined.clone()), |heads| self.regroup(&joined, heads, 3))
    }

    /// The stored tensors from ours.
    pub fn split(&self, tensor: &Tensor) -> Result<Vec<(String, Tensor)>> {
        let tensor =
            self.interleaved.map_or(Ok(tensor.clone()), |heads| self.regroup(tensor, 3, heads))?;
        let mut first = 0;
        let piece = |(name, rows): &(String, usize)| {
            first += rows;
            Ok((name.clone(), tensor.narrow(0, first - rows, *rows)?))
        };
        self.stored.iter().map(piece).collect()
    }

    fn regroup(&self, tensor: &Tensor, outer: usize, inner: usize) -> Result<Tensor> {
        tensor.reshape((outer, inner, ()))?.transpose(0, 1)?.reshape(self.shape())
    }
}

#[derive(Default)]
struct Layout(Vec<Slot>);

impl Layout {
    fn table(&mut self, name: &str, stored: &str, config: &Config) {
        let stored = vec![(format!("{stored}.weight"), config.vocabulary)];
        self.0.push(Slot {
            name: name.into(),
            stored,
            cols: Some(config.width),
            interleaved: None,
        });
    }

    /// A weight, which is a vector if there are no `cols`, and perhaps a bias.
    fn layer(
        &mut self,
        name: &str,
        stored: &[(String, usize)],
        cols: Option<usize>,
        bias: bool,
    ) -> &mut [Slot] {
        let first = self.0.len();
        for (part, cols) in
            [("weight", cols), ("bias", None)].into_iter().take(1 + usize::from(bias))
        {
            let stored =
                stored.iter().map(|(module, rows)| (format!("{module}.{part}"), *rows)).collect();
            self.0.push(Slot { name: format!("{name}.{part}"), stored, cols, interleaved: None });
        }
        &mut self.0[first..]
    }

    fn block(&mut self, config: &Config, index: usize, prefix: &str) {
        let Config { width, heads, mlp_width, attention_bias, mlp_bias, .. } = *config;
        let neox = config.family == Family::GptNeox;
        let ours = |name: &str| format!("layers.{index}.{name}");
        let theirs = |name: &str, rows: usize| (format!("{prefix}.layers.{index}.{name}"), rows);
        let (queries, keys) = (heads.queries * heads.size, heads.keys * heads.size);
        let (qkv, out, up, down) = if neox {
            let qkv = vec![theirs("attention.query_key_value", 3 * width)];
            (
                qkv,
                "attention.dense",
                vec![theirs("mlp.dense_h_to_4h", mlp_width)],
                "mlp.dense_4h_to_h",
            )
        } else {
            let qkv = vec![
                theirs("self_attn.q_proj", queries),
                theirs("self_attn.k_proj", keys),
                theirs("self_attn.v_proj", keys),
            ];
            let up = vec![theirs("mlp.gate_proj", mlp_width), theirs("mlp.up_proj", mlp_width)];
            (qkv, "self_attn.o_proj", up, "mlp.down_proj")
        };
        self.layer(&ours("attention_norm"), &[theirs("input_layernorm", width)], None, neox);
        for slot in self.layer(&ours("qkv"), &qkv, Some(width), attention_bias) {
            slot.interleaved = neox.then_some(heads.queries);
        }
        let out_bias = attention_bias && config.family != Family::Qwen2;
        self.layer(&ours("attention_out"), &[theirs(out, width)], Some(queries), out_bias);
        self.layer(&ours("mlp_norm"), &[theirs("post_attention_layernorm", width)], None, neox);
        self.layer(&ours("up"), &up, Some(width), mlp_bias);
        self.layer(&ours("down"), &[theirs(down, width)], Some(mlp_width), mlp_bias);
    }
}

impl Config {
    /// The stored names of the output layer, the usual one first.
    pub(crate) fn stored_head_names(&self) -> &'static [&'static str] {
        match self.family {
            Family::GptNeox => &["embed_out", "lm_head"],
            Family::Llama | Family::Qwen2 => &["lm_head"],
        }
    }

    pub(crate) fn layout(&self) -> Vec<Slot> {
        let (prefix, embedding, norm) = match self.family {
            Family::GptNeox => ("gpt_neox", "gpt_neox.embed_in", "gpt_neox.final_layer_norm"),
            Family::Llama | Family::Qwen2 => ("model", "model.embed_tokens", "model.norm"),
        };
        let mut layout = Layout::default();
        layout.table(EMBEDDING, embedding, self);
        (0..self.layers).for_each(|index| layout.block(self, index, prefix));
        layout.layer(
            "final_norm",
            &[(norm.into(), self.width)],
            None,
            self.family == Family::GptNeox,
        );
        if !self.tied {
            layout.table(HEAD, self.stored_head_names()[0], self);
        }
        layout.0
    }
}
