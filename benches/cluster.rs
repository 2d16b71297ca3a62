//! Scoring on two one-thread executors beside one, and beside a single process with one thread.
//!
//!     cargo bench --workspace --features cluster --bench cluster
//!
//! It needs two idle cores, and fails unless two executors are 1.7 times as fast as one.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rand::Rng;
use serde_json::{Value, json};
use tokensift_datasets::generator;

const TURNS: usize = 3;
const DOCUMENTS: u64 = 4000;
const WANTED: f64 = 1.7;
const SCORE: &str = "score pool --model model --out scores";

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tokensift"));
    command.args(line.split(' ')).current_dir(folder).env("TMPDIR", folder);
    command
}

/// The seconds that the whole command takes, and its result.
fn time(folder: &Path, line: &str) -> Result<(f64, Value)> {
    let _ = fs::remove_dir_all(folder.join("scores"));
    let (started, output) = (Instant::now(), command(folder, line).arg("--json").output()?);
    ensure!(output.status.success(), "{line}\n{}", String::from_utf8_lossy(&output.stderr));
    Ok((started.elapsed().as_secs_f64(), serde_json::from_slice(&output.stdout)?))
}

/// A server, and the last word of the line that says where it listens.
fn serve(folder: &Path, line: &str) -> Result<(Server, String)> {
    let mut server = Server(command(folder, line).stderr(Stdio::piped()).spawn()?);
    let first = BufReader::new(server.0.stderr.take().context("no log")?).lines().next();
    let first = first.context("the server did not start")??;
    Ok((server, first.rsplit(' ').next().unwrap_or_default().into()))
}

fn on_cluster(folder: &Path, executors: usize) -> Result<f64> {
    let (_scheduler, url) = serve(folder, "scheduler --port 0")?;
    let executor = format!("executor --scheduler {url} --threads 1");
    let _executors =
        (0..executors).map(|_| serve(folder, &executor)).collect::<Result<Vec<_>>>()?;
    Ok(time(folder, &format!("{SCORE} --cluster {url}"))?.0)
}

fn main() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let (folder, mut random) = (scratch.path(), generator(0, "documents", &[]));
    let mut document = |_| {
        let words: Vec<_> = (0..200).map(|_| format!("{:x}", random.random::<u16>())).collect();
        json!({"text": words.join(" ")}).to_string() + "\n"
    };
    fs::write(folder.join("text.jsonl"), (0..DOCUMENTS).map(&mut document).collect::<String>())?;
    let (_, pool) = time(folder, "tokenize text.jsonl --train-bpe 4096 --seq-len 128 --out pool")?;
    time(folder, "train pool --model micro --steps 1 --out model")?;

    let mut turns = Vec::new();
    for _ in 0..TURNS {
        let alone = time(folder, &format!("{SCORE} --threads 1"))?.0;
        let (one, two) = (on_cluster(folder, 1)?, on_cluster(folder, 2)?);
        println!("one process {alone:.1} s, one executor {one:.1} s, two executors {two:.1} s");
        turns.push([one / two, one / alone]);
    }
    let [gain, overhead] = [0, 1].map(|ratio| {
        turns.sort_by(|a, b| a[ratio].total_cmp(&b[ratio]));
        turns[TURNS / 2][ratio]
    });
    println!("{} tokens; medians of {TURNS} turns:", pool["tokens"]);
    println!(
        "two executors are {gain:.2} times as fast as one, which takes {overhead:.2} times as long as one process"
    );
    ensure!(gain >= WANTED, "that is below {WANTED}");
    Ok(())
}
