//! After the load: do the replicas agree, and does the evidence bear out the order?

use std::time::Duration;

use flashorder_audit::AuditError;
use flashorder_replica::Plugins;
use flashorder_types::ReplicaId;
use tokio::time::{sleep, timeout};

use super::{Checked, Watcher, http};
use crate::Cluster;
use crate::cluster::accused;
use crate::figures::Fairness;

/// Long enough for what an overloaded cluster still holds to commit or expire.
const AGREEMENT_TIME: Duration = Duration::from_secs(20);
const AGREEMENT_TIME_IN_A_HURRY: Duration = Duration::from_secs(2);
const STATUS_TIME: Duration = Duration::from_secs(5);
pub(crate) const AUDIT_TIME: Duration = Duration::from_secs(3_600);

pub(super) async fn judge(
    cluster: &mut Cluster,
    honest: &[ReplicaId],
    confirmed: u64,
    hurry: bool,
    watcher: &Watcher<'_>,
    checked: &mut Checked,
) {
    let patient = tokio::select! {
        outcome = cluster.wait_agreement_of(honest, confirmed, AGREEMENT_TIME), if !hurry => Some(outcome),
        () = watcher.cancelled(), if !hurry => None,
        else => None,
    };
    let agreed = match patient {
        Some(outcome) => outcome,
        None => cluster.wait_agreement_of(honest, confirmed, AGREEMENT_TIME_IN_A_HURRY).await,
    };
    checked.agreed = Some(agreed.map_err(|error| error.to_string()));
    match timeout(STATUS_TIME, cluster.statuses_of(honest)).await {
        Ok(Ok(statuses)) => {
            checked.equivocators = accused(&statuses);
            checked.round_trips_us =
                statuses.into_iter().map(|it| (it.replica, it.round_trips_us)).collect();
        }
        _ => {
            checked.warnings.push("not every replica said whether it had seen equivocation".into())
        }
    }
}

/// Waits, for two checkpoint intervals at most, until `replicas` have certified all they executed.
pub(super) async fn certified(cluster: &mut Cluster, replicas: &[ReplicaId]) {
    let patience = 2 * cluster.committee().limits().checkpoint_interval;
    let wait = async {
        let Ok(first) = cluster.statuses_of(replicas).await else { return };
        let height = first.iter().map(|it| it.executed.height).min().unwrap_or_default();
        while cluster
            .statuses_of(replicas)
            .await
            .is_ok_and(|all| all.iter().any(|it| it.certified < height))
        {
            sleep(Duration::from_millis(50)).await;
        }
    };
    let _ = timeout(patience, wait).await;
}

/// Streams the witness's certified evidence through the checks that `flashorder verify` makes.
pub(super) async fn audit(
    cluster: &Cluster,
    witness: ReplicaId,
    plugins: &Plugins,
    checked: &mut Checked,
) {
    let url = format!("{}/v1/bundle", cluster.layout().nodes[witness.index()].http);
    let (committee, plugins) = (cluster.committee().clone(), plugins.clone());
    let (answer, answered) = tokio::sync::oneshot::channel();
    // Not on the runtime's blocking pool, which an interrupted run would have to wait for.
    std::thread::spawn(move || {
        let verified = http::get(&url, AUDIT_TIME).map(|mut bundle| {
            flashorder_audit::verify(&mut bundle, &committee, &plugins, &Default::default())
        });
        answer.send(verified).ok()
    });
    let unread = |cause: &dyn std::fmt::Display| {
        format!("fairness was not measured, because the evidence could not be read: {cause}")
    };
    match answered.await {
        Ok(Ok(Ok(report))) => checked.fairness = summary(&report.fairness),
        Ok(Ok(Err(error @ AuditError::Read(_)))) => checked.warnings.push(unread(&error)),
        Ok(Ok(Err(error))) => {
            checked.refuted =
                Some(format!("replica {witness}'s evidence does not verify: {error}"));
        }
        Ok(Err(error)) => checked.warnings.push(unread(&error)),
        Err(_) => {
            checked.refuted = Some(format!("replaying replica {witness}'s evidence panicked"))
        }
    }
}

fn summary(found: &flashorder_audit::Fairness) -> Option<Fairness> {
    let tally = &found.tally;
    (found.windows > 0).then(|| Fairness {
        windows: found.windows,
        transactions: found.transactions,
        rps: tally.rps.ratio().unwrap_or(1.0),
        rps_ceiling: tally.ceiling.ratio().unwrap_or(1.0),
        protected_pairs: tally.inverted_protected.total,
        inverted_protected: tally.inverted_protected.count,
        max_group: tally.max_group,
    })
}
