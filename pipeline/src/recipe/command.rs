//! Turns the keys of a stage into the command line that they stand for.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use clap::{Arg, Command, CommandFactory, Parser};

use crate::context::{Context, Outcome};
use crate::stages::StageCommand;

/// One stage of one round, ready to run.
#[derive(Debug, Parser)]
#[command(no_binary_name = true, disable_help_flag = true, disable_help_subcommand = true)]
pub(crate) struct Job {
    /// Its folder in the run folder.
    #[arg(skip)]
    pub name: String,
    #[arg(skip)]
    pub out: PathBuf,
    /// The arguments that it was parsed from.
    #[arg(skip)]
    line: Vec<OsString>,
    #[command(subcommand)]
    pub command: StageCommand,
    /// Takes the place of the recipe's.
    #[arg(long, global = true)]
    pub seed: Option<u64>,
}

fn key_of(argument: &Arg) -> String {
    argument.get_long().unwrap_or(argument.get_id().as_str()).replace('-', "_")
}

fn subcommand<'a>(root: &'a Command, name: &str) -> Result<&'a Command> {
    let found =
        name.split_whitespace().try_fold(root, |command, word| command.find_subcommand(word));
    found.filter(|command| !command.has_subcommands()).ok_or_else(|| {
        let spell = |command: &Command| match command
            .get_subcommands()
            .map(|inner| format!("{command} {inner}"))
            .collect::<Vec<_>>()
        {
            inner if inner.is_empty() => command.to_string(),
            inner => inner.join(", "),
        };
        let known = root.get_subcommands().map(spell).collect::<Vec<_>>().join(", ");
        anyhow!("there is no command {name:?}\nhelp: the commands are {known}")
    })
}

impl Job {
    /// Whether any of its arguments is the output of `other`, or lies in that.
    pub fn reads(&self, other: &Self) -> bool {
        let values = self.line.iter().filter_map(|word| word.to_str());
        let mut values = values.map(|word| {
            word.strip_prefix("--")
                .and_then(|flag| flag.split_once('='))
                .map_or(word, |flag| flag.1)
        });
        values.any(|value| Path::new(value).starts_with(&other.out))
    }

    /// A run folder belongs to its recipe, so this replaces what has gone stale.
    pub fn run(&self, context: &Context, seed: Option<u64>) -> Result<Outcome> {
        crate::interrupt::check()?;
        let (seed, line) = (self.seed.or(seed), self.line.clone());
        let context = Context { seed, overwrite: true, line, ..context.clone() };
        self.command.stage().run(&context).with_context(|| format!("stage {}", self.name))
    }
}

pub(crate) fn parse_job(
    name: &str,
    mut keys: Vec<(String, Vec<String>)>,
    out: &Path,
) -> Result<Job> {
    let position =
        keys.iter().position(|(key, _)| key == "command").context("the key command is missing")?;
    let words = keys.remove(position).1.join(" ");
    let mut root = Job::command();
    root.build();
    let arguments: Vec<&Arg> = subcommand(&root, &words)?
        .get_arguments()
        .filter(|argument| !["out", "shard"].contains(&key_of(argument).as_str()))
        .collect();

    let mut line: Vec<OsString> = words.split_whitespace().map(Into::into).collect();
    line.push([OsString::from("--out="), out.into()].into_iter().collect());
    let mut positional = Vec::new();
    for (key, values) in keys {
        let Some(argument) =
            arguments.iter().find(|argument| key_of(argument) == key.replace('-', "_"))
        else {
            let known =
                arguments.iter().map(|argument| key_of(argument)).collect::<Vec<_>>().join(", ");
            bail!("unknown key {key:?}\nhelp: {words} takes each_round, {known}");
        };
        for value in values {
            match (argument.get_long(), argument.get_action().takes_values(), value.as_str()) {
                (None, ..) => positional.push(value.into()),
                (Some(flag), true, _) => line.push(format!("--{flag}={value}").into()),
                (Some(flag), false, "true") => line.push(format!("--{flag}").into()),
                (Some(_), false, "false") => {}
                (Some(_), false, _) => bail!("{key} must be true or false, not {value:?}"),
            }
        }
    }
    line.push("--".into());
    line.extend(positional);
    let job = Job::try_parse_from(&line).map_err(|error| {
        // The usage text that follows the first paragraph is about flags, not keys.
        let message = error.to_string();
        anyhow!(
            "{}",
            message
                .trim_start_matches("error: ")
                .split("\n\n")
                .next()
                .unwrap_or_default()
                .trim_end()
        )
    })?;
    job.command.stage().check().map_err(|misuse| anyhow!(misuse.0))?;
    Ok(Job { name: name.into(), out: out.into(), line, ..job })
}
