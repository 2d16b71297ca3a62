//! The costs of a recipe's stages, as a table and as JSON.

use anyhow::{Context as _, Result};
use indicatif::{DecimalBytes, HumanCount};
use serde::Serialize;
use serde_json::{Map, json};

use super::rate::Rates;
use super::{BASE_BYTES, Forecast};
use crate::context::Context;
use crate::recipe::Job;
use crate::terminal::{Report, table};

#[derive(Default, Serialize)]
struct Line {
    rows: u64,
    tokens: u64,
    flops: f64,
    memory_bytes: u64,
    disk_bytes: u64,
    flops_per_second: Option<f64>,
    seconds: Option<f64>,
}

impl Line {
    fn cells(&self, name: &str) -> Vec<String> {
        let or_dash = |cell: Option<String>| cell.unwrap_or("-".into());
        let count = |count: u64| or_dash((count > 0).then(|| HumanCount(count).to_string()));
        vec![
            name.into(),
            count(self.rows),
            count(self.tokens),
            or_dash((self.flops > 0.0).then(|| format!("{:.2e}", self.flops))),
            DecimalBytes(self.memory_bytes).to_string(),
            DecimalBytes(self.disk_bytes).to_string(),
            or_dash(self.flops_per_second.map(|rate| format!("{rate:.1e}"))),
            or_dash(self.seconds.map(duration)),
        ]
    }
}

fn duration(seconds: f64) -> String {
    let units = [("years", 365.25 * 86400.0), ("days", 86400.0), ("h", 3600.0), ("min", 60.0)];
    let (unit, size) = units.into_iter().find(|unit| seconds >= 2.0 * unit.1).unwrap_or(("s", 1.0));
    format!("{:.1} {unit}", seconds / size)
}

/// `rate` is in FLOPs per second. Without it, each stage's is measured here.
pub(crate) fn dry_run(jobs: &[Job], rate: Option<f64>, context: &Context) -> Result<Report> {
    let (mut forecast, mut rates) = (Forecast::default(), Rates::default());
    let (mut stages, mut cells, mut total) = (Map::new(), Vec::new(), Line::default());
    let mut unknown = Vec::<&Job>::new();
    for job in jobs {
        let mut line = || -> Result<Option<Line>> {
            if unknown.iter().any(|earlier| job.reads(earlier)) {
                return Ok(None);
            }
            let cost = job.command.stage().forecast(&mut forecast, context)?;
            if cost.is_unknown {
                return Ok(None);
            }
            let rate = cost.trial.map(|trial| rate.map_or_else(|| rates.of(&trial, context), Ok));
            let rate = rate.transpose()?;
            Ok(Some(Line {
                rows: cost.rows.round() as u64,
                tokens: cost.tokens.round() as u64,
                flops: cost.flops,
                memory_bytes: (BASE_BYTES + cost.memory) as u64,
                disk_bytes: cost.disk as u64,
                flops_per_second: rate,
                seconds: cost.seconds.or(rate.map(|rate| cost.flops / rate)),
            }))
        };
        let Some(line) = line().with_context(|| format!("stage {}", job.name))? else {
            cells.push([job.name.as_str()].into_iter().chain(["?"; 7]).map(String::from).collect());
            stages.insert(job.name.clone(), json!(null));
            unknown.push(job);
            continue;
        };
        total.flops += line.flops;
        total.memory_bytes = total.memory_bytes.max(line.memory_bytes);
        total.disk_bytes = total.disk_bytes.saturating_add(line.disk_bytes);
        total.seconds = total.seconds.into_iter().chain(line.seconds).reduce(|a, b| a + b);
        cells.push(line.cells(&job.name));
        stages.insert(job.name.clone(), json!(line));
    }
    cells.push(total.cells("total"));
    let header = ["stage", "rows", "tokens", "FLOPs", "memory", "disk", "FLOP/s", "time"];
    let source =
        if rate.is_some() { "the given rate" } else { "rates just measured on this machine" };
    let text = format!(
        "{}\nThese are estimates for a run from the start, at {source}. Memory is per process. Nothing was written.{}",
        table(&header, cells),
        if unknown.is_empty() {
            ""
        } else {
            "\nStages marked ? cannot be sized, and are not in the total."
        }
    );
    let Line { flops, memory_bytes, disk_bytes, seconds, .. } = total;
    let total = json!({"flops": flops, "memory_bytes": memory_bytes, "disk_bytes": disk_bytes, "seconds": seconds});
    let source = if rate.is_some() { "given" } else { "measured" };
    Ok(Report {
        text,
        json: json!({"dry_run": true, "rate": source, "stages": stages, "total": total}),
    })
}
