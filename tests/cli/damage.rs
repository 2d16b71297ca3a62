//! Folders that are damaged, busy, too new, or someone else's.

use std::fs;

use crate::sandbox::Sandbox;

#[test]
fn a_cut_altered_or_missing_part_is_refused_by_every_reader_and_can_be_made_again() {
    let sandbox = Sandbox::with_model();
    let (name, tokenize) =
        ("pool/part-000001-00000.parquet", "tokenize raw --train-bpe 300 --seq-len 24 --out pool");
    let whole = fs::read(sandbox.path(name)).unwrap();
    let mut altered = whole.clone();
    altered[100] ^= 1;
    for (bytes, cause) in [
        (Some(&whole[..200]), "has 200 bytes"),
        (Some(&altered), "has been altered"),
        (None, "No such file"),
    ] {
        bytes.map_or_else(
            || fs::remove_file(sandbox.path(name)).unwrap(),
            |bytes| sandbox.write(name, bytes),
        );
        for line in [
            "train pool --model nano --steps 1 --out out",
            "score pool --model warm --out out",
            "select losses --top 0.5 --out out",
            "export pool --out out",
            "sql `select count(*) from pool` pool",
            tokenize,
        ] {
            sandbox.refuses(line, 1, &[name, cause, "--overwrite"]);
        }
        sandbox.run(&format!("{tokenize} --overwrite"));
        assert_eq!(fs::read(sandbox.path(name)).unwrap(), whole);
    }
}

#[test]
fn a_second_process_is_refused_and_so_is_an_altered_checkpoint() {
    let sandbox = Sandbox::with_stores();
    let line = "train pool --model nano --steps 1000000 --checkpoint-every 1 --out busy";
    let checkpoints = || {
        let names = fs::read_dir(sandbox.path("busy/_partial")).into_iter().flatten().flatten();
        names
            .map(|entry| entry.path())
            .filter(|path| path.to_string_lossy().contains("checkpoint-"))
            .collect::<Vec<_>>()
    };
    let mut first = sandbox.start(line);
    assert!(first.reaches(|| !checkpoints().is_empty()));
    for second in [line, "export pool --out busy --overwrite"] {
        sandbox.refuses(second, 1, &["busy: another process is writing here"]);
    }
    assert!(first.0.try_wait().unwrap().is_none());
    drop(first);

    for weights in checkpoints().iter().map(|folder| folder.join("train/weights.safetensors")) {
        let mut bytes = fs::read(&weights).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(weights, bytes).unwrap();
    }
    sandbox.refuses(line, 1, &["weights.safetensors: has been altered", "--overwrite"]);
}

#[test]
fn a_newer_format_is_neither_read_nor_overwritten() {
    let sandbox = Sandbox::with_stores();
    let manifest = fs::read_to_string(sandbox.path("pool/_manifest.json")).unwrap();
    sandbox.write(
        "pool/_manifest.json",
        manifest.replace("\"format_version\": 1", "\"format_version\": 99"),
    );
    let before = sandbox.files("pool");
    for line in ["inspect pool", "export pool --out out", "export target --out pool --overwrite"] {
        sandbox.refuses(line, 1, &["format version 99", "upgrade tokensift"]);
    }
    assert_eq!(sandbox.files("pool"), before);
}

#[test]
fn other_peoples_files_are_never_touched() {
    let sandbox = Sandbox::with_stores();
    for (folder, name) in
        [("a", "part-00000.parquet"), ("b", "_partial/notes.txt"), ("c", "_manifest.json")]
    {
        sandbox.write(&format!("{folder}/{name}"), "mine");
        sandbox.refuses(&format!("export pool --out {folder} --overwrite"), 1, &[name]);
        assert_eq!(sandbox.files(folder), [(name.into(), b"mine".into())].into());
    }
    sandbox.write("runs/one.toml", "stages.rows = { command = 'export', data = 'pool' }");
    for line in ["run runs/one.toml --out a --overwrite", "demo --out a"] {
        sandbox.refuses(line, 1, &["a: holds files that tokensift did not write"]);
    }
    sandbox.run("run runs/one.toml --out runs");
    sandbox.write("runs/log.txt", "mine");
    assert_eq!(sandbox.run("run runs/one.toml --out runs")["reused"], 1);

    sandbox.write("target/_documents/notes.txt", "mine");
    sandbox.run("export pool --format nanogpt --out target --overwrite");
    let left: Vec<_> = sandbox.files("target").into_keys().collect();
    assert_eq!(left, ["_documents/notes.txt", "_manifest.json", "_tokenizer.json", "train.bin"]);
}
