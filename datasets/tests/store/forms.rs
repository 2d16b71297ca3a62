//! Every way of saving the same documents gives the same tokens.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, DictionaryArray, LargeBinaryArray, LargeStringArray, StringViewArray,
};
use arrow::datatypes::Int8Type;
use arrow::ipc::CompressionType;
use parquet::file::properties::WriterProperties;
use proptest::prelude::*;
use tokensift_datasets::{Format, ShardList, Split};

use crate::common::*;

fn text_forms() -> Vec<(String, &'static str)> {
    let json_lines = String::from_utf8(lines(&TEXTS)).unwrap();
    let objects = array(&TEXTS).replace("},\n", "}\n");
    vec![
        (json_lines.replace("\"text\"", "\"Text\""), ".jsonl"),
        (json_lines.replace("}\n", ", \"p\": NaN, \"q\": [-Infinity]}\n\n"), ".jsonl"),
        (json_lines, ".txt"),
        (array(&TEXTS), ".json"),
        (array(&TEXTS).replace('\n', ""), ".json"),
        (array(&TEXTS[..1]) + "\n[]\n" + &array(&TEXTS[1..]), ".json"),
        (serde_json::json!(TEXTS).to_string(), ".json"),
        (objects[1..objects.len() - 1].into(), ".json"),
        (csv(&TEXTS, ","), ".csv"),
        (csv(&TEXTS, ", "), ".csv"),
        (csv(&TEXTS, ";").replace("id;text", "\n\"ID\"; TEXT "), ".csv"),
        (format!("sep=|\n{}", csv(&TEXTS, "|")), ".csv"),
        (csv(&TEXTS[..1], ",") + "\n" + &csv(&TEXTS[1..], ","), ".csv"),
        (csv(&TEXTS, "\t"), ".tsv"),
        (csv(&TEXTS, "\t"), ".txt"),
    ]
}

#[test]
fn text_formats_survive_byte_order_marks_utf16_and_any_line_ending() {
    for (text, ending) in text_forms() {
        let marked = format!("\u{feff}{text}");
        let saved = [
            text.clone().into_bytes(),
            text.trim_end().into(),
            marked.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            gzip(&utf16(&text, u16::to_le_bytes)),
        ];
        for (number, file) in saved.into_iter().enumerate() {
            for ending in [ending, ""] {
                assert_eq!(
                    read(file.clone(), ending, |_| {}).unwrap(),
                    TEXTS,
                    "{number} of {text}"
                );
            }
        }
    }
}

#[test]
fn compression_is_told_by_content_and_every_member_is_read() {
    let (head, tail) = (lines(&TEXTS[..1]), lines(&TEXTS[1..]));
    let mut long_window = zstd::Encoder::new(Vec::new(), 1).unwrap();
    long_window.window_log(29).and_then(|()| long_window.write_all(&lines(&TEXTS))).unwrap();
    let mut files = vec![lines(&TEXTS), long_window.finish().unwrap()];
    for compress in COMPRESSORS {
        files.push([compress(&head), compress(&tail)].concat());
        files.push(compress(&parquet(vec![("text", strings(&TEXTS))])));
        files.extend(arrow(&strings(&TEXTS), 2, None).map(|file| compress(&file)));
    }
    for file in files {
        assert_eq!(read(file, ".jsonl.zst", |_| {}).unwrap(), TEXTS);
    }
}

