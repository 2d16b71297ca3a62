//! What worked in a release still works. Each `tests/fixtures/release-*` holds a record of one
//! release, and must never be made again. For the next release, copy the last folder, add its new
//! settings to the cases, run its `make.sh`, and name its `api.rs` below.

#[rustfmt::skip]
#[path = "../fixtures/release-5588132/api.rs"]
mod api_5588132;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, repository};

/// A recipe is checked whole before its first stage runs, so it was accepted if this stage fails.
const FIRST_STAGE: &str = r#"first = { command = "split", inputs = "./the-first-input" }"#;

/// Whether these fields of a comparison have a value can depend on a CPU's rounding.
const MAY_BE_NULL: [&str; 3] = [".against_best", ".steps_to_control", ".steps_saved"];

/// A release refused these command lines, and they have a meaning now.
const NOW_ACCEPTED: [&str; 2] = [
    "export ./x --input=./x --out=blocked/x",
    "export ./x --weights=./x --input=./x --out=blocked/x",
];

/// Defaults that have become lists to choose from, with the released value first.
const NOW_CHOSEN: [[&str; 2]; 1] = [["compare", "--top"]];

/// Settings that `rl` has gained since, by which its corrected results differ from the released ones.
const ADDED_TO_RL: [&str; 9] = [
    "revision",
    "hypergradient",
    "saturation",
    "proximal",
    "adaptations",
    "max_velocity",
    "score_clip",
    "reward_clip",
    "indirect_delay",
];

/// A line of `runs.jsonl`.
#[derive(Deserialize)]
struct Run {
    line: String,
    code: i32,
    /// The JSON that it printed, with the name of its type in place of each value.
    #[serde(default)]
    fields: Value,
    /// The kind, settings and inputs of each artifact that it wrote, by folder.
    #[serde(default)]
    plans: BTreeMap<String, Value>,
    /// The same command as a line of a recipe.
    stage: Option<String>,
}

fn releases() -> Vec<PathBuf> {
    let folders = fs::read_dir(repository().join("tests/fixtures")).unwrap().map(Result::unwrap);
    let releases: Vec<_> = folders
        .filter(|folder| folder.file_name().to_string_lossy().starts_with("release-"))
        .map(|folder| folder.path())
        .collect();
    assert!(!releases.is_empty());
    releases
}

fn read(release: &Path, name: &str) -> String {
    fs::read_to_string(release.join(name)).unwrap()
}

/// A copy of the run folder of `release`, and over that its `inputs`, which include each stage
/// that the release itself found stale there.
fn sandbox_of(release: &Path) -> Sandbox {
    let sandbox = Sandbox::empty();
    let run_folder = release.with_file_name(read(release, "run-folder.txt").trim());
    for folder in [run_folder, release.join("inputs")] {
        for (name, bytes) in sandbox.files(folder.to_str().unwrap()) {
            sandbox.write(&name, bytes);
        }
    }
    sandbox
}

/// Each row of every `parsed.tsv`: an exit code, a command line, a verdict and a recipe's stage.
fn parsed() -> Vec<[String; 4]> {
    let tables: String = releases().iter().map(|release| read(release, "parsed.tsv")).collect();
    let cells = |row: &str| Vec::from_iter(row.split('\t').map(String::from)).try_into().unwrap();
    tables
        .lines()
        .map(cells)
        .filter(|row: &[String; 4]| !NOW_ACCEPTED.contains(&&*row[1]))
        .collect()
}

