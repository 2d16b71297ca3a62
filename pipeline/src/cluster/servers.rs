//! Starts Ballista's two servers.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context as _, Result, bail};
use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::utils::default_session_builder;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::ScalarUDF;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::runtime::{Builder, Runtime};

use super::{Executor, Scheduler, query};
use crate::query::STACK_BYTES;
use crate::terminal::{log, one_line};

/// Executors ask for work, so only the scheduler's port must be open, and they find their way back
/// to a scheduler that has been started again.
const POLICY: TaskSchedulingPolicy = TaskSchedulingPolicy::PullStaged;

pub(super) fn runtime() -> Result<Runtime> {
    Ok(Builder::new_multi_thread()
        .worker_threads(2)
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()?)
}

/// Passes Ballista's warnings on, but not the same one many times a second.
struct Warnings(Mutex<String>);

impl log::Log for Warnings {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("ballista")
    }

    fn log(&self, record: &log::Record) {
        let message = one_line(&query::cause_in(&record.args().to_string()), 400);
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if self.enabled(record.metadata()) && *last != message {
            log(format!("warning: {message}"));
            *last = message;
        }
    }

    fn flush(&self) {}
}

/// Claims `address` for the server `name`.
fn listen(name: &str, address: SocketAddr) -> Result<TcpListener> {
    static WARNINGS: Warnings = Warnings(Mutex::new(String::new()));
    if log::set_logger(&WARNINGS).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
    let listener = TcpListener::bind(address)
        .with_context(|| format!("the {name} cannot listen on {address}"))?;
    if !address.ip().is_loopback() {
        log(format!(
            "warning: the {name} has no authentication, and can be reached from other machines"
        ));
    }
    Ok(listener)
}

impl Scheduler {
    pub fn serve(&self) -> Result<Infallible> {
        let listener = listen("scheduler", (self.bind, self.port).into())?;
        let address = listener.local_addr()?;
        listener.set_nonblocking(true)?;
        let config = Arc::new(SchedulerConfig {
            bind_host: self.bind.to_string(),
            bind_port: address.port(),
            scheduling_policy: POLICY,
            executor_timeout_seconds: self.executor_timeout,
            expire_dead_executor_interval_seconds: 1,
            no_executors_grace_period_seconds: 3 * self.executor_timeout,
            override_session_builder: Some(Arc::new(|config| {
                let mut state = default_session_builder(config)?;
                state.register_udf(Arc::new(query::declaration()))?;
                Ok(state)
            })),
            ..SchedulerConfig::default()
        });
        runtime()?.block_on(async {
            let cluster = BallistaCluster::new_from_config(&config).await?;
            let server =
                create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, config).await?;
            log(format!("scheduler: listening on df://{address}"));
            start_grpc_service_with_listener(tokio::net::TcpListener::from_std(listener)?, server)
                .await
        })?;
        bail!("the scheduler has stopped")
    }
}

impl Executor {
    /// Starts the server on `runtime`, with one task at a time, whose work is `function`'s.
    pub(super) fn start(
        &self,
        runtime: &Runtime,
        function: ScalarUDF,
        stopped: impl FnOnce(anyhow::Error) + Send + 'static,
    ) -> Result<()> {
        // Ballista wants a number, not a socket.
        let address = listen("executor", (self.bind, self.port).into())?.local_addr()?;
        let mut functions = BallistaFunctionRegistry::default();
        functions.scalar_functions.insert(function.name().into(), Arc::new(function));
        let config = ExecutorProcessConfig {
            bind_host: if address.is_ipv6() {
                format!("[{}]", self.bind)
            } else {
                self.bind.to_string()
            },
            port: address.port(),
            grpc_port: address.port(),
            scheduler_host: self.scheduler.host.clone(),
            scheduler_port: self.scheduler.port,
            // On a batch system the scheduler may well start later.
            scheduler_connect_timeout_seconds: u16::MAX,
            vcores: 1,
            task_scheduling_policy: POLICY,
            memory_pool_size: Some(0),
            override_function_registry: Some(Arc::new(functions)),
            ..ExecutorProcessConfig::default()
        };
        log(format!("executor: listening on {address}, and asking {} for tasks", self.scheduler));
        runtime.spawn(async {
            let ended = start_executor_process(Arc::new(config)).await;
            stopped(ended.map_or_else(Into::into, |()| anyhow::anyhow!("its server has stopped")));
        });
        Ok(())
    }
}
