//! Our encoder against the stable library, on vocabularies that are trained here.

use std::str::FromStr;

use rand::Rng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tokenizers_stable::Tokenizer;
use tokenizers_stable::models::TrainerWrapper;
use tokenizers_stable::models::bpe::{BPE, BpeTrainer};
use tokenizers_stable::pre_tokenizers::byte_level::ByteLevel;

use super::ByteLevelBpe;
use crate::generator;

const PIECES: [&str; 28] = [
    "a", "a", "b", "ab", "the", " ", " ", "  ", "\n", "\t", "\r\n", "'s", "'LL", "12", "7", ".",
    "--", "é", "e\u{301}", "日本", "🙂", "\u{a0}", "\u{ad}", "\0", "<|end|>", "<|", "[x]", "İ",
];
const LLAMA_3_WORDS: &str = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+";

/// Pieces come in runs, so words have every length up to beyond those that we merge ourselves.
fn texts(purpose: &str) -> Vec<String> {
    let rng = &mut generator(0, purpose, &[]);
    let mut run = |_| {
        let most = *[1, 1, 1, 1, 4, 20, 300].choose(rng).unwrap();
        PIECES.choose(rng).unwrap().repeat(rng.random_range(1..=most))
    };
    (0..300).map(|pieces| (0..pieces % 40).map(&mut run).collect()).collect()
}

fn trained() -> Value {
    let mut tokenizer = Tokenizer::new(BPE::default());
    tokenizer.with_pre_tokenizer(Some(ByteLevel::new(false, true, true)));
    let alphabet = ByteLevel::alphabet().into_iter().collect();
    let trainer =
        BpeTrainer::builder().vocab_size(900).show_progress(false).initial_alphabet(alphabet);
    tokenizer.train(&mut TrainerWrapper::from(trainer.build()), texts("training").iter()).unwrap();
    serde_json::to_value(tokenizer).unwrap()
}

fn with_added(spec: &mut Value, tokens: &[(&str, bool, bool)]) {
    let token = |(&(content, special, normalized), id): (_, u32)| {
        json!({
            "id": id, "content": content, "special": special, "normalized": normalized,
            "single_word": false, "lstrip": false, "rstrip": false,
        })
    };
    spec["added_tokens"] = tokens.iter().zip(900..).map(token).collect();
}

fn both(spec: &Value, parses: bool) -> (Tokenizer, Option<ByteLevelBpe>) {
    let json = spec.to_string();
    let mut stable = Tokenizer::from_str(&json).unwrap();
    stable.set_encode_special_tokens(!parses);
    let own = ByteLevelBpe::read(&json).and_then(|own| own.with_added_tokens(&stable));
    (stable, own)
}

#[test]
fn every_supported_file_gives_the_ids_of_the_library() {
    let changes: [fn(&mut Value); 5] = [
        |_| {},
        |spec| {
            spec["normalizer"] = json!({"type": "NFC"});
            with_added(
                spec,
                &[("<|end|>", true, false), ("  ", false, true), ("     ", false, true)],
            );
        },
        // The special token hides one that it overlaps, and another is spelled before normalizing.
        |spec| {
            spec["normalizer"] = json!({"type": "NFC"});
            let overlapping =
                [("<|end|>", true, false), ("end", false, false), ("[x]", false, false)];
            with_added(spec, &[&overlapping[..], &[("ae\u{301}", false, true)]].concat());
        },
        // In the older spelling, out of order, and with one twice.
        |spec| {
            let merges = spec["model"]["merges"].as_array_mut().unwrap();
            merges.push(merges[3].clone());
            merges[..200].reverse();
            for merge in merges {
                *merge =
                    format!("{} {}", merge[0].as_str().unwrap(), merge[1].as_str().unwrap()).into();
            }
        },
        |spec| {
            let split = json!({"type": "Split", "pattern": {"Regex": LLAMA_3_WORDS}, "behavior": "Isolated", "invert": false});
            spec["pre_tokenizer"]["use_regex"] = false.into();
            spec["pre_tokenizer"] =
                json!({"type": "Sequence", "pretokenizers": [split, spec["pre_tokenizer"]]});
            spec["model"]["ignore_merges"] = true.into();
            spec["model"]["merges"].as_array_mut().unwrap().truncate(100);
        },
    ];
    let trained = trained();
    for (number, change) in changes.into_iter().enumerate() {
        let mut spec = trained.clone();
        change(&mut spec);
        for parses in [false, true] {
            let (stable, own) = both(&spec, parses);
            let own = own.expect("it is supported");
            for text in texts("test") {
                let expected = stable.encode_fast(&*text, false).unwrap();
                assert_eq!(
                    own.encode(&text, &stable).unwrap(),
                    expected.get_ids(),
                    "{number}: {text:?}"
                );
            }
        }
    }
}

#[test]
fn any_other_file_is_left_to_the_library() {
    let changes: [fn(&mut Value); 6] = [
        |spec| spec["normalizer"] = json!({"type": "Lowercase"}),
        |spec| spec["pre_tokenizer"]["add_prefix_space"] = true.into(),
        |spec| spec["pre_tokenizer"]["use_regex"] = false.into(),
        |spec| spec["model"]["end_of_word_suffix"] = "</w>".into(),
        |spec| drop(spec["model"]["vocab"].as_object_mut().unwrap().remove("~")),
        |spec| {
            with_added(spec, &[("[x]", false, false)]);
            spec["added_tokens"][0]["lstrip"] = true.into();
        },
    ];
    let trained = trained();
    for (number, change) in changes.into_iter().enumerate() {
        let mut spec = trained.clone();
        change(&mut spec);
        assert!(both(&spec, false).1.is_none(), "{number}");
    }
}
