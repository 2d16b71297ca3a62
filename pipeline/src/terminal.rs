//! Everything that is printed passes through here, so that corpus text cannot steer a terminal.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};
use std::sync::OnceLock;

use anyhow::Result;
use serde_json::{Map, Value};
use unicode_width::UnicodeWidthStr;

/// A command's result, for people and for programs.
pub(crate) struct Report {
    pub text: String,
    pub json: Value,
}

impl Report {
    pub fn print(&self, as_json: bool) -> Result<()> {
        if is_follower() {
            return Ok(());
        }
        let text = if as_json { self.json.to_string() } else { self.text.clone() };
        match writeln!(std::io::stdout().lock(), "{}", harmless(&text)) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}

/// The number of this process, if it is an MPI rank that leaves the talking to rank 0.
static FOLLOWER: OnceLock<u32> = OnceLock::new();

/// From now on, only errors are shown.
pub(crate) fn follow(rank: u32) {
    let _ = FOLLOWER.set(rank);
}

pub(crate) fn is_follower() -> bool {
    FOLLOWER.get().is_some()
}

/// Writes a line to standard error.
pub(crate) fn log(message: impl AsRef<str>) {
    if !is_follower() {
        write_line(message.as_ref());
    }
}

pub(crate) fn error(message: impl AsRef<str>) {
    let rank = FOLLOWER.get().map_or(String::new(), |rank| format!("rank {rank}: "));
    write_line(&format!("error: {rank}{}", message.as_ref()));
}

/// In one write, since other processes may share the stream.
fn write_line(line: &str) {
    let _ = std::io::stderr().lock().write_all((harmless(line) + "\n").as_bytes());
}

/// Spells out control characters, and those that reorder text, as JSON would. Line feeds stay.
pub(crate) fn harmless(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || (character.is_control() && character != '\n') {
            let _ = write!(safe, "\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe
}

/// `text` on one line, cut to `most` characters.
pub(crate) fn one_line(text: &str, most: usize) -> String {
    let line = harmless(&text.replace('\n', "\\n").replace('\t', "\\t"));
    match line.char_indices().nth(most) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line,
    }
}

/// A number to about four decimals, or any other value as it is.
pub(crate) fn figure(value: &Value) -> String {
    match (value, value.as_f64().filter(|_| value.is_f64())) {
        (_, Some(0.0)) => "0".into(),
        (_, Some(number)) if !(0.01..1e5).contains(&number.abs()) => {
            format!("{number:.2e}")
        }
        (_, Some(number)) => format!("{number:.4}"),
        (Value::String(text), _) => text.clone(),
        _ => value.to_string(),
    }
}

/// The plain values of an object, as `name value, name value`.
pub(crate) fn figures(values: &Map<String, Value>) -> String {
    let plain = values.iter().filter(|(_, value)| !value.is_object() && !value.is_null());
    plain.map(|(name, value)| format!("{name} {}", figure(value))).collect::<Vec<_>>().join(", ")
}

/// The task, its items, a measure and its value, for each measure in an evaluation's `counts`.
pub(crate) fn task_lines(counts: &Map<String, Value>) -> Vec<Vec<String>> {
    let mut lines = Vec::new();
    for (task, measures) in counts.get("tasks").and_then(Value::as_object).into_iter().flatten() {
        for (name, value) in measures.as_object().into_iter().flatten() {
            if let Some(error) = measures.get(format!("{name}_stderr")) {
                let error =
                    if error.is_null() { String::new() } else { format!(" ± {}", figure(error)) };
                lines.push(vec![
                    task.clone(),
                    figure(&measures["items"]),
                    name.clone(),
                    figure(value) + &error,
                ]);
            }
        }
    }
    lines
}

/// Aligns `rows` under `header`.
pub(crate) fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let header = header.iter().map(|name| name.to_string()).collect();
    let clean = |row: Vec<String>| row.iter().map(|cell| one_line(cell, 100)).collect::<Vec<_>>();
    let mut lines: Vec<_> = std::iter::once(header).chain(rows).map(clean).collect();
    let width = |column: usize| lines.iter().map(|line| line[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..lines[0].len()).map(width).collect();
    lines.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let pad = |(cell, width): (&String, &usize)| {
        format!("{cell}{}", " ".repeat(width + 2 - cell.width()))
    };
    let join = |line: &Vec<String>| {
        line.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned()
    };
    lines.iter().map(join).collect::<Vec<_>>().join("\n")
}
