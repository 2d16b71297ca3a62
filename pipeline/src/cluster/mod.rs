//! Stages on Apache DataFusion Ballista.
//!
//! A stage becomes one query: `make_piece(order, number)` over a table with one partition for each
//! missing piece. Ballista deals the partitions out, notices dead executors and starts their tasks
//! again. Rows and weights never pass through it: executors read and write the artifacts themselves.
//!
//! The options exist in every build, so that one without the feature can say what is missing.

#[cfg(feature = "cluster")]
mod client;
#[cfg(feature = "cluster")]
mod executor;
#[cfg(feature = "cluster")]
mod query;
#[cfg(feature = "cluster")]
mod servers;

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;

use clap::Args;
use url::Url;

const PORT: u16 = 50050;

/// Where a scheduler listens.
#[derive(Clone, Debug)]
pub(crate) struct Address {
    host: String,
    port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let rest = ["df://", "http://"].iter().find_map(|scheme| text.strip_prefix(scheme));
        let url = Url::parse(&format!("df://{}", rest.unwrap_or(text))).ok();
        let address = url.filter(|url| matches!(url.path(), "" | "/")).and_then(|url| {
            let host = url.host_str().filter(|host| !host.is_empty())?;
            Some(Self { host: host.into(), port: url.port().unwrap_or(PORT) })
        });
        address.ok_or("must be df://HOST:PORT, as the scheduler prints it")
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "df://{}:{}", self.host, self.port)
    }
}

/// What `--cluster` and `--tasks` say.
#[derive(Clone, Debug)]
pub(crate) struct Cluster {
    pub scheduler: Address,
    pub tasks: Option<u64>,
}

#[derive(Debug, Args)]
pub(crate) struct Scheduler {
    /// The address to listen on. There is no authentication: anyone who can reach it can read and
    /// write the files of every executor
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port to listen on, or 0 for any that is free
    #[arg(long, default_value_t = PORT)]
    port: u16,
    /// The silence after which an executor counts as dead, and its task goes to another
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = crate::values::at_least(8))]
    executor_timeout: u64,
}

#[derive(Debug, Args)]
pub(crate) struct Executor {
    /// The scheduler to ask for tasks
    #[arg(long, value_name = "URL", default_value = "df://127.0.0.1:50050")]
    scheduler: Address,
    /// The address of Ballista's data port, which no stage needs to reach. It has no authentication
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// That port, or 0 for any that is free
    #[arg(long, default_value = "0")]
    port: u16,
}

#[cfg(not(feature = "cluster"))]
mod absent {
    use std::convert::Infallible;
    use std::path::Path;

    use anyhow::{Error, Result, anyhow};
    use tokensift_datasets::artifact::Pieces;

    use super::{Cluster, Executor, Scheduler};
    use crate::context::Context;

    fn refusal(what: impl std::fmt::Display) -> Error {
        anyhow!(
            "{what}: this tokensift was built without Ballista\nhelp: build it with --features cluster"
        )
    }

    impl Cluster {
        pub fn check(&self) -> Result<()> {
            Err(refusal(format!("--cluster {}", self.scheduler)))
        }

        pub fn complete(&self, _: &Pieces, _: &Path, _: &Context) -> Result<()> {
            self.check()
        }
    }

    impl Scheduler {
        pub fn serve(&self) -> Result<Infallible> {
            Err(refusal("scheduler"))
        }
    }

    impl Executor {
        pub fn serve(&self, _: &Context) -> Result<Infallible> {
            Err(refusal("executor"))
        }
    }
}
