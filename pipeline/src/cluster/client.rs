//! Hands a stage to a scheduler, and follows it.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use ballista_core::config::BALLISTA_ADAPTIVE_PLANNER_ENABLED;
use ballista_core::serde::protobuf::execute_query_params::Query;
use ballista_core::serde::protobuf::job_status::Status;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    CancelJobParams, ExecuteQueryParams, GetJobStatusParams, KeyValuePair, execute_query_result,
};
use ballista_core::version::insert_version_header;
use tokensift_datasets::artifact::Pieces;
use tokio::runtime::Runtime;
use tonic::transport::Channel;

use super::query::{self, Order};
use super::{Address, Cluster, servers};
use crate::context::Context;
use crate::interrupt;
use crate::progress::Progress;
use crate::terminal::log;

const PATIENCE: Duration = Duration::from_secs(60);
const BETWEEN_QUESTIONS: Duration = Duration::from_millis(50);
/// Counting pieces lists a folder, which may be in S3.
const BETWEEN_COUNTS: Duration = Duration::from_secs(1);

impl Cluster {
    /// Fails in a build that cannot use it.
    pub fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Has the executors make the missing `pieces` of the stage that `context` is running.
    pub fn complete(&self, pieces: &Pieces, out: &Path, context: &Context) -> Result<()> {
        let (missing, count) = (pieces.missing()?, u64::from(pieces.job().count));
        let mut done = count - missing.len() as u64;
        if done > 0 {
            log(format!("cluster: {done} of {count} tasks were done before"));
        }
        if missing.is_empty() {
            return Ok(());
        }
        let order = Order {
            version: env!("CARGO_PKG_VERSION").into(),
            line: context.line.clone(),
            folder: std::env::current_dir()?,
            seed: context.seed,
            prefers_bf16: context.prefers_bf16,
            out: out.into(),
            job: pieces.job().clone(),
        };
        let mut scheduler = Connection::open(&self.scheduler)?;
        interrupt::defer(true);
        let job = scheduler.submit(query::plan(&order, &missing)?)?;
        let (progress, mut counted) = (Progress::new("cluster", done, count), Instant::now());
        loop {
            std::thread::sleep(BETWEEN_QUESTIONS);
            let status = scheduler.status(&job);
            let is_running =
                matches!(status, Ok(None | Some(Status::Queued(_) | Status::Running(_))));
            if !is_running || counted.elapsed() >= BETWEEN_COUNTS {
                let now = count - pieces.missing()?.len() as u64;
                progress.advance(now.saturating_sub(done), 0, None);
                (done, counted) = (now, Instant::now());
            }
            // Ballista would go on to repeat the tasks of a dead executor, whose pieces are safe.
            if done == count || interrupt::requested() {
                if is_running {
                    scheduler.cancel(&job);
                }
                return interrupt::check();
            }
            let kept = format!(
                "{done} of {count} tasks are done, and the same command goes on from there"
            );
            match status.map_err(|error| anyhow!("{error}\nhelp: {kept}"))? {
                Some(Status::Failed(failed)) => {
                    bail!("{}\nnote: {kept}", query::cause_in(&failed.error))
                }
                Some(Status::Successful(_)) => bail!(
                    "{}: the executors report all {count} tasks done, but only {done} are here\nhelp: all machines must see the same folder under this path",
                    out.display()
                ),
                _ => {}
            }
        }
    }
}

struct Connection<'a> {
    address: &'a Address,
    runtime: Runtime,
    client: SchedulerGrpcClient<Channel>,
}

/// Waits for `request`, whose errors are about the scheduler at `address`.
fn ask<T, E: std::error::Error>(
    runtime: &Runtime,
    address: &Address,
    request: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let cause = match runtime.block_on(async { tokio::time::timeout(PATIENCE, request).await }) {
        Ok(Ok(answer)) => return Ok(answer),
        Ok(Err(error)) => {
            let deepest = std::iter::successors(error.source(), |cause| cause.source()).last();
            deepest.map_or(error.to_string(), ToString::to_string)
        }
        Err(_) => format!("nothing came for {} seconds", PATIENCE.as_secs()),
    };
    bail!("the scheduler at {address} does not answer: {cause}")
}

impl<'a> Connection<'a> {
    fn open(address: &'a Address) -> Result<Self> {
        let (runtime, url) =
            (servers::runtime()?, format!("http://{}:{}", address.host, address.port));
        let client = ask(&runtime, address, SchedulerGrpcClient::connect(url))
            .map_err(|error| anyhow!("{error}\nhelp: start one with tokensift scheduler"))?;
        Ok(Self { address, runtime, client })
    }

    /// Returns the job's id.
    fn submit(&mut self, plan: Vec<u8>) -> Result<String> {
        let fixed = KeyValuePair {
            key: BALLISTA_ADAPTIVE_PLANNER_ENABLED.into(),
            value: Some("false".into()),
        };
        let mut request = tonic::Request::new(ExecuteQueryParams {
            query: Some(Query::PhysicalPlan(plan)),
            settings: vec![fixed],
            session_id: "tokensift".into(),
            operation_id: String::new(),
        });
        insert_version_header(request.metadata_mut());
        match ask(&self.runtime, self.address, self.client.execute_query(request))?
            .into_inner()
            .result
        {
            Some(execute_query_result::Result::Success(accepted)) => Ok(accepted.job_id),
            refusal => bail!(
                "the scheduler at {} refused the job: {refusal:?}\nhelp: it must be a tokensift scheduler",
                self.address
            ),
        }
    }

    fn status(&mut self, job: &str) -> Result<Option<Status>> {
        let question = self.client.get_job_status(GetJobStatusParams { job_id: job.into() });
        match ask(&self.runtime, self.address, question)?.into_inner().status {
            Some(status) => Ok(status.status),
            None => Ok(None),
        }
    }

    /// If that fails, the executors go on to make pieces, which does no harm.
    fn cancel(&mut self, job: &str) {
        let request = self.client.cancel_job(CancelJobParams { job_id: job.into() });
        let _ = ask(&self.runtime, self.address, request);
    }
}
