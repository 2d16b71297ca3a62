//! Where the work of a divisible stage runs: in this process, in a job array, on the ranks of
//! `mpirun`, or on a cluster. The stage is the same for all.

use std::path::Path;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use tokensift_datasets::artifact::{
    Artifact, Begun, Division, Job, Output, Piece, Pieces, Plan, Summary,
};

use crate::context::{Context, Outcome};
use crate::interrupt;
use crate::values::Part;

/// A stage whose inputs are open, and whose result can be made in pieces.
pub(crate) trait Work {
    fn out(&self) -> &Path;

    /// The plan, perhaps with stand-ins for inputs that only the piece which reads them should hash.
    fn outline(&self) -> &Plan;

    /// Adds to `plan` those of the inputs with stand-ins that `piece` reads.
    fn hash_inputs(&self, _piece: Piece, _plan: &mut Plan) -> Result<()> {
        Ok(())
    }

    /// The plan without stand-ins.
    fn plan(&self) -> Result<Plan> {
        Ok(self.outline().clone())
    }

    /// The most pieces that it has work for, and how many of them suit a cluster.
    fn pieces(&self) -> [u64; 2] {
        [1, 1]
    }

    fn make(&self, piece: Piece, output: &Output, context: &Context) -> Result<Summary>;

    /// One summary from those of two pieces or more, in order.
    fn join(&self, pieces: Vec<Summary>) -> Result<Summary> {
        Ok(pieces.into_iter().next().unwrap_or_default())
    }
}

#[derive(Debug, Args)]
pub(crate) struct Sharding {
    /// Do the I-th of N shares of the work (I counts from 0), as one job of an array. The last to
    /// finish completes the output
    #[arg(long, value_name = "I/N", value_parser = shard)]
    pub shard: Option<Part>,
}

fn shard(text: &str) -> Result<Part, String> {
    let part: Part = text.parse()?;
    Piece::new(part.index, part.of)
        .map(|_| part)
        .ok_or(format!("N must be at most {}", Piece::MOST))
}

/// Whether this process may need only some of its inputs, given the stage's `--shard`.
pub(crate) fn is_shared(shard: Option<Part>, context: &Context) -> bool {
    shard.is_some() || context.cluster.is_some() || context.is_executor || context.team.size() > 1
}

pub(crate) fn run(work: &dyn Work, shard: Option<Part>, context: &Context) -> Result<Outcome> {
    interrupt::check()?;
    let outcome = match (shard, &context.cluster) {
        (Some(shard), _) => in_array(work, shard, context),
        (None, Some(cluster)) => context.team.lead(|| {
            let [most, suited] = work.pieces();
            let count = cluster.tasks.unwrap_or(suited).min(most).clamp(1, Piece::MOST.into());
            match begin(work, count as u32, Division::Tasks, context)? {
                Begun::Done(artifact) => Ok(Outcome::of(&artifact, work.out(), true)),
                Begun::Fresh(pieces) => {
                    cluster.complete(&pieces, work.out(), context)?;
                    Ok(Outcome::of(&join(work, pieces)?, work.out(), false))
                }
            }
        }),
        (None, None) if context.team.size() > 1 && work.pieces()[0] > 1 => on_ranks(work, context),
        (None, None) => context
            .produce(work.out(), work.plan()?, |output| work.make(Piece::WHOLE, output, context)),
    };
    interrupt::defer(false);
    outcome
}

fn begin(
    work: &dyn Work,
    count: u32,
    division: Division,
    context: &Context,
) -> Result<Begun<Pieces>> {
    let job = Job::new(work.outline().clone(), count, division);
    Pieces::begin(work.out(), job, context.overwrite, || work.plan())
}

/// Makes the piece `index`, unless it is done, and says whether it had to.
pub(crate) fn make(
    work: &dyn Work,
    pieces: &Pieces,
    index: u32,
    context: &Context,
) -> Result<bool> {
    pieces.make(
        index,
        context.overwrite,
        |piece, plan| work.hash_inputs(piece, plan),
        |piece, output| work.make(piece, output, context),
    )
}

fn join(work: &dyn Work, pieces: Pieces) -> Result<Artifact> {
    pieces.join(|mut summaries| match summaries.len() {
        1 => Ok(summaries.remove(0)),
        _ => work.join(summaries),
    })
}

fn in_array(work: &dyn Work, Part { index, of }: Part, context: &Context) -> Result<Outcome> {
    let complete = |artifact: &Artifact, reused| {
        let mut outcome = Outcome::of(artifact, work.out(), reused);
        outcome.counts.insert("complete".into(), true.into());
        outcome
    };
    let pieces = match begin(work, of, Division::Shards, context)? {
        Begun::Done(artifact) => return Ok(complete(&artifact, true)),
        Begun::Fresh(pieces) => pieces,
    };
    let is_new = make(work, &pieces, index, context)?;
    // A shard that is run again takes over from whoever began to join them, and did not finish.
    let missing = pieces.missing()?;
    if missing.is_empty() && (pieces.volunteer()? || !is_new) {
        return Ok(complete(&join(work, pieces)?, false));
    }
    // If its own piece is gone, another shard has joined them all since.
    if missing.contains(&index) {
        return Ok(complete(&Artifact::open_lazily(work.out(), None)?, false));
    }
    let rest = match missing.is_empty() {
        true => "another shard is completing the output".into(),
        false => pieces.job().describe_missing(&missing),
    };
    Ok(Outcome {
        kind: work.outline().kind(),
        out: Some(work.out().into()),
        reused: !is_new,
        counts: Summary::new(json!({"complete": false, "shard": index, "missing_shards": missing}))
            .counts,
        pending: Some(format!("shard {index} is done; {rest}")),
    })
}

/// Each rank takes the shard of its number.
fn on_ranks(work: &dyn Work, context: &Context) -> Result<Outcome> {
    let (team, out) = (&context.team, work.out());
    team.agree_on(work.outline())?;
    let done = team.lead(|| match begin(work, team.size(), Division::Shards, context)? {
        Begun::Done(artifact) => Ok(Some(Outcome::of(&artifact, out, true))),
        Begun::Fresh(_) => Ok(None),
    })?;
    if let Some(done) = done {
        return Ok(done);
    }
    let pieces =
        Pieces::find(out, Job::new(work.outline().clone(), team.size(), Division::Shards))?;
    make(work, &pieces, team.rank(), context)?;
    team.wait();
    team.lead(|| Ok(Outcome::of(&join(work, pieces)?, out, false)))
}
