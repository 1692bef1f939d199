//! Front-running an application's transactions, on a local committee with injected latency.

use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use flashorder_client::{Client, Fate, Link, Pipeline};
use flashorder_faults::race;
use flashorder_testbed::{Behaviour, Cluster, Liar, Options};
use flashorder_types::{Committee, Conditions, LinkRule, ReplicaId, Rules, Transaction};

const LEADER: ReplicaId = ReplicaId(0);
/// From a victim's reaching the leader to the attacker's sending.
const REACTION: Duration = Duration::from_millis(1);

/// The one-way delays of an [`Arena`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Network {
    /// Between any two replicas, and between the attacker and all but the leader, at whose side it is.
    pub delay: Duration,
    /// The most by which a datagram's delay differs from its link's.
    pub jitter: Duration,
    /// Between the victim and the leader.
    pub victim_to_leader: Duration,
    /// Between the victim and the other replicas.
    pub victim_to_others: Duration,
}

impl Network {
    /// One in which the victim is as far from every replica as they are from each other.
    pub fn even(delay: Duration, jitter: Duration) -> Self {
        Self { delay, jitter, victim_to_leader: delay, victim_to_others: delay }
    }

    fn conditions(&self, delay: Duration) -> Conditions {
        let mut conditions = Conditions::default();
        (conditions.delay, conditions.jitter) = (delay, self.jitter.min(delay));
        conditions
    }

    fn links(&self, committee: &Committee, to_leader: Duration, to_others: Duration) -> Vec<Link> {
        let delays =
            committee.replicas().map(|it| if it == LEADER { to_leader } else { to_others });
        delays.map(|delay| [self.conditions(delay); 2]).collect()
    }
}

/// Replica processes of this binary, of which an attacker owns f. One of those leads every view that it
/// can. They log the attacker's transactions early and the victim's late, and the leader leaves the
/// honest replicas' batches out for as long as the protocol lets it.
///
/// The binary must have a [`front_runner`](crate::Program::front_runner). Dropping this ends the processes.
pub struct Arena {
    cluster: Cluster,
    network: Network,
    victim: Client,
    attacker: Client,
}

impl Arena {
    /// Starts a committee with these rules. Its files are temporary.
    pub async fn launch(rules: Rules, network: Network) -> io::Result<Self> {
        let mut options = Options::new(std::env::current_exe()?, rules);
        (options.rules.testing, options.rules.fixed_leader) = (true, Some(LEADER));
        let liar =
            |replica| Liar { replica: ReplicaId(replica as u16), behaviour: Behaviour::Race };
        options.byzantine = (0..options.rules.params.faults).map(liar).collect();
        options.tuning.links =
            vec![LinkRule::new(Vec::new(), Vec::new(), network.conditions(network.delay))];
        let cluster = Cluster::launch(&options).await.map_err(io::Error::other)?;
        let connect = async |to_leader, to_others| {
            let links = network.links(cluster.committee(), to_leader, to_others);
            Pipeline::connect_with(cluster.committee(), &links)
                .await
                .map(Client::spawn)
                .map_err(io::Error::other)
        };
        let victim = connect(network.victim_to_leader, network.victim_to_others).await?;
        let attacker = connect(Duration::ZERO, network.delay).await?;
        Ok(Self { cluster, network, victim, attacker })
    }

    /// The committee.
    pub fn committee(&self) -> &Committee {
        self.cluster.committee()
    }

    /// The committee file, and the node file of an honest replica, as `export` and `explain` take them.
    pub fn files(&self) -> (&Path, &Path) {
        let layout = self.cluster.layout();
        (&layout.committee, &layout.nodes[layout.nodes.len() - 1].config)
    }

    /// The attacker's client.
    pub fn attacker(&self) -> &Client {
        &self.attacker
    }

    /// The victim sends `transaction` to every replica. As soon as it reaches the leader, the attacker
    /// sends `ahead`, which must be what the front-runner gives for it. Gives the two fates, in that order.
    pub async fn race(&self, transaction: Transaction, ahead: Vec<u8>) -> [Fate; 2] {
        let replicas = self.committee().size();
        let attack = race::ahead_of(&transaction, &move |_| Some(ahead.clone()), LEADER, replicas);
        let attack = async {
            tokio::time::sleep(self.network.victim_to_leader + REACTION).await;
            match attack {
                Some(attack) => self.attacker.submit(attack).await,
                None => Fate::Unknown,
            }
        };
        tokio::join!(self.victim.submit(transaction), attack).into()
    }
}

impl fmt::Debug for Arena {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arena").field("network", &self.network).finish_non_exhaustive()
    }
}
