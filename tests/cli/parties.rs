//! `split` and `tune bambi`.

use crate::sandbox::{Sandbox, repository};

pub const BAMBI: &str = "tune bambi parties --hidden 8,8 --batch-size 32 --steps 30";

/// Has `table.csv`, whose label needs its first and last feature, and `parties`, three shares of it.
pub fn with_parties() -> Sandbox {
    let sandbox = Sandbox::empty();
    let line = |n: usize| {
        let [a, b, c, d] = [37, 11, 53, 71].map(|step| (n * step % 101) as f64 - 50.0);
        format!("user-{n},{a},{},{c},{d},{}\n", 1e6 + b, if a + d > 0.0 { "yes" } else { "no" })
    };
    sandbox.write(
        "table.csv",
        "id,a,b,c,d,label\n".to_owned() + &(0..400).map(line).collect::<String>(),
    );
    sandbox.run("split table.csv --parties 3 --out parties");
    sandbox
}

#[test]
fn the_quick_recipe_learns_and_says_what_it_has_spent() {
    let (sandbox, recipe) =
        (Sandbox::empty(), repository().join("pipeline/recipes/bambi-quick.toml"));
    let output = sandbox.succeed(&format!("run `{}` --out run --json", recipe.display()));
    let run: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    for stage in ["representation", "private", "regularization"] {
        assert!(run["stages"][stage]["test_accuracy"].as_f64().unwrap() > 0.6, "{run}");
    }
    assert!(
        run["stages"]["private"]["epsilon_spent"] == 5.0
            && String::from_utf8_lossy(&output.stderr).contains("spent epsilon = 5")
    );
    sandbox.run("report run");
    assert!(
        std::fs::read_to_string(sandbox.path("run/report.html"))
            .unwrap()
            .contains("accuracy on the upper set")
    );
}

