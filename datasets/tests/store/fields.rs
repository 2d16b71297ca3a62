//! Nested fields, templates, prompts and token ids.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, Int64Array, ListArray, RecordBatch, StringArray, StructArray,
};
use arrow::datatypes::Int32Type;
use serde_json::json;
use tokensift_datasets::{Packing, Template, field_text};

use crate::common::*;

#[test]
fn dots_lead_into_objects_lists_and_strings_of_json() {
    let record = json!({"a.b": "flat", "a": {"b": "hidden", "C": {"d": "deep"}}, "turns": [{"say": "hi"}, {"say": "ho"}], "meta": "{\"source\": \"web\"}", "n": 1.5});
    let inner =
        StructArray::from(RecordBatch::try_from_iter([("source", strings(&["web"]))]).unwrap());
    let field = |file: Vec<u8>, name: &str| {
        read(file, "", |settings| settings.reading.text = Some(Template::field(name)))
    };
    for (name, text) in
        [("a.b", "flat"), ("a.c.d", "deep"), ("turns.1.say", "ho"), ("meta.source", "web")]
    {
        assert_eq!(field(record.to_string().into(), name).unwrap(), [text]);
        assert_eq!(field_text(&record.to_string(), name).unwrap(), text);
    }
    assert_eq!(field(parquet(vec![("meta", Arc::new(inner))]), "meta.source").unwrap(), ["web"]);
    assert!(
        field(record.to_string().into(), "a.x")
            .unwrap_err()
            .contains("no field \"a.x\" (found: a.b, a.C)")
    );
    assert_eq!(
        ["n", "n.x"].map(|name| field_text(&record.to_string(), name)),
        [Some("1.5".into()), None]
    );
}

#[test]
fn a_template_joins_fields_and_keeps_the_others() {
    let records = [
        json!({"q": "2+2?", "a": 4, "id": 7}),
        json!({"q": null, "a": ""}),
        json!({"q": "why", "a": null}),
    ];
    let file: String = records.iter().map(|record| format!("{record}\n")).collect();
    let settings =
        settings(|settings| settings.reading.text = r"{{{q}}}\n\\n\boxed {a}".parse().ok());
    let (_folder, rows) = build_with(&[file.into()], &TOKENIZER, &settings).unwrap();
    assert_eq!(documents(&rows), ["{2+2?}\n\\n\\boxed 4", "{why}\n\\n\\boxed "]);
    assert_eq!(rows.store().trace(0, &TOKENIZER).unwrap().documents[0].fields, json!({"id": 7}));
    assert!(["{q", "q}", "{}", "{a{b}"].iter().all(|text| text.parse::<Template>().is_err()));
}

#[test]
fn a_prompt_bears_no_loss_wherever_rows_are_cut() {
    let tokenizer = tokenizer_from(&json!({
        "version": "1.0", "pre_tokenizer": {"type": "Metaspace", "replacement": "_", "prepend_scheme": "always", "split": true},
        "model": {"type": "WordLevel", "unk_token": "?", "vocab": {"END": 0, "?": 1, "_": 2, "_q": 3, "_a": 4}},
    }));
    let file = "q,a\nq q q q q,a a\n,a\nq,a a a a\n";
    for (packing, seq_len) in [(Packing::Concat, 3), (Packing::Concat, 50), (Packing::Document, 4)]
    {
        let settings = settings(|settings| {
            (settings.packing, settings.seq_len) = (packing, seq_len);
            // The space is the prompt's, but in the whole text it joins the word after it.
            (settings.reading.prompt, settings.reading.text) =
                ("{q} ".parse().ok(), "{a}".parse().ok());
        });
        let (_folder, rows) = build_with(&[file.into()], &tokenizer, &settings).unwrap();
        assert_eq!(
            ["tokens", "prompt_tokens"].map(|name| rows.artifact().count(name)),
            [Some(16), Some(6)]
        );
        for row in all(&rows) {
            let expected =
                row.tokens.iter().enumerate().map(|(at, &id)| at > 0 && id != 3).collect();
            assert_eq!(row.loss_mask, Some(expected));
        }
    }
}

#[test]
fn token_ids_are_taken_as_they_are_without_their_padding() {
    let lists = |lists: [&[i32]; 3]| -> ArrayRef {
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(
            lists.map(|list| Some(list.iter().map(|&id| Some(id)))),
        ))
    };
    let files = [
        parquet(vec![
            ("input_ids", lists([&[5, 6, 0, 0], &[], &[0, 7, 0]])),
            ("attention_mask", lists([&[1, 1, 0, 0], &[], &[0, 1, 1]])),
        ]),
        "{\"input_ids\": [5, 6]}\n{\"input_ids\": null}\n{\"input_ids\": [7, 0]}".into(),
        "n,input_ids\n1,\"[5, 6]\"\n2,\n3,\"[7, 0]\"\n".into(),
    ];
    for file in files {
        let rows = |prepacked| {
            let settings = settings(|settings| {
                (settings.prepacked, settings.packing) = (prepacked, Packing::Document)
            });
            let (_folder, rows) =
                build_with(std::slice::from_ref(&file), &TOKENIZER, &settings).unwrap();
            all(&rows).into_iter().map(|row| row.tokens).collect::<Vec<_>>()
        };
        assert_eq!(rows(false), [vec![5, 6, 0], vec![7, 0]]);
        assert_eq!(rows(true), [[5, 6], [7, 0]]);
    }
}

#[test]
fn a_field_may_change_its_type_from_shard_to_shard() {
    let files = [
        "{\"text\": \"a\", \"x\": null}".into(),
        "{\"text\": \"a\", \"x\": 2}".into(),
        parquet(vec![("text", strings(&["a"])), ("x", strings(&["two"]))]),
        parquet(vec![("text", strings(&["a"])), ("x", Arc::new(arrow::array::NullArray::new(1)))]),
        parquet(vec![
            ("text", strings(&["a"])),
            ("x", Arc::new(BinaryArray::from_iter_values([[0xff, 1]]))),
        ]),
    ];
    let (_folder, rows) = build_with(&files, &TOKENIZER, &settings(|_| {})).unwrap();
    let x = |row: &tokensift_datasets::Row| {
        rows.store().trace(row.id, &TOKENIZER).unwrap().documents[0].fields["x"].clone()
    };
    assert_eq!(
        all(&rows).iter().map(x).collect::<serde_json::Value>(),
        json!([null, 2, "two", null, "ff01"])
    );
}

#[test]
fn null_and_empty_texts_are_counted_and_the_rest_keep_their_place_and_fields() {
    let texts = [None, Some(""), Some("kept")];
    let json = texts
        .iter()
        .zip(7..)
        .map(|(text, n)| json!({"n": n, "text": text}).to_string() + "\n")
        .collect::<String>();
    let table = parquet(vec![
        ("n", Arc::new(Int64Array::from(vec![7, 8, 9]))),
        ("text", Arc::new(StringArray::from(texts.to_vec()))),
    ]);
    for file in [json.into(), table] {
        let (_folder, rows) = build(file).unwrap();
        let counts = ["documents_read", "documents", "documents_skipped"]
            .map(|name| rows.artifact().count(name).unwrap());
        assert_eq!(counts, [3, 1, 2]);
        let trace = rows.store().trace(0, &TOKENIZER).unwrap();
        assert_eq!((trace.text.as_str(), trace.source.as_str()), ("kept<|endoftext|>", "shard0"));
        assert_eq!((trace.documents[0].record, &trace.documents[0].fields), (3, &json!({"n": 9})));
    }
}
