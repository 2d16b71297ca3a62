//! A folder is whole, or plainly unfinished, and never costs anyone their files.

use std::fs;
use std::path::Path;

use serde_json::json;
use tokensift_datasets::artifact::{Artifact, Begun, Kind, Output, Plan, Summary};
use tokensift_datasets::{Error, Result};

fn begin(path: &Path, size: u32, overwrite: bool) -> Result<Begun> {
    let mut plan = Plan::new(Kind::Corpus);
    plan.setting("size", size);
    Output::begin(path, plan, overwrite)
}

fn fresh(path: &Path, size: u32, overwrite: bool) -> Output {
    let Begun::Fresh(output) = begin(path, size, overwrite).unwrap() else {
        panic!("already done")
    };
    fs::write(output.folder().join(format!("part-{size}")), "data").unwrap();
    output
}

fn make(path: &Path, size: u32, overwrite: bool) -> Artifact {
    fresh(path, size, overwrite).finish(Summary::new(json!({"size": size}))).unwrap()
}

fn refusal(path: &Path, size: u32, overwrite: bool) -> String {
    begin(path, size, overwrite).err().unwrap().to_string()
}

fn names(path: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(path)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn the_same_plan_is_done_and_another_is_refused_by_name() {
    let out = tempfile::tempdir().unwrap();
    make(out.path(), 1, false);
    assert!(
        matches!(begin(out.path(), 1, true).unwrap(), Begun::Done(done) if done.count("size") == Some(1))
    );
    assert!(refusal(out.path(), 2, false).contains("size was 1 and is now 2"));
}

#[test]
fn overwriting_replaces_our_files_alone_and_only_on_success() {
    let out = tempfile::tempdir().unwrap();
    make(out.path(), 1, false);
    fs::write(out.path().join("notes.txt"), "mine").unwrap();
    drop(fresh(out.path(), 2, true));
    assert_eq!(names(out.path()), ["_manifest.json", "notes.txt", "part-1"]);
    make(out.path(), 2, true);
    assert_eq!(names(out.path()), ["_manifest.json", "notes.txt", "part-2"]);

    fs::write(out.path().join("part-3"), "mine too").unwrap();
    let error = fresh(out.path(), 3, true).finish(Summary::default()).unwrap_err();
    assert!(error.to_string().contains("is in the way"));
    assert_eq!(fs::read(out.path().join("part-3")).unwrap(), b"mine too");
}

#[test]
fn a_folder_of_other_files_is_refused_even_with_overwrite() {
    let out = tempfile::tempdir().unwrap();
    fs::write(out.path().join("thesis.tex"), "mine").unwrap();
    assert!(refusal(out.path(), 1, true).contains("thesis.tex"));
    assert_eq!(names(out.path()), ["thesis.tex"]);
}

#[test]
fn unfinished_work_is_locked_refused_by_readers_and_gone_after_a_failure() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("out");
    let output = fresh(&out, 1, false);
    assert!(refusal(&out, 1, true).contains("another process"));
    assert!(Artifact::open(&out).unwrap_err().to_string().contains("unfinished"));
    drop(output);
    assert!(!out.exists());
}

#[test]
fn the_latest_checkpoint_outlives_a_failure_and_serves_only_its_own_plan() {
    let out = tempfile::tempdir().unwrap();
    let output = fresh(out.path(), 1, false);
    for state in ["early", "late"] {
        output
            .save_checkpoint(|folder| {
                fs::write(folder.join("state"), state).map_err(|cause| Error::new(folder, cause))
            })
            .unwrap();
    }
    drop(output);
    assert!(refusal(out.path(), 2, false).contains("checkpoint of another run"));
    assert_eq!(
        fs::read(fresh(out.path(), 1, false).checkpoint().unwrap().join("state")).unwrap(),
        b"late"
    );
    assert!(fresh(out.path(), 2, true).checkpoint().is_none());
}

#[test]
fn a_crash_between_the_renames_is_completed_by_the_next_run() {
    let (out, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    make(out.path(), 1, false);
    make(other.path(), 2, false);
    let staging = out.path().join("_partial");
    fs::create_dir_all(staging.join("files")).unwrap();
    fs::rename(other.path().join("part-2"), staging.join("files/part-2")).unwrap();
    fs::rename(other.path().join("_manifest.json"), staging.join("ready.json")).unwrap();
    fs::rename(out.path().join("_manifest.json"), staging.join("replaced.json")).unwrap();
    assert!(matches!(begin(out.path(), 2, false).unwrap(), Begun::Done(_)));
    assert_eq!(names(out.path()), ["_manifest.json", "part-2"]);
}

#[test]
fn damaged_newer_or_escaping_manifests_are_refused() {
    let out = tempfile::tempdir().unwrap();
    make(out.path(), 1, false);
    fs::write(out.path().join("part-1"), "cut").unwrap();
    assert!(refusal(out.path(), 1, false).contains("has 3 bytes, but was written with 4"));
    make(out.path(), 1, true);

    let path = out.path().join("_manifest.json");
    let manifest = fs::read_to_string(&path).unwrap();
    for (from, to, cause) in [
        ("\"format_version\": 1", "\"format_version\": 9", "format version 9"),
        ("part-1", "../part-1", "outside its folder"),
    ] {
        fs::write(&path, manifest.replace(from, to)).unwrap();
        assert!(refusal(out.path(), 2, true).contains(cause));
    }
}
