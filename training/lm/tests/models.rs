//! The families of decoders against `transformers`. `fixtures/make.py` made the expected numbers.

use std::fs;
use std::path::{Path, PathBuf};

use candle_core::{DType, Device};
use serde_json::{Value, json};
use tokensift_bilevel::{AdamW, Params};
use tokensift_datasets::Row;
use tokensift_kernels::{Kernels, Precision, simulate_device};
use tokensift_lm::{Batch, Config, FrozenModel, Model, SaveOptions};

/// All but the last can be trained.
const MODELS: [&str; 10] = [
    "neox",
    "neox-sequential-f16",
    "llama3-bf16",
    "llama-yarn",
    "gpt2",
    "qwen2",
    "qwen3",
    "mistral",
    "olmo2",
    "gemma2",
];
const TRAINABLE: &[&str] = MODELS.split_at(9).0;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

fn load(name: &str, what: &str) -> Model {
    Model::load(&fixture(name).join(what), &Device::Cpu).unwrap()
}

fn batch() -> Batch {
    let rows: Vec<Vec<u32>> =
        serde_json::from_value(read_json(&fixture("expected.json"))["rows"].take()).unwrap();
    Batch::new(&rows.into_iter().map(|tokens| Row::new(0, tokens)).collect::<Vec<_>>())
}

fn mean_gradient(model: &Model) -> Params {
    model.mean_gradient(&batch()).unwrap().1
}

fn distance(a: &Params, b: &Params) -> f64 {
    a.combine(1.0, b, -1.0).unwrap().norm().unwrap().to_scalar().unwrap()
}

/// Every way of running a model: plain, in micro-batches, with activation checkpointing, and fused.
fn variants(name: &str) -> [Model; 4] {
    let model = load(name, "model");
    [
        model.clone().with_kernels(Kernels::PLAIN),
        model.clone().with_micro_batch_tokens(3),
        model.clone().with_activation_budget(0),
        model,
    ]
}

/// A copy of the fixture `name` whose config has been changed.
fn with_config(name: &str, change: impl FnOnce(&mut Value)) -> tokensift_lm::Result<Model> {
    let folder = tempfile::tempdir().unwrap();
    load(name, "model").save(folder.path(), SaveOptions::default()).unwrap();
    let mut config = read_json(&folder.path().join("config.json"));
    change(&mut config);
    fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
    Model::load(folder.path(), &Device::Cpu)
}

#[test]
fn token_losses_match_transformers() {
    for name in MODELS {
        let expected: Vec<f64> =
            serde_json::from_value(read_json(&fixture("expected.json"))["losses"][name].take())
                .unwrap();
        for model in variants(name) {
            let found = model.token_losses(&batch()).unwrap();
            assert_eq!(found.len(), expected.len());
            let worst = found
                .iter()
                .zip(&expected)
                .map(|(a, b)| (a - b).abs())
                .max_by(f64::total_cmp)
                .unwrap();
            assert!(worst < 5e-5, "{name}: off by {worst}");
        }
    }
}

#[test]
fn a_frozen_model_gives_each_row_the_sum_of_those_losses() {
    for name in MODELS {
        let (model, all) = (load(name, "model"), batch());
        let losses = model.token_losses(&all).unwrap();
        let places = Vec::from_iter(all.rows().filter(|row| row.len() > 1).cycle().take(40));
        let rows =
            Vec::from_iter(places.iter().map(|row| Row::new(0, all.tokens()[row.clone()].into())));
        let frozen = || {
            let folder = fixture(name).join("model");
            FrozenModel::load(model.config().clone(), &folder, &Device::Cpu, Kernels::FUSED)
                .unwrap()
                .losses(&rows)
                .unwrap()
        };
        for found in [frozen(), simulate_device(frozen).0] {
            assert_eq!(found.len(), 40);
            for (found, row) in found.iter().zip(places.clone()) {
                assert!((found - losses[row].iter().sum::<f64>()).abs() < 1e-3, "{name}");
            }
        }
    }
}

#[test]
fn what_a_family_cannot_do_is_an_error() {
    let message = load("gemma2", "model").mean_gradient(&batch()).unwrap_err().to_string();
    assert!(message.contains("Gemma 2 can only score"), "{message}");
    let long = Batch::new(&[Row::new(0, vec![1; 129])]);
    let message = load("gpt2", "model").token_losses(&long).unwrap_err().to_string();
    assert!(message.contains("129 tokens, but this model is run up to 128"), "{message}");
    let scaled =
        with_config("gpt2", |config| config["scale_attn_by_inverse_layer_idx"] = true.into());
    assert!(scaled.unwrap_err().to_string().contains("scale_attn_by_inverse_layer_idx is true"));
}

