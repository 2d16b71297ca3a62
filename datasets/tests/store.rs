//! Shards in, rows out.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use arrow::array::{
    ArrayRef, BinaryArray, DictionaryArray, Int64Array, LargeStringArray, RecordBatch, StringArray,
    StringViewArray,
};
use arrow::datatypes::Int8Type;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokensift_datasets::artifact::{Begun, Kind, Output, Plan};
use tokensift_datasets::{
    Packing, Result, Row, Rows, ShardList, StoreSettings, Tokenizer, tokenize, train_bpe,
};

const TEXTS: [&str; 3] =
    ["one two three", "naïve 日本語 🙂\nsecond line", "spelled <|endoftext|> out"];

fn lines<T: AsRef<str>>(texts: &[T]) -> Vec<u8> {
    texts
        .iter()
        .map(|text| json!({"text": text.as_ref()}).to_string() + "\n")
        .collect::<String>()
        .into()
}

static TOKENIZER: LazyLock<Tokenizer> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.jsonl"), lines(&TEXTS)).unwrap();
    train_bpe(&ShardList::find(&[folder.path().into()]).unwrap().shards, "text", 280).unwrap()
});

fn build_with(
    files: &[Vec<u8>],
    tokenizer: &Tokenizer,
    settings: &StoreSettings,
) -> Result<(TempDir, Rows)> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> =
        (0..files.len()).map(|number| folder.path().join(format!("shard{number}"))).collect();
    paths.iter().zip(files).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    let out = folder.path().join("store");
    let Begun::Fresh(output) = Output::begin(&out, Plan::new(Kind::Store), false)? else {
        panic!()
    };
    let summary =
        tokenize(&ShardList::find(&paths)?.shards, tokenizer, settings, &output.folder(), &|_| {})?;
    output.finish(summary)?;
    Ok((folder, Rows::open(&out)?))
}

fn build(file: Vec<u8>) -> Result<(TempDir, Rows)> {
    build_with(&[file], &TOKENIZER, &StoreSettings::new(8, 0))
}

fn all(rows: &Rows) -> Vec<Row> {
    rows.scan().flat_map(Result::unwrap).collect()
}

fn documents(rows: &Rows) -> Vec<String> {
    let tokens: Vec<u32> = all(rows).into_iter().flat_map(|row| row.tokens).collect();
    tokens
        .strip_suffix(&[0])
        .unwrap()
        .split(|&id| id == 0)
        .map(|ids| TOKENIZER.decode(ids).unwrap())
        .collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn parquet(columns: Vec<(&str, ArrayRef)>) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

fn tokenizer_from(json: &Value) -> Tokenizer {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), json.to_string()).unwrap();
    Tokenizer::open(file.path()).unwrap()
}

