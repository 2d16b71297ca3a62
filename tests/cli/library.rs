//! The pipeline as a Rust program uses it.

use std::collections::HashSet;
use std::sync::{Arc, Barrier, Mutex, OnceLock};

use serde_json::json;
use tokensift::stages::*;
use tokensift::{Cancellation, Engine, ErrorKind, Event, Recipe};
use tokensift_lm::Batch;
use tokensift_scoring::{Scorer, Scores};

use crate::sandbox::Sandbox;

fn engine() -> Engine {
    Engine::builder().threads(1).build().unwrap()
}

/// Scores a row by the size of the thread pool that it runs in.
struct PoolSize;

impl Scorer for PoolSize {
    fn score(&self, batch: &Batch) -> tokensift_lm::Result<Scores> {
        Ok(Scores::of_rows(vec![rayon::current_num_threads() as f64; batch.ids().len()]))
    }
}

#[test]
fn a_stage_writes_the_bytes_that_its_command_writes() {
    let sandbox = Sandbox::with_stores();
    sandbox.run("train pool --model nano --steps 3 --mask blade --target target --out command");
    let mut train = Train::new(sandbox.path("pool"), "nano", 3, sandbox.path("library"));
    train.mask.mask = Mask::Blade;
    train.mask.target = Some(sandbox.path("target"));
    assert!(!train.run(&engine()).unwrap().reused);
    sandbox.assert_same_bytes("command", "library");
    train.out = sandbox.path("command");
    assert!(train.run(&engine()).unwrap().reused);
}

#[test]
fn two_engines_have_their_own_threads_progress_and_cancellation() {
    let sandbox = Sandbox::with_stores();
    let both_training = Arc::new(Barrier::new(2));
    let run = |threads: usize, cancel_at: u64| {
        let steps = Arc::new(Mutex::new(0));
        let handle = Arc::new(OnceLock::<Cancellation>::new());
        let (seen, own, barrier) = (steps.clone(), handle.clone(), both_training.clone());
        let observe = move |event: Event| {
            if let Event::Advanced { units, loss: Some(_), .. } = event {
                let mut seen = seen.lock().unwrap();
                *seen += units;
                if *seen == cancel_at {
                    own.get().unwrap().cancel();
                }
                if *seen == 2 {
                    barrier.wait();
                }
            }
        };
        let engine = Engine::builder().threads(threads).on_progress(observe).build().unwrap();
        handle.set(engine.cancellation()).unwrap();
        let score = Score::new(sandbox.path("pool"), sandbox.path(&format!("scores{threads}")));
        let scores = score.with_scorer("pool size", |_| Ok(PoolSize)).run(&engine).unwrap();
        let out = sandbox.path(&format!("model{threads}"));
        let result = Train::new(sandbox.path("pool"), "nano", 6, out).run(&engine);
        let steps = *steps.lock().unwrap();
        (scores.count("mean_score").unwrap(), steps, result.err().map(|error| error.kind()))
    };
    let (cancelled, finished) = std::thread::scope(|scope| {
        let cancelled = scope.spawn(|| run(1, 2));
        let finished = run(3, u64::MAX);
        (cancelled.join().unwrap(), finished)
    });
    assert_eq!(cancelled, (1.0, 2, Some(ErrorKind::Cancelled)));
    assert_eq!(finished, (3.0, 6, None));

    let log = sandbox.log("train pool --model nano --steps 6 --out model1");
    assert!(log.contains("after step 2"), "{log}");
    sandbox.assert_same_bytes("model1", "model3");
}

#[test]
fn settings_from_rust_are_held_to_the_ranges_and_conflicts_of_the_flags() {
    let engine = engine();
    let refusal = |change: fn(&mut Select)| {
        let mut select = Select::new("scores", "out");
        change(&mut select);
        let error = select.run(&engine).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Settings, "{error}");
        error.to_string()
    };
    assert_eq!(refusal(|_| ()), "select needs `top`, `tokens`, `band`, `min` or `max`");
    assert!(refusal(|select| select.top = Some(60.0)).contains("`top`': must be a fraction"));
    assert!(refusal(|select| select.top = Some(f64::NAN)).contains("must be a fraction"));
    let both = refusal(|select| (select.top, select.tokens) = (Some(0.5), Some(9)));
    assert_eq!(both, "`top` cannot be used with `tokens`");
    let rivals = refusal(|select| (select.band, select.lowest) = (Some(Band(0.1, 0.2)), true));
    assert_eq!(rivals, "`band` cannot be used with `lowest`");
    let error = Train::new("pool", "nano", 0, "out").run(&engine).unwrap_err();
    assert!(error.to_string().starts_with("invalid value '0' for '`steps`'"), "{error}");
}