#[test]
fn a_checkpoint_of_the_trunk_alone_loads_if_the_head_is_tied() {
    let (folder, model) = (tempfile::tempdir().unwrap(), load("gpt2", "model"));
    model.save(folder.path(), SaveOptions::default()).unwrap();
    let path = folder.path().join("model.safetensors");
    let stored = Params::load(&path, &Device::Cpu).unwrap().into_iter();
    Params::from_iter(stored.map(|(name, tensor)| (name.replace("transformer.", ""), tensor)))
        .save(&path)
        .unwrap();
    assert_eq!(
        distance(Model::load(folder.path(), &Device::Cpu).unwrap().params(), model.params()),
        0.0
    );
}

#[test]
fn every_parameter_gets_the_gradient_that_pytorch_finds() {
    for name in TRAINABLE {
        let expected = load(name, "gradient");
        let on_device = |model: &Model| simulate_device(|| mean_gradient(model)).0;
        for found in
            variants(name).iter().flat_map(|model| [mean_gradient(model), on_device(model)])
        {
            for (parameter, expected) in expected.params().iter() {
                let length = |tensor| {
                    Kernels::FUSED.dot(tensor, tensor).unwrap().to_scalar::<f64>().unwrap().sqrt()
                };
                let error = (found.get(parameter).unwrap() - expected).unwrap();
                assert!(length(&error) < 1e-4 * length(expected), "{name}: {parameter}");
            }
        }
    }
}

#[test]
fn scoring_first_gives_the_same_losses_and_gradient() {
    for model in variants("neox") {
        let (_, gradient) = model
            .gradient_after_scoring(&batch(), |losses| {
                assert_eq!(losses.to_vec1::<f64>()?, model.token_losses(&batch()).unwrap());
                Batch::mean_weights(&batch().predicted_on(&Device::Cpu)?)
            })
            .unwrap();
        assert_eq!(distance(&gradient, &mean_gradient(&model)), 0.0);
    }
}

#[test]
fn a_model_in_int8_sees_every_change_of_its_weights_and_its_kernels() {
    let int8 = Kernels::FUSED.with_precision(Precision::Int8);
    let fresh = |params: &Params, kernels: Kernels| {
        let config = Config::preset("nano", 50, 0, 8).unwrap();
        Model::from_parts(config, params.clone()).with_kernels(kernels)
    };
    let losses = |model: &Model| {
        model.token_losses(&Batch::new(&[Row::new(0, vec![3, 1, 4, 1, 5])])).unwrap()
    };
    let [first, second] = [0, 1].map(|seed| {
        Model::new(Config::preset("nano", 50, 0, 8).unwrap(), seed, &Device::Cpu)
            .unwrap()
            .params()
            .clone()
    });
    let mut model = fresh(&first, int8);
    assert_ne!(losses(&model), losses(&fresh(&first, Kernels::FUSED)));
    assert_eq!(
        losses(&model.clone().with_kernels(Kernels::FUSED)),
        losses(&fresh(&first, Kernels::FUSED))
    );
    assert_eq!(losses(&model.with_params(second.clone())), losses(&fresh(&second, int8)));
    *model.params_mut() = second.clone();
    assert_eq!(losses(&model), losses(&fresh(&second, int8)));
}

#[test]
fn clipped_adamw_steps_match_pytorch() {
    let (start, expected) = (load("neox", "model"), load("neox", "stepped"));
    let (mut model, mut optimizer) = (start.clone(), AdamW::new(0.1));
    for _ in 0..3 {
        let gradient = mean_gradient(&model);
        assert!(
            optimizer
                .step(model.params_mut(), &gradient, 0.01, Some(0.1))
                .unwrap()
                .to_scalar::<f64>()
                .unwrap()
                > 0.1
        );
    }
    // Key biases that are not rotated have no true gradient, and Adam magnifies their rounding.
    assert!(
        distance(model.params(), expected.params())
            < 2e-3 * distance(start.params(), expected.params())
    );
}

#[test]
fn saved_models_load_again_in_every_type_and_in_shards() {
    for name in TRAINABLE {
        for (dtype, shard_bytes) in
            [(DType::F32, 1 << 30), (DType::F32, 1), (DType::F16, 3000), (DType::BF16, 3000)]
        {
            let (model, folder, mut options) =
                (load(name, "model"), tempfile::tempdir().unwrap(), SaveOptions::default());
            (options.dtype, options.shard_bytes) = (dtype, shard_bytes);
            model.save(folder.path(), options).unwrap();
            assert_eq!(folder.path().join("model.safetensors").exists(), shard_bytes > 3000);
            let rounded = model
                .params()
                .map(|_, tensor| tensor.to_dtype(dtype)?.to_dtype(DType::F32))
                .unwrap();
            assert_eq!(
                distance(Model::load(folder.path(), &Device::Cpu).unwrap().params(), &rounded),
                0.0
            );
        }
    }
}

#[test]
fn the_rotary_keys_of_transformers_4_mean_the_same() {
    let neox = json!({"rotary_pct": 0.5, "rotary_emb_base": 10000, "rope_scaling": {"type": "linear", "factor": 2}});
    let scaling = json!({"rope_type": "yarn", "factor": 4, "original_max_position_embeddings": 32});
    for (name, keys) in [
        ("neox-sequential-f16", neox),
        ("llama-yarn", json!({"rope_theta": 100, "rope_scaling": scaling})),
    ] {
        let older = with_config(name, |config| {
            config["rope_parameters"] = Value::Null;
            config.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
        });
        assert_eq!(
            older.unwrap().token_losses(&batch()).unwrap(),
            load(name, "model").token_losses(&batch()).unwrap()
        );
    }
}