fn runs(release: &Path) -> Vec<Run> {
    read(release, "runs.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The exit code and the log.
fn attempt(sandbox: &Sandbox, line: &str) -> (Option<i32>, String) {
    let output = sandbox.command(line).output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into())
}

#[track_caller]
fn assert_no_changes(changes: &[String]) {
    assert!(changes.is_empty(), "{} changes:\n\n{}", changes.len(), changes.join("\n"));
}

/// Where `found` lacks a field of `types`, or has one of another type. A recorded null allows any.
fn changed_fields(place: &str, found: Option<&Value>, types: &Value) -> Vec<String> {
    let is_same = match (found, types) {
        (Some(Value::Object(found)), Value::Object(types)) => {
            let field =
                |(key, types)| changed_fields(&format!("{place}.{key}"), found.get(key), types);
            return types.iter().flat_map(field).collect();
        }
        (Some(Value::Array(found)), Value::Array(types)) => {
            let first = |types| changed_fields(&format!("{place}[0]"), found.first(), types);
            return types.iter().flat_map(first).collect();
        }
        (Some(_), Value::Null) => true,
        (Some(Value::Null), _) => MAY_BE_NULL.iter().any(|field| place.ends_with(field)),
        (Some(Value::Bool(_)), _) => types == "boolean",
        (Some(Value::String(_)), _) => types == "string",
        (Some(Value::Number(number)), _) if number.is_f64() => types == "float",
        (Some(Value::Number(_)), _) => types == "integer",
        _ => false,
    };
    if is_same { Vec::new() } else { vec![format!("{place}: was {types}, is {found:?}\n")] }
}

/// How the JSON that `run` has `printed`, and the artifacts that it wrote, differ from the record.
fn changes_in(run: &Run, printed: &Value, sandbox: &Sandbox) -> Vec<String> {
    let mut changes = changed_fields(&format!("{}\n  ", run.line), Some(printed), &run.fields);
    for (folder, recorded) in &run.plans {
        let manifest = fs::read(sandbox.path(folder).join("_manifest.json")).unwrap_or_default();
        let mut manifest: Value = serde_json::from_slice(&manifest).unwrap_or_default();
        if let Some(settings) = manifest["settings"].as_object_mut() {
            settings.retain(|name, _| recorded[0] != "policy" || !ADDED_TO_RL.contains(&&**name));
        }
        let inputs = manifest["inputs"].as_array().into_iter().flatten();
        let inputs: Value = inputs.map(|input| json!([input["role"], input["path"]])).collect();
        let plan = json!([manifest["kind"], manifest["settings"], inputs]);
        if plan != *recorded {
            changes.push(format!("{}\n  {folder}\n  was {recorded}\n  is  {plan}\n", run.line));
        }
    }
    changes
}

#[test]
fn released_command_lines_are_still_accepted_or_refused() {
    let sandbox = Sandbox::empty();
    // The inputs are missing and the output lies below this file, so nothing gets to run.
    sandbox.write("blocked", "");
    let change = |[code, line, ..]: [String; 4]| {
        let (found, log) = attempt(&sandbox, &line);
        (found != code.parse().ok())
            .then(|| format!("{line}\n  exited with {code}, and now with {found:?}\n{log}"))
    };
    let lines = parsed().into_par_iter().filter(|row| !row[1].is_empty());
    assert_no_changes(&lines.filter_map(change).collect::<Vec<_>>());
}

#[test]
fn released_recipe_keys_are_still_accepted_or_refused() {
    let sandbox = Sandbox::empty();
    let check = |stages: &[&str]| {
        let lines = stages.iter().enumerate().map(|(n, stage)| format!("stage-{n} = {stage}\n"));
        let recipe = format!("[stages]\n{FIRST_STAGE}\n{}", String::from_iter(lines));
        let name = rayon::current_thread_index().map_or("all".into(), |index| index.to_string());
        sandbox.write(&format!("{name}.toml"), recipe);
        let (code, log) = attempt(&sandbox, &format!("run {name}.toml --out out"));
        assert_eq!(code, Some(1), "{stages:?}\n{log}");
        if log.contains("the-first-input") { Ok(()) } else { Err(log) }
    };
    let rows = parsed();
    let stages = |verdict| rows.iter().filter(move |row| row[2] == verdict).map(|row| &*row[3]);
    let mut changes = Vec::new();
    if let Err(log) = check(&Vec::from_iter(stages("accepted"))) {
        let refusal = |stage| Some(format!("{stage}\n  is refused: {}", check(&[stage]).err()?));
        changes.push(log);
        changes.extend(stages("accepted").filter_map(refusal));
    }
    let accepted = stages("refused").par_bridge().filter(|stage| check(&[stage]).is_ok());
    changes.par_extend(accepted.map(|stage| format!("{stage}\n  is no longer refused\n")));
    assert_no_changes(&changes);
}

/// Some defaults, such as a server's port, show in no manifest.
#[test]
fn the_help_gives_the_released_defaults() {
    let sandbox = Sandbox::empty();
    let mut changes = Vec::new();
    for release in releases() {
        let commands: BTreeMap<String, BTreeMap<String, Value>> =
            serde_json::from_str(&read(&release, "commands.json")).unwrap();
        for (command, arguments) in commands {
            let help = sandbox.text(&format!("{command} --help"));
            for (flag, facts) in arguments {
                let Some(default) = facts["default"].as_str() else { continue };
                // A flag that has become a hidden alias has no entry.
                let Some(entry) = help
                    .split("\n      --")
                    .find(|entry| entry.split_whitespace().next() == flag.strip_prefix("--"))
                else {
                    continue;
                };
                let entry = Vec::from_iter(entry.split_whitespace()).join(" ");
                let end = if NOW_CHOSEN.contains(&[&command, &flag]) { ',' } else { ']' };
                if !entry.contains(&format!("[default: {default}{end}")) {
                    changes.push(format!("{command} --{entry}\n  had the default {default}\n"));
                }
            }
        }
    }
    assert_no_changes(&changes);
}

#[test]
fn released_commands_print_the_same_fields_and_store_the_same_plans() {
    let mut changes = Vec::new();
    for release in releases() {
        let sandbox = sandbox_of(&release);
        for run in runs(&release) {
            let output = sandbox.command(&format!("{} --json", run.line)).output().unwrap();
            if output.status.code() != Some(run.code) {
                let log = String::from_utf8_lossy(&output.stderr);
                changes.push(format!("{}\n  had the exit code {}\n{log}", run.line, run.code));
            } else if run.code == 0 {
                let printed = serde_json::from_slice(&output.stdout).unwrap();
                changes.extend(changes_in(&run, &printed, &sandbox));
            }
        }
    }
    assert_no_changes(&changes);
}

#[test]
fn released_recipes_print_the_same_fields_and_store_the_same_plans() {
    let mut changes = Vec::new();
    for release in releases() {
        let sandbox = sandbox_of(&release);
        let runs = runs(&release);
        let stages = Vec::from_iter(runs.iter().filter_map(|run| run.stage.as_deref()));
        sandbox.write("all.toml", format!("[stages]\n{}", stages.join("\n")));
        let printed = sandbox.run("run all.toml --out new");
        for run in &runs {
            if let Some((name, _)) = run.stage.as_ref().and_then(|stage| stage.split_once(' ')) {
                changes.extend(changes_in(run, &printed["stages"][name], &sandbox));
            }
        }
    }
    assert_no_changes(&changes);
}

#[test]
fn a_released_run_folder_still_counts_as_done() {
    for release in releases() {
        let sandbox = sandbox_of(&release);
        for (recipe, folder) in [("recipe.toml", "run"), ("learned.toml", "learned")] {
            // An export has gained a file by which `datasets` opens it, and two policies are corrected.
            let stale = if folder == "run" { &["export/"][..] } else { &["bomrl/", "sobirl/"] };
            let files = || {
                let mut files = Vec::from_iter(sandbox.files(folder));
                files.retain(|file| !stale.iter().any(|stage| file.0.starts_with(stage)));
                files
            };
            let before = files();
            let printed = sandbox.run(&format!("run {recipe} --out {folder}"));
            assert_eq!(printed["ran"], stale.len(), "{printed:#}");
            assert!(files() == before, "{folder} has changed");
        }
    }
}