#[test]
fn the_client_spells_the_settings_in_an_error_and_users_text_stays() {
    let sandbox = Sandbox::with_stores();
    sandbox.write("[`steps`].jsonl", "{\"content\": \"a\"}\n");
    let mut tokenize = Tokenize::new([sandbox.path("[`steps`].jsonl")], 8, sandbox.path("out"));
    tokenize.tokenizer = Some(sandbox.path("pool"));
    let message = tokenize.run(&engine()).unwrap_err().spelled(&|name| format!("{name}="));
    assert!(message.contains("[`steps`].jsonl, line 1"), "{message}");
    assert!(message.ends_with("pass text_field= content"), "{message}");

    let mut train = Train::new(sandbox.path("pool"), "nano", 30, sandbox.path("out"));
    train.lr = Some(1e30);
    let message = train.run(&engine()).unwrap_err().to_string();
    assert!(message.contains("lower `lr`"), "{message}");
}

#[test]
fn settings_deserialize_with_their_defaults_and_come_back_from_json() {
    let given =
        json!({"scores": "s", "out": "o", "tokens": "2k", "quota": ["c4-*=0.5"], "top": null});
    let select: Select = serde_json::from_value(given).unwrap();
    assert_eq!(select.tokens, Some(2000));
    let written = json!(select);
    assert_eq!(written["unit"], "row");
    assert_eq!(json!(serde_json::from_value::<Select>(written.clone()).unwrap()), written);
    let misspelled = serde_json::from_value::<Select>(json!({"scores": "s", "out": "o", "tpo": 1}));
    assert!(misspelled.unwrap_err().to_string().contains("unknown key \"tpo\""));
}

#[test]
fn a_scorer_of_your_own_is_known_by_its_name_and_must_give_what_is_asked() {
    let sandbox = Sandbox::with_stores();
    let score = |name: &str| {
        Score::new(sandbox.path("pool"), sandbox.path("scores")).with_scorer(name, |_| Ok(PoolSize))
    };
    let mut per_token = score("first");
    per_token.per_token = true;
    let error = per_token.run(&engine()).unwrap_err();
    assert!(error.to_string().contains("`per_token` needs a score for each token"), "{error}");
    assert!(!score("first").run(&engine()).unwrap().reused);
    assert!(score("first").run(&engine()).unwrap().reused);
    let error = score("second").run(&engine()).unwrap_err();
    assert!(error.to_string().contains("was \"first\" and is now \"second\""), "{error}");
}

#[test]
fn a_recipe_runs_from_rust() {
    let sandbox = Sandbox::empty();
    let text = "stages.policy = { command = 'rl bchg', env = 'toy-game', steps = 9 }";
    let mut recipe = Recipe::parse(text, "mine".as_ref()).unwrap();
    recipe.set("policy.steps=2").unwrap();
    let outcomes = recipe.run(&engine(), &sandbox.path("run")).unwrap();
    assert_eq!(outcomes["policy"].path(), sandbox.path("run/policy"));
    assert_eq!(sandbox.number("select count(*) from run_policy"), 2.0);
}

/// The modules of `pipeline/src`, from the bottom up.
const LAYERS: &str = "text error values settings artifacts findings query engine planner distribute \
    estimate stage stages executor recipe report compare doctor cli";

#[test]
fn a_module_of_the_pipeline_uses_only_those_below_it() {
    let layers: Vec<_> = LAYERS.split_whitespace().collect();
    let source = crate::sandbox::repository().join("pipeline/src");
    let mut seen = HashSet::new();
    for (file, bytes) in Sandbox::empty().files(source.to_str().unwrap()) {
        let module = file.split(['/', '.']).next().unwrap();
        if ["lib", "main"].contains(&module) || !file.ends_with(".rs") {
            continue;
        }
        let own = layers.iter().position(|&layer| layer == module).expect(module);
        seen.insert(own);
        let text = String::from_utf8(bytes).unwrap();
        for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
            for path in line.split("crate::").skip(1) {
                let used = path.split(|sign: char| !sign.is_alphanumeric()).next().unwrap();
                assert!(layers[..=own].contains(&used), "{file} uses {used}");
            }
            let talks = ["println!", "stderr()", "stdout()", "signal_hook::iterator"];
            assert!(module == "cli" || !talks.iter().any(|call| line.contains(call)), "{file}");
        }
    }
    assert_eq!(seen.len(), layers.len());
}
