//! `train`, `fit`, `score` and `eval`.

use crate::sandbox::Sandbox;

#[test]
fn masks_that_know_the_target_lower_its_loss_and_keep_their_share() {
    let sandbox = Sandbox::with_model();
    sandbox.run("train target --model warm --steps 30 --out expert");
    let train = |name: &str, mask: &str| {
        let result =
            sandbox.run(&format!("train pool --model warm --steps 40 --out {name} --mask {mask}"));
        let predicted = result["tokens"].as_f64().unwrap() - 40.0 * 16.0;
        (sandbox.loss(name, "target"), result["kept_tokens"].as_f64().unwrap() / predicted)
    };
    let (plain, share) = train("plain", "none");
    assert!(share == 1.0 && plain < sandbox.loss("warm", "target"));
    for (name, mask) in [
        ("random", "random"),
        ("blade", "blade --target target"),
        ("rho", "rho1 --target target"),
        ("given", "rho1 --reference expert"),
    ] {
        let (loss, share) = train(name, &format!("{mask} --keep 0.3"));
        assert!((share - 0.3).abs() < 0.002, "{name} kept {share}");
        assert_eq!(loss < plain, name != "random", "{name}: {loss} against {plain}");
    }
}

#[test]
fn blade_with_one_synchronization_and_no_penalty_is_rho1() {
    let sandbox = Sandbox::with_model();
    let weights = |name: &str, mask: &str| {
        sandbox.run(&format!("train pool --model warm --steps 8 --target target --reference-steps 3 --out {name} --mask {mask}"));
        sandbox.files(name).remove("model.safetensors")
    };
    let rho1 = weights("rho", "rho1");
    assert!(weights("same", "blade --sync-every 8 --penalty 0") == rho1);
    assert!(weights("synced", "blade --sync-every 4 --penalty 0") != rho1);
    assert!(weights("penalized", "blade --sync-every 8 --penalty 1") != rho1);
}

#[test]
fn accumulated_gradients_train_the_same_model() {
    let sandbox = Sandbox::with_model();
    for (name, mask) in [("plain", ""), ("blade", "--mask blade --target target")] {
        let line = format!("train pool --model warm --steps 6 --schedule cosine {mask}");
        sandbox.run(&format!("{line} --out {name}"));
        sandbox.run(&format!("{line} --out {name}_split --micro-batch-size 3"));
        let gap = format!(
            "select max(abs(a.grad_norm - b.grad_norm) + abs(a.loss - b.loss)) from {name} a join {name}_split b using (step)"
        );
        assert!(sandbox.number(&gap) < 1e-4);
    }
}

#[test]
fn going_on_from_a_model_draws_new_batches_and_keeps_the_optimizer() {
    let sandbox = Sandbox::with_model();
    let first_loss = |name: &str, model: &str, rest: &str| {
        let steps = sandbox.run(&format!("train pool --model {model} --steps 2 --out {name} {rest}"))["total_steps"].clone();
        (steps, sandbox.column(&format!("select loss from {name} order by step")))
    };
    let mut files = sandbox.files("warm");
    files.remove("_manifest.json");
    files.iter().for_each(|(name, bytes)| sandbox.write(&format!("imported/{name}"), bytes));
    let (carried, fresh, foreign) = (
        first_loss("a", "warm", ""),
        first_loss("b", "warm", "--fresh-optimizer"),
        first_loss("c", "imported", ""),
    );
    assert_eq!((carried.0, foreign.0), (22.into(), 2.into()));
    assert!(carried.1[0] == fresh.1[0] && carried.1[1] != fresh.1[1]);
    assert_ne!(carried.1[0], foreign.1[0]);
}

#[test]
fn bliss_warms_up_its_own_proxy_and_favours_rows_like_the_target() {
    let sandbox = Sandbox::with_stores();
    sandbox.run("fit bliss pool --target target --warmup-steps 20 --steps 20 --out scorer");
    sandbox.run("score pool --scorer scorer --out scores");
    let selection = sandbox.run("select scores --top 0.1 --out selection");
    assert_eq!(selection["sources"]["sums.jsonl"], selection["rows"]);
}

#[test]
fn every_option_of_bliss_changes_the_scorer() {
    let sandbox = Sandbox::with_model();
    sandbox.run("train target --model micro --steps 5 --out llm");
    let options = [
        "",
        "--llm llm",
        "--llm llm --kl-weight 1",
        "--weight-decay 0.1",
        "--lower-steps 2",
        "--solver-steps 3",
        "--proxy-optimizer sgd",
        "--sample 0.1",
        "--part 1/2",
        "--scorer fit0",
    ];
    let mut seen = std::collections::HashSet::new();
    for (number, option) in options.iter().enumerate() {
        sandbox.run(&format!(
            "fit bliss pool --target target --proxy warm --steps 3 --out fit{number} {option}"
        ));
        assert!(
            seen.insert(sandbox.files(&format!("fit{number}")).remove("scorer.safetensors")),
            "{option} changed nothing"
        );
    }
}

#[test]
fn row_scores_token_scores_excess_and_eval_agree() {
    let sandbox = Sandbox::with_model();
    let lengths = sandbox.column("select input_ids from pool order by row_id");
    let (scores, tokens) = (
        sandbox.column("select score from losses order by row_id"),
        sandbox.column("select token_scores from losses order by row_id"),
    );
    let (mut total, mut count) = (0.0, 0);
    for ((ids, score), tokens) in lengths.iter().zip(&scores).zip(&tokens) {
        let tokens: Vec<f64> = serde_json::from_value(tokens.clone()).unwrap();
        assert!(tokens.len() == ids.as_array().unwrap().len() && tokens[0] == 0.0);
        let sum: f64 = tokens.iter().sum();
        assert!((sum / (tokens.len() - 1).max(1) as f64 - score.as_f64().unwrap()).abs() < 1e-5);
        (total, count) = (total + sum, count + tokens.len() - 1);
    }
    let result = sandbox.run("eval warm --data pool");
    assert!(result["tokens"] == count && result["tasks"].is_object());
    assert!((result["loss"].as_f64().unwrap() - total / count as f64).abs() < 1e-5);

    sandbox.run("train target --model micro --steps 5 --out reference");
    sandbox.run("score pool --model reference --out floor");
    sandbox.run("score pool --model warm --reference reference --out excess");
    assert!(sandbox.number("select max(abs(e.score - l.score + f.score)) from excess e join losses l using (row_id) join floor f using (row_id)") < 1e-5);

    sandbox.run("score pool --model warm --per-token --out again --batch-size 7 --threads 1");
    sandbox.assert_same_bytes("losses", "again");
}
