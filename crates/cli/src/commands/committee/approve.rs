//! `flashorder committee approve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use flashorder_client::load::default_lifetime;
use flashorder_client::{Client, Connection, Error, Fate, Pipeline, expires_in};
use flashorder_config::{ConfigError, load_committee, load_key};
use flashorder_text::printable;
use flashorder_types::epoch::Approval;
use flashorder_types::{Committee, ReplicaId, Signer};
use futures_util::future::join_all;
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::output::{Failure, Outcome, Output, warn};
use crate::{Plugins, stop};

/// How long the next committee's members have to say whether they can run it.
const VETTING_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The file of the committee that is in office, or of an earlier one
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// The next committee's file, from `committee next`
    #[arg(long, value_name = "NEXT")]
    next: PathBuf,

    /// The key file of the member who approves
    #[arg(long, value_name = "KEYFILE")]
    key: PathBuf,
}

/// An approval is a transaction, so it must fit one.
pub(super) fn check_size(current: &Committee, next: &Committee) -> Result<(), Failure> {
    let (size, most) = (Approval::size(next), current.limits().max_payload_bytes);
    let problem = format!("an approval of it takes {size} bytes, and max_payload_bytes is {most}");
    if size > most {
        Err(Failure::usage(format!("the next committee is refused: {problem}")))
    } else {
        Ok(())
    }
}

pub(super) fn run(args: &Args, plugins: &Plugins) -> Outcome {
    let (known, next, key) = (
        load_committee(&args.committee)?,
        load_committee(&args.next)?,
        load_key(&args.key).map_err(ConfigError::from)?,
    );
    let refuse =
        |why: &dyn std::fmt::Display| Failure::usage(format!("{}: {why}", args.next.display()));
    let signer_in = |committee: &Committee| {
        committee.check_successor(&next).map_err(|why| refuse(&why))?;
        check_size(committee, &next)?;
        Signer::new(key.clone(), Arc::new(committee.clone())).ok_or_else(|| {
            let (key, epoch) = (args.key.display(), committee.epoch());
            Failure::usage(format!(
                "{key} is not the key of a member of the committee of epoch {epoch}"
            ))
        })
    };
    plugins.check(next.rules()).map_err(|why| refuse(&why))?;
    // With an older file, or the next one itself, only the running committee can tell.
    let is_later = next.epoch() > known.epoch() + 1 && next.first_digest() == known.first_digest();
    if !is_later && next.digest() != known.digest() {
        signer_in(&known)?;
    }

    Runtime::new().map_err(stop::no_runtime)?.block_on(async {
        let pipeline = Pipeline::connect(&known).await?;
        let (current, digest) = (pipeline.committee().clone(), next.digest().to_string());
        let in_effect = || {
            let text = format!("Committee {digest:.16} is in office already, in epoch {}.\n", next.epoch());
            Output::new(text, &json!({ "next": digest, "epoch": next.epoch(), "seq": null }))
        };
        if current.digest() == next.digest() {
            return in_effect();
        }
        let signer = signer_in(&current)?;
        vet(&next, &current).await.map_err(|why| refuse(&why))?;
        let expires_at = expires_in(default_lifetime(current.limits()));
        let fate = Client::spawn(pipeline).submit(Approval::transaction(&signer, &next, expires_at)).await;

        match (fate, Pipeline::<()>::in_office(&current).await) {
            (_, Some(other)) if other.epoch() == next.epoch() && other.digest() != next.digest() => {
                Err(Failure::failed(format!("committee {:.16} has taken office instead", other.digest())))
            }
            (Fate::Committed { seq, .. }, _) => {
                let (member, quorum) = (signer.id(), current.quorum());
                let text = format!(
                    "Replica {member} has approved committee {digest:.16}, at position {seq}. It takes {quorum} \
                     approvals; `flashorder status` shows who has approved.\n"
                );
                Output::new(text, &json!({ "next": digest, "epoch": next.epoch(), "seq": seq, "replica": member }))
            }
            (_, Some(_)) => in_effect(),
            (Fate::Rejected(why), None) => Err(Failure::failed(format!("the approval was refused: {why}"))),
            _ => Err(Failure::failed("the approval was not confirmed; see `flashorder status`, and try again")),
        }
    })
}

/// Asks each member of `next` whether it can run that. One that is away cannot say, which is its own loss.
async fn vet(next: &Committee, current: &Committee) -> Result<(), String> {
    let ask = async |replica: ReplicaId| {
        let asking =
            async { Ok::<_, Error>(Connection::open(next, replica).await?.vet(next).await) };
        timeout(VETTING_TIME, asking).await.ok()?.ok()
    };
    let mut away = Vec::new();
    for (replica, answer) in next.replicas().zip(join_all(next.replicas().map(ask)).await) {
        let why = match answer {
            Some(Ok(Ok(()))) => continue,
            Some(Ok(Err(why))) => printable(&why),
            // A release that cannot hand over hangs up on the question.
            Some(Err(Error::Network { cause, .. }))
                if cause.to_string().contains("bad request") =>
            {
                "its release cannot change committees".into()
            }
            _ => {
                away.push(replica.to_string());
                continue;
            }
        };
        return Err(format!(
            "its replica {replica} cannot run it: {why}; upgrade that replica, or leave it out"
        ));
    }
    if away.len() > next.faults() {
        warn(format_args!(
            "replicas {} of the next committee do not answer, so after the handover from epoch {} nothing \
             commits until they have started",
            away.join(", "),
            current.epoch()
        ));
    }
    Ok(())
}