#[test]
fn split_gives_each_column_to_one_party_and_they_learn_what_none_could_alone() {
    let sandbox = with_parties();
    let columns = |party: usize| {
        sandbox.run(&format!("sql `select * from t limit 1` t=parties/party-{party}.parquet"))["columns"].to_string()
    };
    assert_eq!(
        [0, 1, 2].map(columns),
        [r#"["id","label","a","b"]"#, r#"["id","c"]"#, r#"["id","d"]"#]
    );
    let accuracy = |parties: &str| {
        let line = format!(
            "tune bambi {parties} --problem regularization --lower-lr 0.5 --steps 60 --out model --overwrite"
        );
        sandbox.run(&line)["test_accuracy"].as_f64().unwrap()
    };
    assert!(
        accuracy("parties") > 0.94
            && accuracy("parties/party-0.parquet parties/party-1.parquet") < 0.85
    );
}

#[test]
fn an_index_without_a_name_and_empty_rows_are_no_data() {
    let sandbox = Sandbox::empty();
    sandbox.write("plain.csv", "id,a,label\n7,1,x\n8,0,y\n");
    sandbox.write("saved.csv", ",id,a,label\n0,7,True,x\n,,,\n1,8,False,y\n");
    let split = |name: &str| {
        sandbox.run(&format!("split {name}.csv --parties 1 --out {name}"));
        sandbox.files(name).remove("party-0.parquet")
    };
    assert!(split("plain") == split("saved"));
}

#[test]
fn a_party_whose_columns_are_noise_gets_the_higher_penalty() {
    let sandbox = Sandbox::empty();
    let mut random = tokensift_datasets::generator(0, "test", &[]);
    let mut draw = || rand::Rng::random_range(&mut random, -1.0..1.0f64);
    let (mut useful, mut noise) = (String::new(), String::new());
    for id in 0..300 {
        let x = draw();
        useful += &format!("{{\"id\": {id}, \"x\": {x}, \"label\": {}}}\n", x + 0.3 * draw() > 0.0);
        noise += &format!(
            "{{\"id\": \"{id}\"{}}}\n",
            (0..80).map(|n| format!(", \"n{n}\": {}", draw())).collect::<String>()
        );
    }
    sandbox.write("useful.jsonl", useful);
    sandbox.write("noise.jsonl", noise);
    let line = "tune bambi useful.jsonl noise.jsonl --problem regularization --lower-lr 0.5 --penalty 0.01 --directions 4";
    let [tuned, fixed] = ["--out tuned", "--upper-lr 1e-9 --out fixed"]
        .map(|options| sandbox.run(&format!("{line} {options}"))["test_loss"].as_f64().unwrap());
    let penalty = |party| {
        serde_json::from_slice::<serde_json::Value>(
            &sandbox.files("tuned")[&format!("party-{party}.json")],
        )
        .unwrap()["penalty"]
            .as_f64()
            .unwrap()
    };
    assert!(
        penalty(1) > 30.0 * penalty(0) && tuned < 0.7 * fixed,
        "{} {} {tuned} {fixed}",
        penalty(0),
        penalty(1)
    );
}

#[test]
fn noise_is_new_for_each_run_unless_it_has_a_seed_and_threads_change_nothing() {
    let sandbox = with_parties();
    let weights = |options: &str, out: &str| {
        sandbox.run(&format!("{BAMBI} --epsilon 1 {options} --out {out}"));
        assert!(!sandbox.path(out).join("_partial").exists());
        sandbox.files(out).remove("party-1.safetensors").unwrap()
    };
    assert!(weights("", "a") != weights("", "b"));
    assert!(
        weights("--noise-seed 1 --threads 1", "c") == weights("--noise-seed 1 --threads 5", "d")
    );
}

#[test]
#[cfg(unix)]
fn a_killed_private_run_goes_on_with_the_same_noise() {
    let sandbox = with_parties();
    let mut running = sandbox.start(
        "tune bambi parties --hidden 8 --steps 600 --epsilon 1 --checkpoint-every 5000 --out a",
    );
    let key = sandbox.path("a/_partial/journal/noise.json");
    assert!(running.reaches(|| key.exists()));
    drop(running);
    let mode = std::os::unix::fs::PermissionsExt::mode(
        &key.parent().unwrap().metadata().unwrap().permissions(),
    );
    assert_eq!(mode & 0o077, 0);
    sandbox
        .files("a")
        .into_iter()
        .for_each(|(name, bytes)| sandbox.write(&format!("b/{name}"), bytes));
    for out in ["a", "b"] {
        sandbox.run(&format!("tune bambi parties --hidden 8 --steps 600 --epsilon 1 --out {out}"));
    }
    sandbox.assert_same_bytes("a", "b");
}

#[test]
fn tables_that_do_not_fit_are_refused_with_their_place() {
    let sandbox = with_parties();
    let table = |ids: std::ops::Range<usize>| {
        "id,e\n".to_owned() + &ids.map(|n| format!("user-{n},{n}\n")).collect::<String>()
    };
    for (contents, cause) in [
        (
            table(3..405),
            "its ids do not line up with the 400 of parties/party-0.parquet: it lacks 3 (such as \"user-0\"), and has 5 (such as \"user-400\") more",
        ),
        (table(0..400) + "user-7,1\n", "line 402: the id \"user-7\" is there a second time"),
        (table(0..400).replace("user-5,5", "user-5,"), "line 7: column \"e\" holds"),
        (table(0..400).replace("user-5,5", "user-5,NaN"), "not a finite number"),
        (table(0..400).replace("id,e", "id,Label"), "only the first party may hold labels"),
        (table(0..400).replace("id,e", "key,e"), "no field \"id\""),
    ] {
        sandbox.write("other.csv", contents);
        sandbox.refuses(
            "tune bambi parties/party-0.parquet other.csv --epsilon 1 --out out",
            1,
            &["other.csv", cause],
        );
    }
    sandbox.refuses(
        "tune bambi parties/party-1.parquet parties/party-2.parquet --out out",
        1,
        &["party-1.parquet", "\"label\""],
    );
    sandbox.refuses(
        "tune bambi parties --test table.csv --out out",
        2,
        &["3 parties, but --test has 1"],
    );
    sandbox.refuses(
        "tune bambi parties --loss squared --lower-lr 1e9 --out out",
        1,
        &["NaN or infinite"],
    );
    sandbox.refuses(
        "split table.csv --parties 5 --out out",
        1,
        &["4 features, too few for 5 parties"],
    );
    sandbox.refuses(
        "split table.csv --label class --out out",
        1,
        &["table.csv", "no field \"class\""],
    );
    std::fs::remove_file(sandbox.path("parties/party-2.parquet")).unwrap();
    sandbox.refuses("tune bambi parties --out out", 1, &["has no party-2.parquet"]);
}