#[test]
fn a_config_that_does_not_fit_is_refused_with_the_cause() {
    let cases = [
        ("model_type", json!("mamba"), "model_type is \"mamba\""),
        ("num_hidden_layers", json!(1), "layers.1.attention.dense.bias has no place"),
        ("num_hidden_layers", json!(3), "layers.2.input_layernorm.weight is missing"),
        ("intermediate_size", json!(21), "has shape [20, 16], but config.json calls for [21, 16]"),
        ("num_attention_heads", json!(0), "num_attention_heads is 0"),
        ("num_attention_heads", json!(3), "no multiple of num_attention_heads"),
        ("hidden_size", Value::Null, "hidden_size is missing"),
        ("tie_word_embeddings", json!(true), "differs from the output layer"),
        ("rope_scaling", json!({"type": "longrope", "factor": 2}), "longrope"),
    ];
    for (key, value, cause) in cases {
        let message = with_config("neox", |config| config[key] = value).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn presets_have_the_published_sizes() {
    let size =
        |name, vocabulary| Config::preset(name, vocabulary, 0, 2048).unwrap().parameter_count();
    assert_eq!(size("pythia-70m", 50_304), 70_426_624);
    assert_eq!(size("pythia-160m", 50_304), 162_322_944);
    assert_eq!(size("pythia-410m", 50_304), 405_334_016);
    assert_eq!(size("pythia-1b", 50_304), 1_011_781_632);
    assert_eq!(size("pythia-1.4b", 50_304), 1_414_647_808);
    assert_eq!(size("pythia-2.8b", 50_304), 2_775_208_960);
    assert_eq!(size("tinyllama-1.1b", 32_000), 1_100_048_384);
    assert!(Config::preset_names().all(|name| size(name, 100) > 0));
}

/// The most likely tokens after `prompt`, from the losses of whole rows.
fn greedy_by_losses(model: &Model, prompt: &[u32], count: usize) -> Vec<u32> {
    let mut tokens = prompt.to_vec();
    for _ in 0..count {
        let loss = |&next: &u32| {
            model
                .token_losses(&Batch::new(&[Row::new(0, [&tokens[..], &[next]].concat())]))
                .unwrap()[tokens.len()]
        };
        let losses: Vec<_> =
            (0..model.config().vocabulary_size() as u32).map(|next| (loss(&next), next)).collect();
        tokens.push(losses.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1);
    }
    tokens.split_off(prompt.len())
}

#[test]
fn candle_transformers_finds_the_hidden_states_of_our_qwen2() {
    use candle_transformers::models::qwen2;
    let folder = fixture("qwen2").join("model");
    let mut config = read_json(&folder.join("config.json"));
    (config["rope_theta"], config["sliding_window"]) = (10_000.into(), 128.into());
    let tensors =
        candle_core::safetensors::load(folder.join("model.safetensors"), &Device::Cpu).unwrap();
    let weights = candle_nn::VarBuilder::from_tensors(tensors, DType::F32, &Device::Cpu);
    let mut theirs = qwen2::Model::new(&serde_json::from_value(config).unwrap(), weights).unwrap();
    let (_, row) = batch().cut(0..1);
    let ids = candle_core::Tensor::new(row.tokens(), &Device::Cpu).unwrap().unsqueeze(0).unwrap();
    let expected = theirs.forward(&ids, 0, None).unwrap().squeeze(0).unwrap();
    let ours = with_config("qwen2", |config| config["use_sliding_window"] = false.into()).unwrap();
    let gaps =
        (ours.hidden(&ours.params().constants(), &row).unwrap().tensor() - expected).unwrap();
    assert!(gaps.abs().unwrap().max_all().unwrap().to_scalar::<f32>().unwrap() < 1e-4);
}

#[test]
fn generating_with_kept_keys_gives_the_most_likely_tokens_of_whole_rows() {
    let prompts = [vec![3], vec![5, 1, 9, 2, 7], vec![8, 8]];
    for model in MODELS.map(|name| load(name, "model")) {
        let mut expected = prompts.clone().map(|prompt| greedy_by_losses(&model, &prompt, 5));
        let stop = expected[0][..2].to_vec();
        expected
            .iter_mut()
            .filter(|tokens| tokens.starts_with(&stop))
            .for_each(|tokens| tokens.truncate(2));
        assert_eq!(model.generate(&prompts, 5, |tokens| Ok(tokens == stop)).unwrap(), expected);
    }
}

#[test]
fn a_config_names_its_family() {
    let names = ["neox", "llama-yarn", "qwen2"].map(|name| load(name, "model").config().family());
    assert_eq!(names, ["GPT-NeoX", "Llama", "Qwen2"]);
}
