//! Whole documents, from the inputs to a selection and back.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

fn exported(sandbox: &Sandbox, folder: &str) -> Vec<Value> {
    let parts = sandbox.files(folder).into_iter().filter(|(name, _)| name.ends_with(".jsonl"));
    let text: String = parts.map(|(_, bytes)| String::from_utf8(bytes).unwrap()).collect();
    text.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn the_best_documents_are_exported_as_they_came() {
    let sandbox = Sandbox::with_model();
    let record = |n: usize| {
        let (text, source) = if n % 4 == 1 {
            ("qzx#", "noise")
        } else {
            ("The cat sleeps all day. ", "it's; prose")
        };
        json!({"id": n, "text": text.repeat(1 + n), "meta": {"source": source}})
    };
    let records: Vec<Value> = (0..20).map(record).collect();
    let write = |records: &[Value]| sandbox.write("mixed.json", json!(records).to_string());
    write(&records);
    sandbox.run("tokenize mixed.json --tokenizer pool --seq-len 24 --pack document --out store");
    sandbox.run("score store --model warm --out scores");
    assert_eq!(
        sandbox.run("select scores --unit document --top 0.25 --out hardest")["documents"],
        5
    );
    assert_eq!(
        sandbox.run("export hardest --format jsonl --out noise")["documents_partly_selected"],
        0
    );
    let (noise, prose): (Vec<_>, Vec<_>) =
        records.iter().cloned().partition(|record| record["meta"]["source"] == "noise");
    assert_eq!(exported(&sandbox, "noise"), noise);

    sandbox.run("select scores --unit document --top 1 --where `field(fields, 'meta.source') = 'it''s; prose'` --out prose");
    sandbox.run("export prose --format jsonl --out texts");
    assert_eq!(exported(&sandbox, "texts"), prose);
    assert!(
        sandbox
            .log("export store --part 0/2 --format jsonl --out touched")
            .contains("selected only in part")
    );

    write(&records[1..]);
    sandbox.refuses(
        "export hardest --format jsonl --out out",
        1,
        &["mixed.json: has changed since", "--input"],
    );
    sandbox.refuses("select losses --unit document --top 0.5 --out out", 1, &["--pack document"]);
}

#[test]
fn skipped_documents_are_announced_and_can_be_queried_whatever_their_names() {
    let sandbox = Sandbox::with_stores();
    let (name, field) = ("x'); drop table \"a\".jsonl", "a\"; --\u{1b}");
    sandbox
        .write(name, format!("{}\n\u{1b}[2J\n{}\n", json!({field: "kept"}), json!({field: null})));
    let line = format!("tokenize `{name}` --tokenizer pool --seq-len 8");
    sandbox.refuses(
        &format!("{line} --text-field `{field}` --out out"),
        1,
        &["line 2", "--on-error skip"],
    );
    let log = sandbox.log(&format!("{line} --text-field `{field}` --on-error skip --out store"));
    assert!(log.contains("1 broken documents were skipped") && !log.contains('\u{1b}'));
    assert_eq!(sandbox.column("select record from store_skipped"), [2, 3]);
    assert_eq!(sandbox.column("select distinct source from store"), [name]);
    let store = sandbox.run("inspect store");
    assert_eq!(
        ["documents_read", "documents", "documents_skipped"].map(|count| store[count].clone()),
        [3, 1, 2]
    );
    sandbox.run("train store --model nano --steps 1 --out model");
    sandbox.run("score store --model model --out scores");
    assert_eq!(
        sandbox.run("select scores --top 1 --where `source like 'x''%'` --out all")["sources"]
            [name],
        store["rows"]
    );
}
