//! Asking a cluster's replicas how they are.

use std::collections::BTreeSet;
use std::time::Duration;

use flashorder_client::Connection;
use flashorder_types::ReplicaId;
use flashorder_types::client::{Executed, Status};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::{Cluster, POLL};
use crate::Error;
use crate::agreement::{Comparison, compare};
use crate::process::Process;

const START_TIME: Duration = Duration::from_secs(30);
const START_TIME_PER_REPLICA: Duration = Duration::from_secs(1);

type Connections = Vec<Option<Connection>>;

impl Cluster {
    /// A new connection to one replica.
    pub async fn connect(&self, replica: ReplicaId) -> Result<Connection, Error> {
        Ok(Connection::open(&self.in_office, replica).await?)
    }

    /// One replica's state.
    pub async fn status(&self, replica: ReplicaId) -> Result<Status, Error> {
        Ok(self.connect(replica).await?.status().await?)
    }

    /// The state of every running replica, in order.
    pub async fn statuses(&mut self) -> Result<Vec<Status>, Error> {
        let running = self.running();
        self.statuses_of(&running).await
    }

    /// The state of these replicas, wherever they run, less any that have died here.
    pub(crate) async fn statuses_of(
        &mut self,
        replicas: &[ReplicaId],
    ) -> Result<Vec<Status>, Error> {
        self.survey(replicas, &mut Vec::new()).await
    }

    /// The replicas against which some running honest replica holds proof of equivocation.
    pub async fn equivocators(&mut self) -> Result<Vec<ReplicaId>, Error> {
        let honest = self.honest();
        Ok(accused(&self.statuses_of(&honest).await?))
    }

    /// Waits until every running replica answers and is connected to all the others that run. Fails
    /// as soon as one is found dead, or after 30 s and a second for each replica.
    pub async fn wait_ready(&mut self) -> Result<(), Error> {
        let others = self.running().len().saturating_sub(1);
        self.wait_linked(others).await
    }

    /// As [`wait_ready`](Self::wait_ready), for links to `wanted` peers.
    pub(crate) async fn wait_linked(&mut self, wanted: usize) -> Result<(), Error> {
        let patience = START_TIME + START_TIME_PER_REPLICA * self.committee.size() as u32;
        let (deadline, mut connections) = (Instant::now() + patience, Vec::new());
        let running = self.running();
        loop {
            self.check_alive()?;
            let survey = self.survey(&running, &mut connections).await;
            self.check_alive()?;
            let problem = match survey {
                Err(error) => error.to_string(),
                Ok(all) => match all.iter().find(|status| status.peers < wanted) {
                    Some(Status { replica, peers, .. }) => {
                        format!("replica {replica} reaches {peers} of {wanted} peers")
                    }
                    None => return Ok(()),
                },
            };
            if Instant::now() >= deadline {
                return Err(Error::NotReady(problem));
            }
            sleep(POLL).await;
        }
    }

    /// Waits, for about `patience`, until all running honest replicas have logs of one length, at
    /// least `entries`. Gives that log's summary if their log and state digests are equal.
    pub async fn wait_agreement(
        &mut self,
        entries: u64,
        patience: Duration,
    ) -> Result<Executed, Error> {
        let honest = self.honest();
        self.wait_agreement_of(&honest, entries, patience).await
    }

    /// As [`wait_agreement`](Self::wait_agreement), for these replicas, wherever they run.
    pub(crate) async fn wait_agreement_of(
        &mut self,
        replicas: &[ReplicaId],
        entries: u64,
        patience: Duration,
    ) -> Result<Executed, Error> {
        let (start, mut connections) = (Instant::now(), Vec::new());
        loop {
            let survey = self.survey(replicas, &mut connections).await;
            let problem = match survey.map(|all| compare(&all, entries)) {
                Ok(Comparison::Agreed(executed)) => return Ok(executed),
                Ok(Comparison::Diverged(why)) => return Err(Error::Disagreement(why)),
                Ok(Comparison::Uneven(why)) => why,
                Err(error) => error.to_string(),
            };
            if start.elapsed() >= patience {
                return Err(Error::Disagreement(problem));
            }
            sleep(POLL).await;
        }
    }

    fn check_alive(&mut self) -> Result<(), Error> {
        let death = self.processes.iter_mut().flatten().find_map(Process::death);
        death.map_or(Ok(()), |death| Err(Error::Died(death)))
    }

    fn has_ended(&mut self, replica: ReplicaId) -> bool {
        self.processes[replica.index()].as_mut().is_some_and(|process| process.pid().is_none())
    }

    /// Asks `replicas` at once, over `connections` where it can, and leaves there the ones that
    /// still work. Gives up early if a replica ends, since it will never answer.
    async fn survey(
        &mut self,
        replicas: &[ReplicaId],
        connections: &mut Connections,
    ) -> Result<Vec<Status>, Error> {
        connections.resize_with(self.committee.size(), || None);
        let (mut asked, mut questions) = (replicas.to_vec(), JoinSet::new());
        asked.retain(|&replica| !self.has_ended(replica));
        for &replica in &asked {
            let (known, committee) = (connections[replica.index()].take(), self.in_office.clone());
            questions.spawn(async move {
                let mut connection = match known {
                    Some(connection) => connection,
                    None => Connection::open(&committee, replica).await?,
                };
                Ok::<_, Error>((replica, connection.status().await?, connection))
            });
        }
        let mut statuses = Vec::new();
        while !questions.is_empty() {
            if let Ok(Some(answer)) = timeout(POLL, questions.join_next()).await {
                let (replica, status, connection) =
                    answer.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))?;
                connections[replica.index()] = Some(connection);
                statuses.push(status);
            } else if let Some(gone) = asked.iter().find(|&&replica| self.has_ended(replica)) {
                return Err(Error::NotReady(format!("replica {gone} ended while it was asked")));
            }
        }
        statuses.sort_by_key(|status| status.replica);
        Ok(statuses)
    }
}

/// The replicas against which any of these holds proof of equivocation.
pub(crate) fn accused(statuses: &[Status]) -> Vec<ReplicaId> {
    let found: BTreeSet<_> = statuses.iter().flat_map(|it| &it.equivocators).copied().collect();
    found.into_iter().collect()
}
