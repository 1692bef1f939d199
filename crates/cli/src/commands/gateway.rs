//! `flashorder gateway`, and the part of it that `up` shares.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;

use flashorder_client::Credential;
use flashorder_config::{ConfigError, Roster, is_origin, load_committee, load_token};
use flashorder_gateway::Gateway;
use flashorder_http::{Settings, Tls, room_for_connections};
use flashorder_types::Committee;
use serde_json::{Map, Value};
use tokio::runtime::Runtime;
use tracing::level_filters::LevelFilter;

use crate::identity::Identity;
use crate::output::{Failure, Outcome, Output, warn};
use crate::summary::row;
use crate::{Program, logging, stop};

/// For the sockets to the replicas, the runtime, and the pipes to the replicas of `up`.
const RESERVED_FILES: u64 = 160;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The committee file
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// Where to serve HTTP: HOST:PORT, or a port on 127.0.0.1. Port 0 is any that is free
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    listen: SocketAddr,

    #[command(flatten)]
    identity: Identity,

    #[command(flatten)]
    access: Access,
}

/// Who may use a gateway, and how.
#[derive(clap::Args)]
#[command(next_help_heading = "Callers")]
pub(super) struct Access {
    /// Let web pages of this origin use it, such as https://app.example.org, or * for all. Repeatable
    #[arg(long, value_name = "ORIGIN", value_parser = origin)]
    allow_origin: Vec<String>,

    /// Serve only callers with a bearer token, such as the one in this file. Repeatable
    #[arg(long, value_name = "FILE")]
    allow_token_file: Vec<PathBuf>,

    /// Serve HTTPS, with the chain of certificates in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,

    /// The PEM file with the certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.trim().trim_start_matches(':').parse::<u16>().ok();
    let local = port.map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let named = || text.trim().to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    local.or_else(named).ok_or("write HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080")
}

pub(super) fn origin(text: &str) -> Result<String, &'static str> {
    let form = "write * or an origin like https://app.example.org, in lower case and with no path or final slash";
    is_origin(text).then(|| text.into()).ok_or(form)
}

impl Access {
    pub(super) fn settings(&self) -> Result<Settings, Failure> {
        let mut roster = None::<Roster>;
        for path in &self.allow_token_file {
            roster.get_or_insert_default().add_token(&load_token(path).map_err(ConfigError::from)?);
        }
        let tls = self
            .tls_cert
            .as_ref()
            .zip(self.tls_key.as_ref())
            .map(|(chain, key)| Tls::load(chain, key));
        Ok(Settings {
            connections: room_for_connections(RESERVED_FILES).map_err(Failure::usage)?,
            origins: self.allow_origin.clone(),
            roster,
            tls: tls.transpose().map_err(Failure::usage)?,
        })
    }
}

/// A gateway that has its port, and is yet to reach its committee.
pub(super) struct Bound {
    pub(super) listener: TcpListener,
    pub(super) settings: Settings,
    pub(super) is_local: bool,
}

impl Bound {
    /// Gives what to tell the user, and the future that serves.
    pub(super) async fn connect(
        self,
        committee: &Committee,
        credential: Option<Credential>,
        program: &Program,
    ) -> Result<(Map<String, Value>, impl Future<Output = ()> + use<>), Failure> {
        let Self { listener, settings, is_local } = self;
        let scheme = if settings.tls.is_some() { "https" } else { "http" };
        let url = format!("{scheme}://{}", listener.local_addr().map_err(Failure::failed)?);
        let listener = listener
            .set_nonblocking(true)
            .and_then(|()| listener.try_into())
            .map_err(Failure::failed)?;

        // A gateway needs no more of the application than its inspector, and can do without that.
        let application = &committee.rules().application;
        let inspector =
            program.plugins.applications.host(application).ok().map(|it| it.inspector());
        let gateway = Gateway::connect(committee.clone(), credential.as_ref(), inspector).await?;
        let (mut described, mut own) = (Map::new(), axum::Router::new());
        if let Some((_, frontend)) =
            program.frontend.as_ref().filter(|(name, _)| *name == application.name)
        {
            own = frontend.routes(gateway.clone()).map_err(Failure::usage)?;
            described = frontend.describe(committee, &url, is_local);
        }
        described.insert("gateway".into(), url.into());
        Ok((described, flashorder_gateway::serve(listener, gateway, own, settings)))
    }
}

/// A line for each field, or for each item of a list.
pub(super) fn table(described: &Map<String, Value>) -> String {
    fn plain(value: &Value) -> String {
        match value {
            Value::String(text) => text.clone(),
            Value::Object(fields) => fields.values().map(plain).collect::<Vec<_>>().join(" "),
            other => other.to_string(),
        }
    }
    let rows = described.iter().flat_map(|(name, value)| {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        items.iter().map(|item| row(name, plain(item)))
    });
    rows.collect()
}

pub(crate) fn run(args: Args, json: bool, program: &Program) -> Outcome {
    let (committee, credential) = (load_committee(&args.committee)?, args.identity.credential()?);
    let settings = args.access.settings()?;
    if settings.roster.is_some() && settings.tls.is_none() && !args.listen.ip().is_loopback() {
        warn("without --tls-cert, anyone on the path can read the callers' tokens");
    }
    let listener = TcpListener::bind(args.listen).map_err(|cause| {
        Failure::failed(format!(
            "--listen: cannot listen on {}: {cause}; choose another address",
            args.listen
        ))
    })?;
    logging::start(LevelFilter::INFO)?;
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let serve = async {
        let bound = Bound { listener, settings, is_local: false };
        let (described, serving) = bound.connect(&committee, credential, program).await?;
        Output::new(table(&described), &described)?.announce(json);
        serving.await;
        Ok(Output::none())
    };
    runtime.block_on(async {
        tokio::select! {
            ended = serve => ended,
            () = signal => Ok(Output::none()),
        }
    })
}
