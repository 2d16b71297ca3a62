//! Prints what `tokensift doctor` has found.

use anyhow::Result;
use serde_json::json;

use super::terminal::{Printout, table};
use crate::doctor::{Check, Diagnosis};

fn line(check: &Check) -> Vec<String> {
    let verdict = if check.passed { "ok" } else { "FAILED" };
    let figures = check.measured.as_ref().map(|own| {
        let speed = match (check.utilization, own.bytes) {
            (Some(share), _) => format!("{:.0}%", 100.0 * share),
            (_, Some(bytes)) => format!("{:.1} GB/s", bytes / own.seconds / 1e9),
            _ => String::new(),
        };
        [format!("{:.1e}", own.error), format!("{:.2}", 1e3 * own.seconds), speed]
    });
    [check.name, check.precision, verdict]
        .map(String::from)
        .into_iter()
        .chain(figures.unwrap_or_default())
        .collect()
}

pub(super) fn printout(diagnosis: &Diagnosis) -> Result<Printout> {
    let Diagnosis { machine, gflops, checks, passed } = diagnosis;
    let mut text =
        String::from_iter(machine.iter().map(|(name, value)| format!("{name}: {value}\n")));
    let rates = Vec::from_iter(gflops.iter().map(|(name, rate)| format!("{rate:.0} in {name}")));
    text += &format!("matrix multiply, GFLOP/s: {}\n\n", rates.join(", "));
    text +=
        &table(&["check", "precision", "result", "error", "ms", "speed"], checks.iter().map(line));
    text += "\n\nErrors are relative to the CPU's result. A percentage is of the matrix multiply's rate.\n";
    for Check { name, precision, failure, .. } in checks {
        text.extend(failure.as_ref().map(|failure| format!("{name}, {precision}: {failure}\n")));
    }
    let failed = checks.iter().filter(|check| !check.passed).count();
    text += &match passed {
        true => format!("All {} checks passed.", checks.len()),
        false => format!(
            "{failed} of {} checks failed. Please put this output in a bug report.",
            checks.len()
        ),
    };
    let mut json = serde_json::to_value(diagnosis)?;
    json["kind"] = json!("diagnosis");
    Ok(Printout { text, json })
}
