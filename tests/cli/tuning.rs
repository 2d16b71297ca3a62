//! `tune stn`, and `train` with its schedule.

use serde_json::json;

use crate::sandbox::{Sandbox, gzip, repository};

pub const LSTM: &str = "tune stn raw/sums.jsonl --validation target.jsonl --model lstm --width 8 --batch-size 4 --seq-len 10";
const TRANSFORMER: &str =
    "tune stn target --validation pool --model nano --batch-size 4 --steps 12 --eval-every 6";

#[test]
fn the_quick_recipe_learns_and_its_report_plots_the_schedules() {
    let (sandbox, recipe) =
        (Sandbox::empty(), repository().join("pipeline/recipes/stn-quick.toml"));
    let line = format!("run `{}` --out run", recipe.display());
    assert!(sandbox.run(&format!("{line} --dry-run"))["stages"]["cnn"].is_null());
    let stages = sandbox.run(&line)["stages"].take();
    assert!(stages["cnn"]["test_accuracy"].as_f64().unwrap() > 0.6, "{stages}");
    let flops = |stage: &str| stages[stage]["flops"].as_f64().unwrap();
    assert!(
        stages["cnn-random"]["runs"] == 3
            && (1.0..1.5).contains(&(flops("cnn-random") / flops("cnn")))
    );
    assert_eq!(sandbox.number("select count(*) from run_cnn_random"), 600.0);
    assert_eq!(sandbox.number("select count(*) from run_cnn where holes <> floor(holes) or hole_length <> floor(hole_length)"), 0.0);
    assert!(
        sandbox.number("select max(output_dropout) - min(output_dropout) from run_lstm") > 0.01
    );
    sandbox.run("report run");
    let page = std::fs::read_to_string(sandbox.path("run/report.html")).unwrap();
    assert!(
        ["Dropout rates of lstm", "Other hyperparameters of cnn", "Validation loss while tuning"]
            .iter()
            .all(|title| page.contains(title))
    );
    assert_eq!(sandbox.run(&line)["ran"], 0);
}

#[test]
fn the_result_is_the_best_look_and_does_not_depend_on_threads() {
    let sandbox = Sandbox::with_stores();
    let line = format!(
        "{LSTM} --search grid --only output_dropout --trials 4 --start dropout=0.2 --steps 9 --eval-every 4"
    );
    let result = sandbox.run(&format!("{line} --out grid"));
    assert_eq!(result["validation_loss"], sandbox.number("select min(validation_loss) from grid"));
    let rates = sandbox
        .column("select distinct round(output_dropout / 0.95 * 8) eighths from grid order by 1");
    assert_eq!(rates, [1.0, 3.0, 5.0, 7.0]);
    let best = sandbox.column("select output_dropout from grid order by validation_loss limit 1");
    assert_eq!(
        (&result["hyperparameters"]["output_dropout"], &result["hyperparameters"]["input_dropout"]),
        (&best[0], &json!(0.2))
    );
    for threads in [1, 3] {
        sandbox.run(&format!("{LSTM} --steps 9 --threads {threads} --out on{threads}"));
    }
    sandbox.assert_same_bytes("on1", "on3");
    sandbox
        .run("tune stn target --validation pool --model lstm --width 8 --steps 2 --out from_store");
}

#[test]
fn train_replays_a_schedule_stretched_over_its_steps() {
    let sandbox = Sandbox::with_stores();
    let train = |options: &str, out: &str| {
        sandbox.run(&format!(
            "train target --model nano --batch-size 4 --steps 24 {options} --out {out}"
        ));
        sandbox.column(&format!("select loss from {out} order by step"))
    };
    // The rates are 0.3 for the first 7 of the 12 steps, and then move.
    sandbox.run(&format!("{TRANSFORMER} --start dropout=0.3 --warmup-steps 5 --out tuned"));
    assert_eq!(
        sandbox.number("select max(step) from tuned where abs(mlp_dropout - 0.3) < 1e-6"),
        7.0
    );
    let (replayed, constant, without) =
        (train("--dropout tuned", "a"), train("--dropout 0.3", "b"), train("", "c"));
    let gap = |first: &[serde_json::Value], second: &[serde_json::Value], step: usize| {
        (first[step].as_f64().unwrap() - second[step].as_f64().unwrap()).abs()
    };
    assert!(
        (0..14).all(|step| gap(&replayed, &constant, step) < 1e-5)
            && gap(&replayed, &constant, 14) > 1e-4
    );
    assert!(gap(&constant, &without, 23) > 0.01);
    assert_eq!(train("--dropout 0", "d"), without);
    // A row's masks are its own, however the batch is cut.
    assert!(gap(&train("--dropout 0.3 --micro-batch-size 1", "e"), &constant, 23) < 1e-4);
    train("--dropout tuned --mask blade --target pool", "f");

    sandbox.run(&format!("{LSTM} --steps 2 --out lstm"));
    let refused = |option, code, cause| {
        sandbox.refuses(
            &format!("train pool --model nano --steps 1 --dropout {option} --out out"),
            code,
            &[cause],
        )
    };
    refused("lstm", 1, "no schedule of a transformer's dropouts");
    refused("1", 2, "from 0 to below 1");
}