#[test]
fn every_container_gives_the_same_documents() {
    let (head, tail) = (lines(&TEXTS[..1]), lines(&TEXTS[1..]));
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let mut long_window = zstd::Encoder::new(Vec::new(), 1).unwrap();
    long_window.window_log(29).and_then(|()| long_window.write_all(&lines(&TEXTS))).unwrap();
    let windows = format!(
        "\u{feff}{}",
        String::from_utf8(lines(&TEXTS)).unwrap().trim_end().replace('\n', "\r\n\r\n")
    );
    let mut files = vec![
        lines(&TEXTS),
        windows.into(),
        [gzip(&head), gzip(&tail)].concat(),
        [zstd(&head), zstd(&tail)].concat(),
        long_window.finish().unwrap(),
    ];
    let columns: [ArrayRef; 5] = [
        Arc::new(StringArray::from_iter_values(TEXTS)),
        Arc::new(LargeStringArray::from_iter_values(TEXTS)),
        Arc::new(StringViewArray::from_iter_values(TEXTS)),
        Arc::new(BinaryArray::from_iter_values(TEXTS)),
        Arc::new(DictionaryArray::<Int8Type>::from_iter(TEXTS)),
    ];
    files.extend(columns.map(|column| parquet(vec![("text", column)])));
    for file in files {
        assert_eq!(documents(&build(file).unwrap().1), TEXTS);
    }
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

#[test]
fn bad_input_is_refused_with_its_file_place_and_cause() {
    let after_one = |line: &[u8]| [&lines(&["fine"]), line].concat();
    let many = lines(&(0..90_000).map(|n| format!("document number {n}")).collect::<Vec<_>>());
    let cut = |bytes: Vec<u8>| bytes[..bytes.len() - 9].to_vec();
    let cases = [
        (
            after_one(br#"{"content": "x", "url": 1}"#),
            "shard0, line 2: no field \"text\" (found: content, url)\nhelp: pass --text-field content",
        ),
        (after_one(br#"{"text": "x"#), "line 2: broken JSON at column 11"),
        (after_one(b"{\"text\": \"\xe9\"}"), "line 2: byte 11 is not valid UTF-8"),
        (
            after_one(br#"{"text": "\ud800"}"#),
            "line 2: field \"text\" has an escape that is not a whole character",
        ),
        (after_one(br#"{"text": 5}"#), "line 2: field \"text\" is 5, not a string"),
        ([&many[..], b"oops\n"].concat(), "line 90001: starts with 'o'"),
        (br#"[{"text": "x"}]"#.into(), "line 1: holds a JSON array"),
        (b"\xff\xfe{\0".into(), "is UTF-16"),
        (cut(gzip(&many)), "the compressed data is cut off"),
        (cut(zstd::encode_all(&many[..], 1).unwrap()), "the compressed data is cut off"),
        (
            cut(parquet(vec![("text", Arc::new(StringArray::from(vec!["x"])))])),
            "shard0: is cut off or damaged",
        ),
        (parquet(vec![("Text", Arc::new(StringArray::from(vec!["x"])))]), "pass --text-field Text"),
        (parquet(vec![("text", Arc::new(Int64Array::from(vec![1])))]), "holds Int64, not strings"),
        (Vec::new(), "no documents"),
    ];
    for (file, expected) in cases {
        let message = build(file).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn damage_anywhere_in_a_parquet_file_is_no_panic() {
    let texts =
        StringArray::from_iter((0..40).map(|n| (n % 7 > 0).then(|| format!("text {}", n % 9))));
    let whole = parquet(vec![
        ("text", Arc::new(texts)),
        ("n", Arc::new(Int64Array::from_iter_values(0..40))),
    ]);
    let mut refused = 0;
    for at in 0..whole.len().min(900) {
        let mut file = whole.clone();
        file[at] ^= 0x5b;
        if let Err(error) = build(file) {
            assert!(error.path.ends_with("shard0"), "{error}");
            refused += 1;
        }
    }
    assert!(refused > 100);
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

#[test]
fn folders_and_globs_give_shards_in_order_named_below_their_common_folder() {
    let folder = tempfile::tempdir().unwrap();
    for name in [
        "b/x.jsonl",
        "a/x.json.gz",
        "a/README.md",
        "a/.hidden.jsonl",
        "store/_manifest.json",
        "store/part-0.parquet",
    ] {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, "")).unwrap();
    }
    let find = |inputs: &[&str]| {
        ShardList::find(&inputs.iter().map(|input| folder.path().join(input)).collect::<Vec<_>>())
    };
    let sources = |inputs| {
        find(inputs).unwrap().shards.into_iter().map(|shard| shard.source).collect::<Vec<_>>()
    };
    assert_eq!(sources(&[""]), ["a/x.json.gz", "b/x.jsonl"]);
    assert_eq!(sources(&["b", "a/*.gz"]), ["b/x.jsonl", "a/x.json.gz"]);
    assert_eq!(sources(&["b"]), ["x.jsonl"]);
    assert_eq!(
        find(&["a"]).unwrap().passed_over[0].file_name(),
        Path::new("README.md").file_name()
    );
    assert!(find(&["*.csv"]).unwrap_err().to_string().contains("no file matches"));
    assert!(find(&["b", "a/../b/x.jsonl"]).unwrap_err().to_string().contains("twice"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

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
