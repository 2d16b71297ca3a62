//! Real ranks under Open MPI's `mpirun`, on this machine alone.

use std::process::{Command, Stdio};

use candle_core::Device;
use serde_json::Value;
use tokensift_bilevel::Params;

use crate::sandbox::{BINARY, Running, Sandbox, signal, words};

const TRAIN: &str = "train pool --model nano --steps 8";
const BLADE: &str = "--mask blade --target target --sync-every 3 --reference-steps 2";
const FIT: &str = "fit bliss pool --target target --warmup-steps 4 --steps 5 --llm warm";

/// Each rank notes its process id in `.pid-RANK`.
fn mpirun(sandbox: &Sandbox, ranks: usize, line: &str) -> Command {
    let mut command = sandbox.program("mpirun");
    command.args(words("--allow-run-as-root --oversubscribe --bind-to none --host 127.0.0.1"));
    command.args(words(
        "--mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include lo --mca oob_tcp_if_include lo",
    ));
    command.args(["-n", &ranks.to_string(), "sh", "-c"]);
    command.args([r#"echo $$ > .pid-$OMPI_COMM_WORLD_RANK && exec "$0" "$@""#, BINARY]);
    command.args(words(line)).args(["--threads", "1", "--json"]).stdin(Stdio::null());
    command
}

/// The one result that the ranks print, and their log.
#[track_caller]
fn together(sandbox: &Sandbox, ranks: usize, line: &str) -> (Value, String) {
    let output = mpirun(sandbox, ranks, line).output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{line}\n{log}");
    (serde_json::from_slice(&output.stdout).unwrap(), log)
}

/// Every metric of every step agrees to rounding, and so do the weights in `file`. Adam scales a
/// gradient that is nothing but rounding up to a whole step, so those are compared as one vector.
#[track_caller]
fn assert_alike(sandbox: &Sandbox, first: &str, second: &str, file: &str) {
    let steps = |model: &str| {
        sandbox.run(&format!("sql `select * from t order by step` t={model}"))["rows"].take()
    };
    let (ours, theirs) = (steps(first), steps(second));
    assert_eq!(ours.as_array().unwrap().len(), theirs.as_array().unwrap().len());
    for (ours, theirs) in ours.as_array().unwrap().iter().zip(theirs.as_array().unwrap()) {
        for (name, value) in ours.as_object().unwrap() {
            let [a, b] = [value, &theirs[name]].map(|value| value.as_f64().unwrap_or(0.0));
            let tolerance = if name == "hypergradient_norm" { 2e-3 } else { 2e-5 };
            assert!((a - b).abs() <= tolerance * b.abs(), "{name}: {ours} against {theirs}");
        }
    }
    let [a, b] = [first, second]
        .map(|folder| Params::load(&sandbox.path(folder).join(file), &Device::Cpu).unwrap());
    let norm = |params: &Params| params.norm().unwrap().to_scalar::<f64>().unwrap();
    let distance = norm(&a.combine(1.0, &b, -1.0).unwrap()) / norm(&b);
    println!("{first} against {second}: {distance:.1e}");
    assert!(distance < 2e-4);
}

#[track_caller]
fn assert_ranks_match_one_process(sandbox: &Sandbox, ranks: usize, line: &str, file: &str) {
    sandbox.run(&format!("{line} --out alone --overwrite"));
    sandbox.remove("ranks");
    assert_eq!(together(sandbox, ranks, &format!("{line} --out ranks")).0["reused"], false);
    println!("{line}");
    assert_alike(sandbox, "ranks", "alone", file);
}

#[test]
fn two_ranks_train_as_one_process_under_every_mask() {
    let sandbox = Sandbox::with_model();
    sandbox.run("select losses --top 0.5 --unit token --out tokens");
    for options in [
        "--eval target --eval-rows 5",
        "--mask random",
        "--dropout 0.2 --mask rho1 --reference warm",
        "--mask rho1 --target target --keep-per row",
        "--mask rho1 --reference warm --lr 1e-2 --batch-size 5",
        "--mask rho1 --reference losses",
        BLADE,
        // One rank has one pass, and the other two.
        &format!("{BLADE} --batch-size 5 --micro-batch-size 2"),
    ] {
        assert_ranks_match_one_process(
            &sandbox,
            2,
            &format!("{TRAIN} {options}"),
            "model.safetensors",
        );
    }
    let stored = "train tokens --model warm --steps 8 --mask stored";
    assert_ranks_match_one_process(&sandbox, 2, stored, "model.safetensors");
    assert_eq!(together(&sandbox, 2, &format!("{stored} --out ranks")).0["reused"], true);
}

#[test]
fn two_ranks_fit_bliss_as_one_process() {
    let sandbox = Sandbox::with_model();
    for options in [
        "--solver-steps 3 --distill-steps 2",
        "--batch-size 5 --micro-batch-size 2",
        "--single-level",
    ] {
        assert_ranks_match_one_process(
            &sandbox,
            2,
            &format!("{FIT} {options}"),
            "scorer.safetensors",
        );
    }
}

#[test]
fn a_rank_may_have_no_rows() {
    let sandbox = Sandbox::with_model();
    assert_ranks_match_one_process(
        &sandbox,
        3,
        &format!("{TRAIN} {BLADE} --batch-size 2"),
        "model.safetensors",
    );
    assert_ranks_match_one_process(
        &sandbox,
        3,
        &format!("{FIT} --batch-size 2"),
        "scorer.safetensors",
    );
}

/// Starts `line` into `out` on two ranks, and waits until it has a checkpoint.
fn under_way(sandbox: &Sandbox, line: &str, out: &str) -> Running {
    let mut command = mpirun(sandbox, 2, &format!("{line} --out {out}"));
    let mut running =
        Running(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let has_checkpoint =
        || (2..999).any(|n| sandbox.path(&format!("{out}/_partial/checkpoint-{n}")).exists());
    assert!(running.reaches(has_checkpoint));
    running
}

fn signal_rank(sandbox: &Sandbox, rank: usize, name: &str) {
    let id = std::fs::read_to_string(sandbox.path(&format!(".pid-{rank}"))).unwrap();
    signal(id.trim().parse().unwrap(), name);
}

#[test]
fn a_dead_rank_ends_the_job_and_its_checkpoint_serves_another_number_of_ranks() {
    let sandbox = Sandbox::with_model();
    let line = "train pool --model warm --steps 60 --lr 3e-4 --batch-size 6 --mask blade --target target --keep 1 --checkpoint-every 2";
    sandbox.run(&format!("{line} --out alone"));
    for (victim, ranks, out) in [(1, 3, "three"), (0, 1, "one")] {
        let running = under_way(&sandbox, line, out);
        signal_rank(&sandbox, victim, "KILL");
        let (status, log) = running.end();
        assert!(!status.success() && log.contains(&format!("rank {victim}")), "{log}");
        sandbox.refuses(&format!("inspect {out}"), 1, &["is unfinished"]);
        let (_, log) = together(&sandbox, ranks, &format!("{line} --out {out}"));
        assert_eq!(log.matches("going on from the checkpoint").count(), 1, "{log}");
        assert_alike(&sandbox, out, "alone", "model.safetensors");
    }
}

#[test]
fn a_frozen_rank_ends_the_job_with_an_error() {
    let sandbox = Sandbox::with_model();
    let line = "train pool --model warm --steps 1000000 --checkpoint-every 1 --rank-timeout 3";
    let running = under_way(&sandbox, line, "model");
    signal_rank(&sandbox, 1, "STOP");
    let (status, log) = running.end();
    assert!(!status.success() && log.contains("has not answered for 3 seconds"), "{log}");
}

#[test]
fn a_signal_to_any_rank_has_all_stop_at_a_checkpoint() {
    let sandbox = Sandbox::with_model();
    let running = under_way(
        &sandbox,
        "train pool --model warm --steps 1000000 --checkpoint-every 5",
        "model",
    );
    signal_rank(&sandbox, 1, "TERM");
    let (status, log) = running.end();
    assert!(status.code() == Some(143) && log.contains("interrupted"), "{log}");
}

#[test]
fn an_error_on_the_leader_or_a_rank_with_other_settings_ends_the_job() {
    let sandbox = Sandbox::with_model();
    let fails = |mut command: Command, cause: &str| {
        let output = command.output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && log.contains(cause), "{log}");
    };
    fails(
        mpirun(&sandbox, 2, "train pool --model nano --steps 3 --out warm"),
        "holds another result",
    );
    let mut mixed = mpirun(&sandbox, 1, &format!("{TRAIN} --out out"));
    mixed.args([":", "-n", "1", BINARY]).args(words(&format!("{TRAIN} --out out --seed 1")));
    fails(mixed, "seed was 0 and is now 1");
}

#[test]
fn a_whole_recipe_runs_under_mpirun() {
    let sandbox = Sandbox::with_model();
    let recipe = r#"
        stages.rows = { command = "tokenize", inputs = "raw", tokenizer = "pool", seq_len = 24 }
        stages.scores = { command = "score", data = "@rows", model = "warm" }
        stages.top = { command = "select", scores = "@scores", top = 0.3 }
        stages.model = { command = "train", data = "@top", model = "warm", steps = 5 }
        stages.weights = { command = "fit domains", data = "@rows", target = "target", proxy = "@model", steps = 3 }
        stages.loss = { command = "eval", model = "@model", data = "target" }
    "#;
    sandbox.write("recipe.toml", recipe);
    let (alone, (ranks, _)) = (
        sandbox.run("run recipe.toml --out alone"),
        together(&sandbox, 2, "run recipe.toml --out ranks"),
    );
    assert_eq!(ranks["ran"], 6);
    sandbox.assert_same_bytes("ranks/rows", "alone/rows");
    sandbox.assert_same_rows("ranks/top", "alone/top", "*");
    assert!(sandbox.path("ranks/scores/part-000001-00000.parquet").exists());
    assert_alike(&sandbox, "ranks/model", "alone/model", "model.safetensors");
    for figure in ["/stages/loss/loss", "/stages/weights/weights/sums"] {
        let [a, b] = [&alone, &ranks].map(|run| run.pointer(figure).unwrap().as_f64().unwrap());
        assert!((a - b).abs() < 1e-4, "{figure}: {a} against {b}");
    }
}

#[test]
fn parties_as_ranks_give_the_bytes_of_threads_and_each_needs_only_its_own_file() {
    let sandbox = crate::parties::with_parties();
    let line = format!("{} --epsilon 2 --noise-seed 0 --checkpoint-every 7", crate::parties::BAMBI);
    sandbox.run(&format!("{line} --out threads"));
    assert_eq!(together(&sandbox, 3, &format!("{line} --out ranks")).0["parties"], 3);
    sandbox.assert_same_bytes("ranks", "threads");

    // To each rank, the other parties' files are absent.
    let own = |rank: usize| {
        let files = [0, 1, 2].map(|party| {
            format!("{}/party-{party}.parquet", if party == rank { "parties" } else { "absent" })
        });
        format!("{} --out apart", line.replace("parties", &files.join(" ")))
    };
    let mut apart = mpirun(&sandbox, 1, &own(0));
    (1..3).for_each(|rank| _ = apart.args([":", "-n", "1", BINARY]).args(words(&own(rank))));
    let output = apart.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    sandbox.assert_same_bytes("apart", "threads");

    let output = mpirun(&sandbox, 2, &format!("{line} --out out")).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("3 parties, but 2 ranks"));
}
