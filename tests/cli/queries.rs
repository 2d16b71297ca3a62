//! `select`, `export`, `sql` and `inspect`.

use serde_json::{Value, json};
use tokensift_datasets::artifact::{Artifact, Begun, Kind, Output, Plan, Summary};
use tokensift_datasets::{Rows, ScoreWriter};

use crate::sandbox::Sandbox;

/// Writes scores for the pool, and returns them with their row ids.
fn write_scores(sandbox: &Sandbox, name: &str, score: impl Fn(usize) -> f32) -> Vec<(u64, f32)> {
    let mut plan = Plan::new(Kind::Scores);
    plan.artifact("store", &Artifact::open(&sandbox.path("pool")).unwrap());
    let Begun::Fresh(output) = Output::begin(&sandbox.path(name), plan, false).unwrap() else {
        panic!()
    };
    let rows = Rows::open(&sandbox.path("pool")).unwrap();
    let scores: Vec<_> = rows
        .scan()
        .flat_map(Result::unwrap)
        .enumerate()
        .map(|(index, row)| (row.id, score(index)))
        .collect();
    let mut writer = ScoreWriter::new(&output.folder());
    scores.iter().for_each(|&(id, score)| writer.push(id, score, None).unwrap());
    writer.finish().unwrap();
    output.finish(Summary::default()).unwrap();
    scores
}

#[test]
fn the_top_fraction_is_exact_and_ties_go_to_the_lower_row_id() {
    let sandbox = Sandbox::with_stores();
    let scores = write_scores(&sandbox, "scores", |index| {
        [0.0, -0.0, 2.5, -1.0, 0.0, f32::INFINITY][index * 7 % 11 % 6]
    });
    let cases = [
        (0.2, "", false),
        (0.5, "", false),
        (1.0, "", false),
        (1e-9, "", false),
        (0.33, "--lowest", false),
        (0.5, "--where `source like 'sums%' and score < 9`", true),
    ];
    for (top, options, filtered) in cases {
        let mut ranked: Vec<_> = scores
            .iter()
            .filter(|(id, score)| !filtered || (id >> 32 == 1 && *score < 9.0))
            .collect();
        ranked.sort_by(|a, b| {
            if options == "--lowest" { a.1.partial_cmp(&b.1) } else { b.1.partial_cmp(&a.1) }
                .unwrap()
        });
        ranked.truncate(((ranked.len() as f64 * top).round() as usize).max(1));
        ranked.sort_by_key(|(id, _)| *id);
        sandbox.run(&format!("select scores --top {top} {options} --out chosen --overwrite"));
        assert_eq!(
            sandbox.column("select row_id from chosen"),
            ranked.iter().map(|(id, _)| json!(id)).collect::<Vec<_>>(),
            "{top} {options}"
        );
    }
}

#[test]
fn nan_scores_and_bad_conditions_are_refused() {
    let sandbox = Sandbox::with_stores();
    write_scores(&sandbox, "nan", |index| if index == 41 { f32::NAN } else { 1.0 });
    write_scores(&sandbox, "flat", |_| 1.0);
    sandbox.refuses("select nan --top 0.5 --out out", 1, &["row_id 41 is NaN"]);
    for (condition, cause) in [
        ("scor > 1", "scor"),
        ("score > 1", "no row meets"),
        ("true; drop table x", "--where"),
        ("score >", "--where"),
    ] {
        sandbox.refuses(
            &format!("select flat --top 0.5 --out out --where `{condition}`"),
            1,
            &[cause],
        );
    }
}

