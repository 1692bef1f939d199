//! What a process runs with, whether it is a replica or a learner.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use flashorder_config::{NodeConfig, Roster};
use flashorder_replica::Identity;
use flashorder_types::{Committee, Digest, Member, SigningKey, Tuning};

/// How long a learner that keeps history waits for a source that has its next block, before it skips.
const HISTORY_PATIENCE: Duration = Duration::from_secs(60);

/// What a learner is started with.
#[derive(Clone, Debug)]
pub struct Learner {
    /// Any committee of the log.
    pub committee: Committee,
    /// The directory of its store.
    pub data_dir: PathBuf,
    /// Where it serves HTTP over TCP, and other learners over UDP. Port 0 is any that is free.
    pub listen: SocketAddr,
    /// The learners to follow, as `host:port`. With none, it follows the members.
    pub sources: Vec<String>,
    /// Whether it starts from the oldest history that its sources have, and deletes none.
    pub keep_history: bool,
    /// The web origins whose pages may use its HTTP API.
    pub origins: Vec<String>,
}

/// The key that every learner presents. It is no secret, because nothing that a learner says is trusted.
fn learner_key() -> SigningKey {
    SigningKey::from_bytes(&Digest::of("learner", &()).0)
}

pub(crate) struct Setup {
    pub(crate) identity: Identity,
    /// The key of its ports and its store.
    pub(crate) key: SigningKey,
    pub(crate) data_dir: PathBuf,
    /// Where it listens for other replicas, while it votes.
    pub(crate) listen: SocketAddr,
    pub(crate) client_listen: SocketAddr,
    pub(crate) http_listen: SocketAddr,
    pub(crate) origins: Vec<String>,
    pub(crate) roster: Option<Roster>,
    pub(crate) fsync: bool,
    pub(crate) tuning: Tuning,
}

impl From<&NodeConfig> for Setup {
    fn from(config: &NodeConfig) -> Self {
        Self {
            identity: Identity::from(&config.signer),
            key: config.signer.key().clone(),
            data_dir: config.data_dir.clone(),
            listen: config.listen,
            client_listen: config.client_listen,
            http_listen: config.http_listen,
            origins: config.http_allow_origins.clone(),
            roster: config.clients.clone(),
            fsync: config.fsync,
            tuning: config.tuning.clone(),
        }
    }
}

impl From<Learner> for Setup {
    fn from(learner: Learner) -> Self {
        let Learner { committee, data_dir, listen, sources, keep_history, origins } = learner;
        let (key, mut tuning) = (learner_key(), Tuning::default());
        if keep_history {
            (tuning.keep_history, tuning.catch_up_delay) = (true, HISTORY_PATIENCE);
        }
        let sources =
            sources.into_iter().map(|it| Member::new(key.verifying_key(), "", it)).collect();
        Self {
            identity: Identity { committee: Arc::new(committee), key: None, sources },
            key,
            data_dir,
            listen,
            client_listen: listen,
            http_listen: listen,
            origins,
            roster: None,
            fsync: true,
            tuning,
        }
    }
}
