//! `tokensift report`: one HTML file about a run.
//!
//! The page has no script and loads nothing. Markup is built by `maud`, which escapes every value.

mod chart;
mod learning;
mod scores;
mod sources;
mod tokens;

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::json;
use tokensift_datasets::artifact::{Artifact, Kind};
use tokensift_datasets::{Error, InFile};

use crate::terminal::{self, figures, harmless, log};

const FILE: &str = "report.html";
/// By this, a report can be told from someone else's file.
const SIGNATURE: &str = r#"<meta name="generator" content="tokensift">"#;

#[derive(Debug, Args)]
pub(crate) struct Report {
    /// A run folder, or one artifact
    path: PathBuf,
    /// The file to write [default: report.html in the run folder, or for an artifact in this one]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// An artifact, and its name in the run.
type Named = (String, Artifact);

impl Report {
    pub fn run(&self) -> Result<terminal::Report> {
        let usual = if Artifact::exists(&self.path) { FILE.into() } else { self.path.join(FILE) };
        let out = self.out.clone().unwrap_or(usual);
        let stages = write(&self.path, &out)?;
        Ok(terminal::Report {
            text: format!("report {}: stages {stages}", out.display()),
            json: json!({"kind": "report", "out": out.display().to_string(), "stages": stages}),
        })
    }
}

/// Writes the report of the folder `run` into it, and returns the file.
pub(crate) fn write_into(run: &Path) -> Result<PathBuf> {
    write(run, &run.join(FILE)).map(|_| run.join(FILE))
}

/// Returns the number of stages that the page covers.
fn write(run: &Path, out: &Path) -> Result<usize> {
    let mut start = Vec::new();
    if let Ok(file) = fs::File::open(out) {
        file.take(512).read_to_end(&mut start).in_file(out)?;
        if !start.is_empty() && !String::from_utf8_lossy(&start).contains(SIGNATURE) {
            bail!(
                Error::new(out, "is in the way, and is not a report of tokensift's")
                    .help("move it away, or use tokensift report --out FILE")
            );
        }
    }
    let mut groups = Vec::new();
    let name =
        run.canonicalize().in_file(run)?.file_name().unwrap_or_default().display().to_string();
    Artifact::refuse_unfinished(run)?;
    match Artifact::exists(run) {
        true => groups.push((String::new(), vec![(name, Artifact::open(run)?)])),
        false => collect(run, "", &mut groups)?,
    }
    if groups.is_empty() {
        bail!(
            Error::new(run, "holds no finished stage")
                .help("name an artifact, or the --out of run, demo or compare")
        );
    }
    let page = page(&groups)?.into_string();
    let folder =
        out.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref());
    fs::create_dir_all(folder).in_file(folder)?;
    let scratch =
        folder.join(format!(".{}.partial", out.file_name().unwrap_or_default().display()));
    let written = fs::write(&scratch, page).and_then(|()| fs::rename(&scratch, out));
    written.inspect_err(|_| drop(fs::remove_file(&scratch))).in_file(out)?;
    Ok(groups.iter().map(|group| group.1.len()).sum())
}

/// Adds the artifacts in `folder` as the group `name`, and those of its rounds or seeds after it.
fn collect(folder: &Path, name: &str, groups: &mut Vec<(String, Vec<Named>)>) -> Result<()> {
    let entries =
        folder.read_dir().in_file(folder)?.collect::<Result<Vec<_>, _>>().in_file(folder)?;
    let mut names: Vec<_> = entries
        .iter()
        .filter(|entry| entry.path().is_dir())
        .map(|entry| entry.file_name().display().to_string())
        .collect();
    let number = |name: &str| {
        name.rsplit_once('-')
            .and_then(|(stem, number)| Some((stem.to_owned(), number.parse::<u64>().ok()?)))
    };
    names.sort_by_cached_key(|name| number(name).unwrap_or((name.clone(), 0)));
    let (first, mut own) = (groups.len(), Vec::new());
    for inner in names {
        let path = folder.join(&inner);
        if Artifact::exists(&path) {
            own.push((inner, Artifact::open(&path)?));
        } else if Artifact::refuse_unfinished(&path).is_err() {
            log(format!("note: {} is unfinished, and is left out", path.display()));
        } else if name.is_empty() {
            collect(&path, &inner, groups)?;
        }
    }
    if !own.is_empty() {
        groups.insert(first, (name.into(), own));
    }
    Ok(())
}

fn page(groups: &[(String, Vec<Named>)]) -> Result<Markup> {
    Ok(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                (PreEscaped(SIGNATURE))
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "tokensift report" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                h1 { "tokensift report" }
                @for (index, (name, stages)) in groups.iter().enumerate() {
                    @if name.is_empty() {
                        (sections(stages)?)
                    } @else {
                        details open[index <= 1] { summary { (shown(name)) } (sections(stages)?) }
                    }
                }
            }
        }
    })
}

fn sections(stages: &[Named]) -> Result<Markup> {
    let of = |kind| stages.iter().filter(move |stage| stage.1.manifest().kind == kind);
    // A stage that a recipe no longer runs may be left with inputs that have changed.
    let about = |stage: &Named, section: fn(&Named) -> Result<Markup>| {
        section(stage).unwrap_or_else(|error| {
            let text = format!("{} is not shown: {error:#}", stage.0);
            log(format!("warning: {text}"));
            html! { p.note { (shown(&text)) } }
        })
    };
    let line = |(name, artifact): &Named| {
        let manifest = artifact.manifest();
        vec![
            name.clone(),
            manifest.kind.to_string(),
            terminal::one_line(&figures(&manifest.summary.counts), 140),
        ]
    };
    Ok(html! {
        @for (_, artifact) in of(Kind::Comparison) { (learning::comparison(artifact)?) }
        (learning::curves(stages)?)
        @for stage in of(Kind::Selection) { (about(stage, sources::section)) }
        @for stage in of(Kind::Scores) { (about(stage, scores::section)) }
        @for stage in stages { (about(stage, tokens::section)) }
        (learning::evaluations(stages))
        section.stages { h2 { "Stages" } (table(&["stage", "kind", "counts"], &stages.iter().map(line).collect::<Vec<_>>())) }
    })
}

/// Text from outside, with the characters that could hide or reorder it spelled out.
fn shown(text: &str) -> String {
    harmless(&text.replace("\r\n", "\n").replace('\t', "    "))
}

/// Nothing, if there are no rows.
fn table(header: &[impl AsRef<str>], rows: &[Vec<String>]) -> Markup {
    html! {
        @if !rows.is_empty() {
            .wide { table {
                tr { @for name in header { th { (shown(name.as_ref())) } } }
                @for row in rows { tr { @for cell in row { td { (shown(cell)) } } } }
            } }
        }
    }
}
