//! What to run.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use flashorder_client::{Rate, load};
use flashorder_config::ConfigError;
use flashorder_faults::Behaviour;
use flashorder_replica::Plugins;
use flashorder_types::{CommitteeError, MAX_REPLICAS, ReplicaId, Rules, Tuning};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::script::Script;

/// A replica that breaks the protocol on purpose. It parses from text such as `4:silent`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Liar {
    /// Which replica.
    pub replica: ReplicaId,
    /// What it does.
    pub behaviour: Behaviour,
}

impl FromStr for Liar {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORM: &str = "give a replica's number and a behaviour, such as 4:silent";
        let (replica, name) = text.split_once(':').ok_or(FORM)?;
        let replica = ReplicaId(replica.trim().parse().map_err(|_| FORM)?);
        Ok(Self { replica, behaviour: name.trim().parse().map_err(|error| format!("{error}"))? })
    }
}

/// What to run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The `flashorder` executable.
    pub binary: PathBuf,
    /// The committee's size, engine, application and limits.
    pub rules: Rules,
    /// How long to send for. The default is 10 s.
    pub duration: Duration,
    /// How fast to send. The default is 20,000 tx/s for up to five replicas. Beyond that it falls
    /// with the square of their number, as the work per transaction grows, down to 100 tx/s.
    pub rate: Rate,
    /// How many honest replicas to kill a third of the way in, the leader first. One must remain.
    pub crash: usize,
    /// The replicas that lie. With any, the committee is written with `allow_byzantine = true`.
    pub byzantine: Vec<Liar>,
    /// Whether replicas wait for the disk before they send what they signed. The default is true.
    pub fsync: bool,
    /// Where to keep `report.json`, and under `cluster/` the configs, stores and logs. Without it
    /// they go to a temporary directory, which is removed.
    pub out: Option<PathBuf>,
    /// Decides the workload's operations.
    pub seed: u64,
    /// Every replica's timers and admission limits.
    pub tuning: Tuning,
    /// What `binary` offers. With it, one replica's evidence is replayed after the load, for
    /// [`Report::fairness`](crate::Report::fairness). The default is not to.
    pub audit: Option<Plugins>,
    pub(crate) script: Script,
}

impl Options {
    /// The defaults for a cluster of `binary` under `rules`.
    pub fn new(binary: PathBuf, rules: Rules) -> Self {
        let nodes = rules.params.nodes.clamp(5, MAX_REPLICAS) as u64;
        let hundreds = (200 * 25 / (nodes * nodes)).max(1);
        Self {
            binary,
            rules,
            duration: Duration::from_secs(10),
            rate: Rate::PerSecond(hundreds * 100),
            crash: 0,
            byzantine: Vec::new(),
            fsync: true,
            out: None,
            seed: 0,
            tuning: Tuning::default(),
            audit: None,
            script: Script::default(),
        }
    }

    pub(crate) fn load(&self) -> load::Options {
        let mut options = load::Options::new(self.rate, self.duration);
        options.drain = self.script.drain.unwrap_or(options.drain);
        options
    }

    /// The rules, opened to liars if there are to be any.
    pub(crate) fn committee_rules(&self) -> Rules {
        let mut rules = self.rules.clone();
        let lies_later = self.script.faults.iter().any(|fault| fault.behaviour.is_some());
        rules.testing |= lies_later || !self.byzantine.is_empty();
        rules
    }

    /// Refuses what it can before anything is created.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let nodes = self.rules.params.nodes;
        let feasible = match nodes {
            1..=MAX_REPLICAS => self.rules.params.check().map_err(CommitteeError::from),
            _ => Err(CommitteeError::Size(nodes)),
        };
        feasible.map_err(ConfigError::from)?;
        self.tuning.check().map_err(Error::Usage)?;
        self.tuning.links.iter().try_for_each(|rule| rule.check(nodes)).map_err(Error::Usage)?;
        if self.crash >= nodes {
            return Err(Error::Usage(format!(
                "cannot crash {} of {nodes} replicas; one must remain, and this committee \
                 tolerates the loss of {}",
                self.crash, self.rules.params.faults
            )));
        }
        self.check_liars()?;
        drop(self.script.workload.payloads(&self.rules, &Plugins::builtin().applications, 0)?);
        Ok(self.load().check(&self.rules.limits)?)
    }

    fn check_liars(&self) -> Result<(), Error> {
        let (nodes, liars) = (self.rules.params.nodes, self.byzantine.len());
        for (place, Liar { replica, .. }) in self.byzantine.iter().enumerate() {
            if replica.index() >= nodes {
                return Err(Error::Usage(format!(
                    "there is no replica {replica} to make Byzantine; they are numbered 0 to {}",
                    nodes - 1
                )));
            }
            if self.byzantine[..place].iter().any(|earlier| earlier.replica == *replica) {
                let problem = format!("replica {replica} is made Byzantine twice; name it once");
                return Err(Error::Usage(problem));
            }
        }
        if liars + self.crash >= nodes {
            return Err(Error::Usage(format!(
                "with {liars} Byzantine and {} killed, none of the {nodes} replicas is left to \
                 check; this committee tolerates {}",
                self.crash, self.rules.params.faults
            )));
        }
        Ok(())
    }
}
