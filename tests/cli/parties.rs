//! `split` and `tune bambi`.

use tokensift_tuning::bambi::NoiseKey;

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
fn a_killed_private_run_goes_on_with_the_same_noise_and_only_with_the_label_holders_key() {
    let sandbox = with_parties();
    let line = "tune bambi parties --hidden 8 --steps 600 --epsilon 1";
    let mut running = sandbox.start(&format!("{line} --checkpoint-every 5000 --out a"));
    let journal = sandbox.path("a/_partial/journal");
    assert!(running.reaches(|| journal.join("noise-salt.json").exists()));
    drop(running);
    let key = sandbox.path(".cache/bambi.key").metadata().unwrap();
    assert_eq!(std::os::unix::fs::PermissionsExt::mode(&key.permissions()) & 0o077, 0);
    for (name, bytes) in sandbox.files("a") {
        ["b", "c"].iter().for_each(|copy| sandbox.write(&format!("{copy}/{name}"), &bytes));
    }
    let cause = "other.key: is not the key that the unfinished run began with";
    sandbox.refuses(&format!("{line} --key-file other.key --out b"), 1, &[cause]);
    for out in ["a", "b"] {
        sandbox.run(&format!("{line} --out {out}"));
    }
    sandbox.assert_same_bytes("a", "b");

    // Release 5588132 kept the key in the journal, and its runs end with that one.
    let released = serde_json::json!({"state": NoiseKey::of_seed(7), "files": []});
    sandbox.write("c/_partial/journal/noise.json", released.to_string());
    sandbox.run(&format!("{line} --out c"));
    sandbox.run(&format!("{line} --noise-seed 7 --out d"));
    assert!(sandbox.files("c")["party-1.safetensors"] == sandbox.files("d")["party-1.safetensors"]);
}

#[test]
fn with_public_classes_nothing_in_the_output_tells_more_than_the_noisy_labels() {
    let sandbox = with_parties();
    let table = std::fs::read_to_string(sandbox.path("table.csv")).unwrap();
    sandbox.write("other.csv", table.replace("yes", "no").replacen("no", "maybe", 1));
    // At this budget, the same seed draws the same noisy labels whatever the true ones are.
    let options = "--hidden 8 --steps 5 --classes yes,no,maybe --epsilon 1e-7 --noise-seed 0";
    let [first, second] = ["table", "other"].map(|name| {
        let mut counts = sandbox.run(&format!("tune bambi {name}.csv {options} --out {name}"));
        counts["out"].take();
        let mut files = sandbox.files(name);
        files.remove("_manifest.json");
        (counts, files)
    });
    assert!(first == second, "{} {}", first.0, second.0);

    let hash = |options: &str, out: &str| {
        let log = sandbox.log(&format!("{BAMBI} {options} --out {out}"));
        let manifest: serde_json::Value =
            serde_json::from_slice(&sandbox.files(out)["_manifest.json"]).unwrap();
        (manifest["inputs"][0]["fingerprint"].to_string(), log.contains("pass --classes"))
    };
    let (plain, warns) = hash("--epsilon 1", "a");
    assert!(warns);
    let (keyed, warns) = hash("--epsilon 1 --classes no,yes", "b");
    assert!(!warns && keyed != plain);
    assert!(keyed != hash("--epsilon 1 --classes no,yes --key-file own/key", "c").0);
    assert_eq!(
        sandbox.run(&format!("{BAMBI} --epsilon 1 --classes yes,no --out b"))["reused"],
        true
    );
}

#[test]
fn privacy_settings_that_do_not_fit_are_refused() {
    let sandbox = with_parties();
    sandbox.write("broken.key", "[1, 2]");
    for (options, code, cause) in [
        ("--classes yes,maybe", 1, "party-0.parquet: the id \"user-0\" has the label \"no\""),
        ("--classes yes", 2, "two or more"),
        ("--classes yes,no,yes", 2, "names yes twice"),
        ("--mechanism subset", 2, "need --epsilon"),
        ("--epsilon 1 --key-file out/key", 1, "lies in the output"),
        ("--epsilon 1 --key-file broken.key", 1, "32 bytes"),
        ("--epsilon 1 --key-file key --noise-seed 0", 2, "takes the place of --key-file"),
    ] {
        sandbox.refuses(&format!("{BAMBI} {options} --out out"), code, &[cause]);
    }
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
