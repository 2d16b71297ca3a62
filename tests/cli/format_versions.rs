//! Run folders that earlier versions wrote. `tests/fixtures/format-N` must never be made again.

use std::fs;

use serde_json::Value;

use crate::sandbox::{Sandbox, repository};

/// Whether `found` has all that `expected` has, with numbers equal but for rounding.
fn covers(found: &Value, expected: &Value) -> bool {
    match (found, expected) {
        (Value::Object(found), Value::Object(expected)) => expected
            .iter()
            .all(|(key, expected)| found.get(key).is_some_and(|found| covers(found, expected))),
        (Value::Array(found), Value::Array(expected)) => {
            found.len() == expected.len()
                && found.iter().zip(expected).all(|(found, expected)| covers(found, expected))
        }
        _ if expected.is_f64() => {
            found.as_f64().zip(expected.as_f64()).is_some_and(|(a, b)| (a - b).abs() < 1e-3)
        }
        _ => found == expected,
    }
}

#[test]
fn a_run_folder_of_format_1_opens_whole_and_feeds_every_stage() {
    let (sandbox, fixture) = (Sandbox::empty(), repository().join("tests/fixtures/format-1"));
    for (name, bytes) in sandbox.files(fixture.to_str().unwrap()) {
        sandbox.write(&name, bytes);
    }
    let [commands, answers] = ["commands.txt", "answers.jsonl"]
        .map(|name| fs::read_to_string(fixture.join(name)).unwrap());
    assert_eq!(commands.lines().count(), answers.lines().count());
    for (line, answer) in commands.lines().zip(answers.lines()) {
        let found = sandbox.run(&line.replace('"', "`"));
        assert!(covers(&found, &answer.parse().unwrap()), "{line}\n{found}\n{answer}");
    }
    for stage in fs::read_dir(fixture.join("run")).unwrap() {
        assert!(
            commands.contains(&format!("inspect run/{}\n", stage.unwrap().file_name().display()))
        );
    }
}
