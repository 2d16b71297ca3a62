//! From texts to tokens, and from tokens to rows.

use proptest::prelude::*;
use serde_json::{Value, json};
use tokensift_datasets::{Packing, Row, StoreSettings};

use crate::common::*;

#[test]
fn a_long_document_gets_the_ids_of_an_encoder_that_sees_it_whole() {
    let words = ["one", " two", "; three", " naïve", "日本語", "\n", "  ", "second", " line"];
    let word = |n: u64| words[(n.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % words.len()];
    let spaced: String = (0..300_000).map(word).collect();
    // Without its splitting into words, it is like Llama's: a whole text is one word.
    let mut json: Value = serde_json::from_str(TOKENIZER.json()).unwrap();
    json["pre_tokenizer"]["use_regex"] = false.into();
    for text in [spaced.replace([' ', '\n'], ""), spaced] {
        for tokenizer in [&*TOKENIZER, &tokenizer_from(&json)] {
            let whole: tokenizers_stable::Tokenizer = tokenizer.json().parse().unwrap();
            let expected =
                [whole.encode_fast(text.as_str(), false).unwrap().get_ids(), &[0]].concat();
            let (_folder, rows) =
                build_with(&[lines(&[&text])], tokenizer, &StoreSettings::new(1000, 0)).unwrap();
            assert!(
                text.len() > 1 << 20
                    && all(&rows).into_iter().flat_map(|row| row.tokens).eq(expected)
            );
            assert!(
                all(&rows).iter().step_by(40).all(|row| rows
                    .store()
                    .trace(row.id, tokenizer)
                    .unwrap()
                    .documents
                    .len()
                    == 1)
            );
        }
    }
}

#[test]
fn a_tokenizers_padding_and_truncation_are_ignored() {
    let mut json: Value = serde_json::from_str(TOKENIZER.json()).unwrap();
    json["truncation"] =
        json!({"direction": "Right", "max_length": 2, "strategy": "LongestFirst", "stride": 0});
    json["padding"] = json!({"strategy": {"Fixed": 64}, "direction": "Right", "pad_id": 1, "pad_type_id": 0, "pad_token": "!"});
    let (_folder, rows) =
        build_with(&[lines(&TEXTS)], &tokenizer_from(&json), &StoreSettings::new(8, 0)).unwrap();
    assert_eq!(documents(&rows), TEXTS);
}

#[test]
fn large_ids_survive_and_a_vocabulary_cannot_reach_the_separator() {
    let tokenizer = tokenizer_from(&json!({
        "version": "1.0", "pre_tokenizer": {"type": "WhitespaceSplit"},
        "model": {"type": "WordLevel", "unk_token": "?", "vocab": {"END": 0, "?": 1, "E": 2, "ND": 3, "big": 70_000}},
    }));
    assert!(tokenizer.end_of_text(None).unwrap_err().to_string().contains("--eos-token"));
    let settings = StoreSettings::new(8, tokenizer.end_of_text(Some("END")).unwrap());
    let (_folder, rows) = build_with(&[lines(&["big END big"])], &tokenizer, &settings).unwrap();
    assert_eq!(all(&rows), [Row::new(0, vec![70_000, 2, 3, 70_000, 0])]);
    assert_eq!(rows.store().vocabulary_size(), 70_001);
}

#[test]
fn parts_and_samples_read_the_right_rows_of_many_pages() {
    let texts: Vec<_> = (0..30_000)
        .map(|n| format!("document {n} of a long shard, {}", "x".repeat(n % 90)))
        .collect();
    let (_folder, rows) =
        build_with(&[lines(&texts), lines(&TEXTS)], &TOKENIZER, &StoreSettings::new(100, 0))
            .unwrap();
    assert_eq!(documents(&rows)[..texts.len()], texts);
    let whole = all(&rows);
    assert_eq!(
        all(&rows.part(2, 7).unwrap()),
        whole.iter().skip(2).step_by(7).cloned().collect::<Vec<_>>()
    );
    let sample = all(&rows.sample(0.001, 3));
    assert_eq!(sample.len(), (whole.len() + 500) / 1000);
    assert!(sample.iter().all(|row| whole.contains(row)));
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn packing_loses_nothing_and_spans_trace_every_token(
        shards in prop::collection::vec(prop::collection::vec("(?s).{1,20}", 1..5), 1..4),
        seq_len in 2..40usize,
        packing in prop::sample::select(&[Packing::Concat, Packing::Document][..]),
    ) {
        let mut settings = StoreSettings::new(seq_len, 0);
        settings.packing = packing;
        let files: Vec<_> = shards.iter().map(|texts| lines(texts)).collect();
        let (_folder, rows) = build_with(&files, &TOKENIZER, &settings).unwrap();
        let (stored, mut rebuilt) = (all(&rows), Vec::<Vec<u32>>::new());
        prop_assert!(stored.is_sorted_by(|a, b| a.id < b.id));
        for (index, row) in stored.iter().enumerate() {
            let trace = rows.store().trace(row.id, &TOKENIZER).unwrap();
            let ends_shard = stored.get(index + 1).is_none_or(|next| next.id != row.id + 1);
            let ends_document = packing == Packing::Document && row.tokens.ends_with(&[0]);
            prop_assert!(row.tokens.len() == seq_len || ends_shard || ends_document);
            prop_assert!(packing == Packing::Concat || trace.documents.len() == 1);
            let mut tokens = row.tokens.iter();
            for span in trace.documents {
                if span.offset == 0 {
                    rebuilt.push(Vec::new());
                }
                prop_assert_eq!(rebuilt.last().unwrap().len(), span.offset as usize);
                rebuilt.last_mut().unwrap().extend(tokens.by_ref().take(span.length as usize));
            }
            prop_assert_eq!(tokens.len(), 0);
        }
        let decoded: Vec<_> = rebuilt.iter().map(|ids| TOKENIZER.decode(ids.strip_suffix(&[0]).unwrap()).unwrap()).collect();
        prop_assert_eq!(decoded, shards.concat());
    }
}