#[test]
fn a_cut_schedule_ends_at_the_best_step_and_replays_better_than_the_whole() {
    let sandbox = Sandbox::with_stores();
    // Learning sums soon stops helping on prose.
    let line =
        "tune stn target --validation pool --model nano --batch-size 4 --steps 60 --eval-every 2";
    assert!(sandbox.log(&format!("{line} --out whole")).contains("unless --cut-schedule"));
    let best =
        sandbox.run(&format!("{line} --cut-schedule --out cut"))["best_step"].as_u64().unwrap();
    let schedule = |out: &str| {
        sandbox.run(&format!("sql `select * from t order by step` t={out}/schedule.parquet"))["rows"].take()
    };
    let whole = schedule("whole");
    let whole = whole.as_array().unwrap();
    assert!(best < 60 && whole.len() == 60);
    assert_eq!(schedule("cut"), json!(whole[..best as usize]));
    let replayed = |tuned: &str, steps: u64| {
        let options = format!("--steps {steps} --dropout {tuned} --out with-{tuned}");
        sandbox.run(&format!("train target --model nano --batch-size 4 {options}"));
        sandbox.loss(&format!("with-{tuned}"), "pool")
    };
    assert!(replayed("cut", best) < replayed("whole", 60));
}

#[test]
fn with_all_layers_the_result_is_still_a_plain_model_at_a_higher_cost() {
    let sandbox = Sandbox::with_stores();
    let [blocks, all] = ["--out blocks", "--all-layers --out all"]
        .map(|options| sandbox.run(&format!("{TRANSFORMER} {options}")));
    assert!(all["flops"].as_f64() > blocks["flops"].as_f64());
    let [blocks, all] =
        ["blocks", "all"].map(|out| sandbox.files(out).remove("weights.safetensors").unwrap());
    assert!(blocks != all && blocks.len() == all.len());
}

#[test]
fn cifar_and_idx_files_of_the_same_images_give_the_same_result() {
    let sandbox = Sandbox::empty();
    let pixel =
        |image: usize, place: usize, channel: usize| (image * 31 + place * 7 + channel * 90) as u8;
    let record = |image: usize| {
        [image as u8 % 3]
            .into_iter()
            .chain((0..3072).map(move |at| pixel(image, at % 1024, at / 1024)))
    };
    sandbox.write("data_batch_1.bin", (0..6).flat_map(record).collect::<Vec<_>>());
    sandbox.write("data_batch_2.bin", (6..10).flat_map(record).collect::<Vec<_>>());
    let pixels: Vec<_> = (0..10 * 3072).map(|at| pixel(at / 3072, at % 3072 / 3, at % 3)).collect();
    let images =
        [&[0, 0, 8, 4, 0, 0, 0, 10, 0, 0, 0, 32, 0, 0, 0, 32, 0, 0, 0, 3][..], &pixels].concat();
    sandbox.write("idx-images.gz", gzip(&images));
    sandbox.write("idx-labels", [0, 0, 8, 1, 0, 0, 0, 10, 0, 1, 2, 0, 1, 2, 0, 1, 2, 0]);
    let line = |data: &str, out: &str| {
        format!("tune stn {data} --model cnn --width 2 --batch-size 4 --steps 4 --out {out}")
    };
    assert_eq!(
        sandbox.run(&line("data_batch_*", "cifar"))["hyperparameters"].as_object().unwrap().len(),
        15
    );
    sandbox.run(&line("idx-*", "idx"));
    let weights = |out| sandbox.files(out).remove("weights.safetensors").unwrap();
    assert!(weights("cifar") == weights("idx"));

    sandbox.write("cut-images", &images[..5000]);
    sandbox.write("few-labels", [0, 0, 8, 1, 0, 0, 0, 2, 0, 1]);
    sandbox.write("hundred.bin", [vec![1; 3073], vec![42; 3073]].concat());
    for (data, cause) in [
        (
            "cut-images idx-labels",
            "cut-images: its IDX header announces [10, 32, 32, 3] bytes, but 4980 follow",
        ),
        ("idx-images.gz", "no file has their labels"),
        ("idx-labels", "no file has their images"),
        ("idx-images.gz few-labels", "has 10 images, but few-labels has 2 labels"),
        ("hundred.bin", "hundred.bin, record 2: has the label 42"),
        ("idx/_manifest.json", "is neither an IDX file"),
    ] {
        sandbox.refuses(&line(data, "out"), 1, &[cause]);
    }
}

#[test]
fn options_that_do_not_fit_are_refused() {
    let sandbox = Sandbox::with_stores();
    for (line, code, cause) in [
        (format!("{LSTM} --only hue"), 2, "this model has embedding_dropout, input_dropout"),
        (format!("{LSTM} --start output_dropout=0.99"), 2, "from 0 to 0.95"),
        (format!("{LSTM} --all-layers"), 2, "is for a transformer"),
        (format!("{TRANSFORMER} --start dropout=0.8"), 2, "from 0 to 0.75"),
        (format!("{LSTM} --trials 3"), 2, "--trials needs"),
        (format!("{LSTM} --search random --scale 2"), 2, "need --search stn"),
        (format!("{LSTM} --limit 30"), 1, "raw/sums.jsonl: gives 30 tokens, too few"),
        (format!("{LSTM} --lr 1e30 --steps 9"), 1, "NaN or infinite"),
        (format!("{TRANSFORMER} --width 3"), 2, "are for --model lstm and cnn"),
        ("tune stn pool --model nano".into(), 2, "needs --validation"),
    ] {
        sandbox.refuses(&format!("{line} --out out"), code, &[cause]);
    }
}
