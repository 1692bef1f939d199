//! `flashorder status`.

mod diagnosis;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use flashorder_client::{Connection, Error, Pipeline};
use flashorder_text::printable;
use flashorder_types::{Committee, ReplicaId};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::output::{Outcome, Output};
use crate::{stop, summary};

const ANSWER_TIME: Duration = Duration::from_secs(3);
/// What a replica says in words is cut to this many characters.
const MAX_TEXT: usize = 300;

#[derive(clap::Args)]
#[command(after_help = "The exit status is 1 if the committee cannot commit.")]
pub(crate) struct Args {
    /// The file of the committee, or of an earlier one
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,
}

/// What a replica says of itself. It may be lying.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
struct Report {
    role: String,
    version: String,
    epoch: u32,
    height: u64,
    entries: u64,
    leader: Option<ReplicaId>,
    equivocators: Vec<ReplicaId>,
    approvals: Vec<Proposal>,
    problem: Option<String>,
    #[serde(skip_serializing)]
    clock_us: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
struct Proposal {
    next: String,
    replicas: Vec<ReplicaId>,
}

#[derive(Clone, Debug, Default, Serialize)]
struct Row {
    replica: ReplicaId,
    address: String,
    reachable: bool,
    #[serde(flatten)]
    report: Option<Report>,
    /// Its blocks behind the height that f + 1 replicas have reached.
    lag: Option<u64>,
    /// How far its clock is ahead of this machine's, to within half a round trip.
    clock_offset_ms: Option<f64>,
    /// Why it could not be reached.
    error: Option<String>,
}

fn clock_us() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as f64
}

async fn report_of(
    committee: &Committee,
    replica: ReplicaId,
) -> Result<(Report, Option<f64>), Error> {
    let mut connection = Connection::open(committee, replica).await?;
    let (asked, answer) = (clock_us(), connection.report().await);
    let middle = f64::midpoint(asked, clock_us());
    let report = match answer {
        Ok(json) => serde_json::from_str(&json)
            .map_err(|why| Error::Protocol { replica, problem: why.to_string() })?,
        // The first release has no report, and hangs up when it is asked for one.
        Err(_) => {
            let status = Connection::open(committee, replica).await?.status().await?;
            let (height, entries) = (status.executed.height.0, status.executed.entries);
            let (role, version) = ("member".into(), "older".into());
            let (leader, equivocators) = (status.leader, status.equivocators);
            Report { role, version, height, entries, leader, equivocators, ..Report::default() }
        }
    };
    let offset = report.clock_us.map(|theirs| (theirs as f64 - middle) / 1e3);
    Ok((report, offset))
}

async fn row_of(committee: &Committee, replica: ReplicaId) -> Row {
    let address = committee.members()[replica.index()].client_address.clone();
    let row = Row { replica, address, ..Row::default() };
    match timeout(ANSWER_TIME, report_of(committee, replica))
        .await
        .unwrap_or(Err(Error::Unanswered(replica)))
    {
        Ok((report, clock_offset_ms)) => {
            Row { reachable: true, report: Some(report), clock_offset_ms, ..row }
        }
        Err(why) => Row { error: Some(why.to_string()), ..row },
    }
}

/// The committee in office, as far as any replica proves, and a row for each of its members.
async fn survey(known: Committee) -> (Committee, Vec<Row>) {
    let rows_of = async |committee: &Committee| {
        join_all(committee.replicas().map(|it| row_of(committee, it))).await
    };
    let rows = rows_of(&known).await;
    let has_moved_on = rows.iter().flat_map(|row| &row.report).any(|it| it.epoch > known.epoch());
    let later = if has_moved_on { Pipeline::<()>::in_office(&known).await } else { None };
    match later {
        Some(later) => (later.clone(), rows_of(&later).await),
        None => (known, rows),
    }
}

fn text_of(untrusted: &str) -> String {
    printable(&untrusted.chars().take(MAX_TEXT).collect::<String>())
}

fn list(replicas: impl IntoIterator<Item = ReplicaId>) -> String {
    replicas.into_iter().map(|it| it.to_string()).collect::<Vec<_>>().join(", ")
}

fn table(rows: &[Row]) -> String {
    let headings = [
        "replica",
        "address",
        "reachable",
        "role",
        "version",
        "epoch",
        "height",
        "lag",
        "clock",
        "leader",
        "signed twice",
    ];
    let cells = |row: &Row| {
        let mut cells = vec![row.replica.to_string(), row.address.clone()];
        cells.push(if row.reachable { "yes" } else { "no" }.into());
        if let Some(it) = &row.report {
            let clock = row.clock_offset_ms.map_or("-".into(), |ms| format!("{ms:+.0} ms"));
            let leader = it.leader.map_or("-".into(), |leader| leader.to_string());
            let numbers =
                [it.epoch.into(), it.height, row.lag.unwrap_or(0)].map(|it| it.to_string());
            cells.extend([it.role.clone(), it.version.clone()].into_iter().chain(numbers));
            cells.extend([clock, leader, list(it.equivocators.iter().copied())]);
        }
        cells.iter().map(|cell| text_of(cell)).collect()
    };
    let lines: Vec<Vec<String>> =
        [headings.map(Into::into).into()].into_iter().chain(rows.iter().map(cells)).collect();
    let width = |column| {
        lines.iter().filter_map(|it| it.get(column)).map(|it: &String| it.chars().count()).max()
    };
    let padded = |(column, cell)| format!("{cell:<0$}  ", width(column).unwrap_or(0));
    lines
        .iter()
        .map(|line| {
            line.iter().enumerate().map(padded).collect::<String>().trim_end().to_owned() + "\n"
        })
        .collect()
}

pub(crate) fn run(args: &Args) -> Outcome {
    let known = flashorder_config::load_committee(&args.committee)?;
    let (committee, mut rows) = Runtime::new().map_err(stop::no_runtime)?.block_on(survey(known));
    let found = diagnosis::diagnose(&committee, &mut rows);

    let (epoch, digest) = (committee.epoch(), committee.digest());
    let mut text = format!(
        "Epoch {epoch}, committee {digest:.16}: {}\n\n",
        summary::committee(committee.rules())
    );
    text += &(table(&rows) + "\n");
    for Proposal { next, replicas } in &found.approvals {
        let (next, who) = (text_of(next), list(replicas.iter().copied()));
        text += &format!(
            "Next committee {next:.16} is approved by {who}; it takes {}.\n",
            committee.quorum()
        );
    }
    text.extend(found.causes.iter().map(|cause| format!("{cause}\n")));
    if found.causes.is_empty() {
        text += "No replica has a problem.\n";
    }
    let result = json!({
        "ok": !found.is_stuck, "epoch": epoch, "committee": digest.to_string(), "replicas": rows,
        "approvals": found.approvals, "causes": found.causes,
    });
    let cause = found.causes.first().filter(|_| found.is_stuck);
    Output::new(text, &result)?
        .unless(cause.map(|cause| format!("the committee cannot commit: {cause}")))
}