#[test]
fn parquet_and_arrow_are_read_with_every_codec_and_string_type() {
    let columns: [ArrayRef; 6] = [
        strings(&TEXTS),
        Arc::new(LargeStringArray::from_iter_values(TEXTS)),
        Arc::new(StringViewArray::from_iter_values(TEXTS)),
        Arc::new(BinaryArray::from_iter_values(TEXTS)),
        Arc::new(LargeBinaryArray::from_iter_values(TEXTS)),
        Arc::new(DictionaryArray::<Int8Type>::from_iter(TEXTS)),
    ];
    for column in columns {
        let codecs =
            ["uncompressed", "snappy", "gzip(1)", "brotli(1)", "lz4", "lz4_raw", "zstd(1)"];
        let tables = codecs.map(|codec| {
            let properties = WriterProperties::builder().set_compression(codec.parse().unwrap());
            parquet_with(
                vec![("TEXT", column.clone())],
                properties.set_max_row_group_row_count(Some(2)).build(),
            )
        });
        let codecs = [None, Some(CompressionType::LZ4_FRAME), Some(CompressionType::ZSTD)];
        for file in
            tables.into_iter().chain(codecs.into_iter().flat_map(|codec| arrow(&column, 2, codec)))
        {
            assert_eq!(read(file, "", |_| {}).unwrap(), TEXTS, "{}", column.data_type());
        }
    }
}

#[test]
fn plain_text_is_split_by_line_paragraph_or_file() {
    let text = "\n[1] Well, a title\n  text, more\n \n\nBZh is {\"no\"} magic\n\n";
    for file in [text.into(), format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n"))] {
        let split =
            |split| read(file.clone(), "", |settings| settings.reading.split = split).unwrap();
        assert_eq!(
            split(Split::Line),
            ["[1] Well, a title", "  text, more", "BZh is {\"no\"} magic"]
        );
        assert_eq!(
            split(Split::Paragraph),
            ["[1] Well, a title\n  text, more", "BZh is {\"no\"} magic"]
        );
        assert_eq!(split(Split::File), [text.trim_matches('\n')]);
    }
}

#[test]
fn options_settle_what_content_cannot() {
    let legacy = b"text\ncaf\xe9 \x80\n";
    assert!(read(legacy, ".csv", |_| {}).unwrap_err().contains("--encoding"));
    let named = read(legacy, ".csv", |settings| settings.reading.encoding = "latin-1".parse().ok());
    assert_eq!(named.unwrap(), ["café €"]);

    let unquoted = "id\ttext\n1\t\"Yes,\" he said\n";
    assert!(read(unquoted, ".tsv", |_| {}).unwrap_err().contains("--no-quotes"));
    assert_eq!(
        read(unquoted, ".tsv", |settings| settings.reading.no_quotes = true).unwrap(),
        ["\"Yes,\" he said"]
    );
    assert_eq!(
        read(csv(&TEXTS, ":"), ".csv", |settings| settings.reading.delimiter = Some(b':')).unwrap(),
        TEXTS
    );
    let forced =
        read("{\"a\": 1}\n", ".jsonl", |settings| settings.reading.format = Some(Format::Text));
    assert_eq!(forced.unwrap(), ["{\"a\": 1}"]);
    // As Python's csv module writes it: CRLF ends a record, and a cell keeps its own line breaks.
    assert_eq!(read("text\r\n\"a\nb\r\nc\"\r\n", ".csv", |_| {}).unwrap(), ["a\nb\r\nc"]);
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn any_text_comes_back_from_tables_and_arrays(texts in prop::collection::vec("[ab\"\\\\,;\t\n \\[\\]{}é]{1,12}", 1..6)) {
        for (file, ending) in [(csv(&texts, ","), ".csv"), (csv(&texts, "\t"), ".tsv"), (array(&texts), "")] {
            prop_assert_eq!(&read(file, ending, |_| {}).unwrap(), &texts);
        }
    }
}

#[test]
fn folders_and_globs_give_shards_in_order_named_below_their_common_folder() {
    let folder = tempfile::tempdir().unwrap();
    for name in [
        "b/x.jsonl",
        "a/x.json.gz",
        "a/README.md",
        "a/LICENSE.txt",
        "b/state.json",
        "b/cache-1f.arrow",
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
        Path::new("LICENSE.txt").file_name()
    );
    assert!(find(&["*.csv"]).unwrap_err().to_string().contains("no file matches"));
    assert!(find(&["b", "a/../b/x.jsonl"]).unwrap_err().to_string().contains("twice"));
}
