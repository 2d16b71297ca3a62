//! Every failure names its cause, and leaves nothing that looks finished.

use std::fs;

use crate::sandbox::Sandbox;

#[test]
fn missing_and_malformed_inputs_are_named() {
    let sandbox = Sandbox::with_stores();
    sandbox.write("late/z.jsonl", "{\"text\": \"fine\"}\n{\"text\": oops}\n");
    let tokenize = |rest: &str| format!("tokenize --seq-len 8 --out out {rest}");
    sandbox.refuses(
        &tokenize("absent.jsonl --tokenizer pool"),
        1,
        &["absent.jsonl", "No such file"],
    );
    sandbox.refuses(&tokenize("raw/*.gz --tokenizer pool"), 1, &["raw/*.gz", "no file matches"]);
    sandbox.refuses(&tokenize("raw --tokenizer absent.json"), 1, &["absent.json", "No such file"]);
    sandbox.refuses(
        &tokenize("raw --tokenizer target.jsonl"),
        1,
        &["target.jsonl", "not a valid tokenizer"],
    );
    sandbox.refuses(
        &tokenize("raw --tokenizer pool --text-field body"),
        1,
        &["prose.jsonl, line 1", "\"body\"", "found: text, n"],
    );
    sandbox.refuses(&tokenize("raw late --tokenizer pool"), 1, &["z.jsonl, line 2", "broken JSON"]);
    sandbox.refuses(
        "train absent --model nano --steps 1 --out out",
        1,
        &["absent", "No such file"],
    );
    sandbox.refuses(
        "train raw --model nano --steps 1 --out out",
        1,
        &["raw: not a tokensift artifact"],
    );
    sandbox.refuses(
        "train pool --model nanno --steps 1 --out out",
        1,
        &["nanno", "presets are nano, micro"],
    );
    sandbox.refuses(
        "score pool --model target --out out",
        1,
        &["target: is a store folder", "a model folder is needed"],
    );
    sandbox.refuses("select pool --top 0.5 --out out", 1, &["pool: is a store folder"]);
    sandbox.refuses("export pool --out pool --overwrite", 1, &["cannot be the output"]);
    sandbox.refuses("inspect pool --row 999999", 1, &["no row with row_id 999999"]);
    sandbox.refuses("run absent.toml --out out", 1, &["absent.toml", "No such file"]);
    if !cfg!(feature = "cuda") {
        sandbox.refuses(
            "train pool --model nano --steps 1 --out out --device cuda",
            1,
            &["built without CUDA"],
        );
    }
}

#[test]
fn misuse_exits_with_2() {
    let sandbox = Sandbox::empty();
    for (rest, cause) in [
        ("--mask blade", "--mask blade needs --target"),
        ("--mask rho1", "--target or --reference"),
        ("--keep 0.5", "need a --mask"),
        ("--mask random --keep 60", "at most 1"),
        ("--lr nan", "above 0"),
        ("--part 5/5", "from 0 to N - 1"),
        ("--device tpu", "cpu, cuda or cuda:N"),
    ] {
        sandbox.refuses(
            &format!("train pool --model nano --steps 1 --out out {rest}"),
            2,
            &[cause],
        );
    }
    sandbox.refuses("score pool --out out", 2, &["--scorer"]);
    sandbox.refuses("score pool --scorer s --per-token --out out", 2, &["--per-token"]);
}

#[test]
fn another_tokenizer_is_refused_wherever_two_meet() {
    let sandbox = Sandbox::with_model();
    sandbox.run("fit bliss pool --target target --proxy warm --steps 1 --out scorer");
    // It has the same size, so only the meaning of the ids tells them apart.
    sandbox
        .write_documents("foreign.jsonl", (0..300).map(|n| format!("zebra quartz jinx {n} vowed")));
    sandbox.run("tokenize foreign.jsonl --train-bpe 300 --seq-len 24 --out foreign");
    for (line, other) in [
        ("eval warm --data foreign", "warm"),
        ("score foreign --model warm --out out", "warm"),
        ("score foreign --scorer scorer --out out", "scorer"),
        ("train foreign --model warm --steps 1 --out out", "warm"),
        ("train foreign --model nano --steps 1 --mask blade --target target --out out", "target"),
        ("train foreign --model nano --steps 1 --mask rho1 --reference warm --out out", "warm"),
        ("fit bliss foreign --target target --out out", "target"),
        ("fit bliss foreign --target foreign --llm warm --out out", "warm"),
    ] {
        sandbox.refuses(
            line,
            1,
            &[&format!("{other}: its tokenizer (300 tokens)"), "the store foreign (300 tokens)"],
        );
    }
}

#[test]
fn divergence_and_nan_weights_are_reported() {
    let sandbox = Sandbox::with_model();
    sandbox.refuses(
        "train pool --model nano --steps 30 --lr 1e30 --out out",
        1,
        &["NaN or infinite at step", "lower --lr"],
    );
    sandbox.refuses(
        "train pool --model nano --steps 1 --lr 1e38 --out out",
        1,
        &["NaN or infinite at step 1"],
    );
    sandbox.refuses("train pool --model warm --steps 9 --mask blade --target target --reference-lr 1e30 --out out", 1, &["NaN", "--reference-lr"]);
    sandbox.refuses(
        "fit bliss pool --target target --proxy warm --proxy-lr 1e30 --out out",
        1,
        &["NaN", "--proxy-lr"],
    );

    let mut files = sandbox.files("warm");
    let weights = files.get_mut("model.safetensors").unwrap();
    let end = weights.len();
    weights[end - 4..].copy_from_slice(&f32::NAN.to_le_bytes());
    for name in ["config.json", "model.safetensors", "tokenizer.json"] {
        sandbox.write(&format!("broken/{name}"), &files[name]);
    }
    sandbox.refuses("score pool --model broken --out out", 1, &["row_id 0 is NaN"]);
    sandbox.refuses("eval broken --data pool", 1, &["row_id 0 is NaN"]);
    sandbox.refuses(
        "train pool --model broken --steps 2 --out out",
        1,
        &["the loss became NaN or infinite at step 1"],
    );
    sandbox.write("broken/model.safetensors", &files["model.safetensors"][..end / 2]);
    sandbox.refuses("eval broken --data pool", 1, &["broken/model.safetensors"]);
}

#[test]
fn a_changed_setting_or_input_is_never_taken_for_done() {
    let sandbox = Sandbox::with_model();
    let tokenize = "tokenize raw --train-bpe 300 --seq-len 24 --out pool";
    assert_eq!(sandbox.run(tokenize)["reused"], true);
    sandbox.refuses(
        "train pool --model nano --steps 20 --seed 1 --out warm",
        1,
        &["seed was 0 and is now 1", "--overwrite"],
    );

    let sums = fs::read_to_string(sandbox.path("raw/sums.jsonl")).unwrap();
    sandbox.write("raw/sums.jsonl", sums.replacen('+', "-", 1));
    sandbox.refuses(tokenize, 1, &["the shard sums.jsonl has changed"]);
    assert_eq!(sandbox.run(&format!("{tokenize} --overwrite"))["reused"], false);
    sandbox.refuses("select losses --top 0.5 --out out", 1, &["losses: its store", "has changed"]);
}