#[test]
fn a_moved_selection_still_exports_exactly_its_rows() {
    let sandbox = Sandbox::with_model();
    let count = sandbox.run("select losses --top 0.25 --out chosen")["rows"].clone();
    std::fs::create_dir(sandbox.path("moved")).unwrap();
    for name in ["pool", "chosen"] {
        std::fs::rename(sandbox.path(name), sandbox.path("moved").join(name)).unwrap();
    }
    sandbox.refuses("select losses --top 0.5 --out out", 1, &["its store is no longer at ../pool"]);
    assert_eq!(sandbox.run("export moved/chosen --format parquet --out export")["rows"], count);
    for column in ["row_id", "input_ids", "source"] {
        let expected = sandbox.column(&format!(
            "select {column} from moved_pool join moved_chosen using (row_id) order by row_id"
        ));
        assert_eq!(sandbox.column(&format!("select {column} from export")), expected);
    }
}

#[test]
fn sql_names_tables_three_ways_and_cannot_write() {
    let sandbox = Sandbox::with_model();
    let rows = sandbox.run("inspect pool")["rows"].clone();
    for line in [
        "`select count(*) n from pool` pool",
        "`select count(*) n from p` p=pool",
        "`select count(*) n from './pool'`",
    ] {
        assert_eq!(
            sandbox.run(&format!("sql {line}")),
            json!({"columns": ["n"], "rows": [{"n": rows}]})
        );
    }
    assert_eq!(
        sandbox.number("select count(*) from pool_documents where source = 'sums.jsonl'"),
        100.0
    );
    assert_eq!(sandbox.number("select max(step) from warm"), 20.0);
    assert!(sandbox.column("select row_id from pool where false").is_empty());
    assert!(
        sandbox.text("sql `select step from warm` warm --max-rows 5").contains("(15 more rows")
    );
    sandbox.refuses("sql `copy (select 1) to 'out/x.parquet'`", 1, &["not supported"]);
    sandbox.refuses(
        "sql `select * from absent` pool",
        1,
        &["absent", "the tables are pool, pool_documents"],
    );
}

#[test]
fn inspect_shows_a_row_as_text_with_its_source() {
    let sandbox = Sandbox::with_model();
    let first_sum = &sandbox.run(&format!("inspect losses --row {}", 1u64 << 32))["rows"][0];
    assert!(
        first_sum["text"].as_str().unwrap().starts_with("0 + 0 = 0; 0 + 0 = 0; <|endoftext|>1 + 1")
    );
    assert_eq!(
        (&first_sum["source"], &first_sum["documents"][1]["fields"]),
        (&json!("sums.jsonl"), &json!({"n": 2}))
    );
    let extremes = sandbox.run("inspect losses --best 1 --worst 1");
    let scores: Vec<Value> =
        extremes["rows"].as_array().unwrap().iter().map(|row| row["score"].clone()).collect();
    assert_eq!(
        scores,
        ["max", "min"]
            .map(|end| sandbox.column(&format!("select {end}(score) from losses")).remove(0))
    );
    assert!(sandbox.text("inspect pool").contains("documents 500"));
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let sandbox = Sandbox::empty();
    let hostile = "a\u{1b}[2J\u{9b}\u{7}\r\u{202e}z";
    sandbox.write("in\u{1b}.jsonl", json!({"text": hostile, hostile: hostile}).to_string());
    sandbox.run("tokenize . --train-bpe 257 --seq-len 64 --out store");
    let failure = sandbox
        .command("tokenize . --train-bpe 257 --seq-len 64 --out out --text-field x")
        .output()
        .unwrap();
    let mut printed = vec![String::from_utf8(failure.stderr).unwrap()];
    for line in
        ["inspect store", "inspect store --row 0", "sql `select * from store_documents` store"]
    {
        printed.extend([sandbox.text(line), sandbox.text(&format!("{line} --json"))]);
    }
    for text in printed {
        assert!(
            text.contains("u001b")
                && !text.contains(['\u{1b}', '\u{9b}', '\u{7}', '\r', '\u{202e}']),
            "{text:?}"
        );
    }
    assert_eq!(
        sandbox.run("inspect store --row 0")["rows"][0]["text"],
        format!("{hostile}<|endoftext|>")
    );
}
