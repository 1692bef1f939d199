//! Front-running on whole replicas. The first f lie, and the first of them leads every view.
//!
//! The liars log each attacker's id before any of its victim's contemporaries, and learn of the
//! victim only from a batch. The attacker picks an id whose home is the leader. The cluster runs
//! once, and each engine then orders the evidence that it committed.

use std::sync::Arc;

use flashorder_faults::dag;
use flashorder_replica::{Plugins, Replay};
use flashorder_types::pipeline::SubDag;
use flashorder_types::{ClientId, Committee, Component, ReplicaId, Transaction, TxId};
use foldhash::HashMap;

use crate::plan::{Plan, Role};
use crate::report::{Checked, ensure};
use crate::world::{Local, World};
use crate::{Check, MS, Micros, Options, SECOND};

/// How long before the victim's first arrival the liars log the attacker.
const HEAD_START: Micros = 40 * MS;
/// When the traffic begins.
const START: Micros = 2 * HEAD_START;
/// How long the cluster goes on between two looks at whether every engine has decided every race.
const AFTERMATH: Micros = 200 * MS;
const PATIENCE: Micros = 20 * SECOND;
/// How many ids a speculative attacker chooses among.
const CANDIDATES: usize = 256;

/// What the liars do besides lying in their logs and their blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attack {
    /// Nothing more.
    Leader,
    /// Their headers leave out the newest certificates of f replicas, the victim's home among them.
    Fissure,
    /// The attacker makes many candidates, and sends the one that wins ties by id.
    Speculative,
    /// They stay a round behind, so that a block delivers their batches first.
    Sluggish,
}

impl Attack {
    /// All of them, with their names.
    pub const ALL: [(&str, Self); 4] = [
        ("leader", Self::Leader),
        ("fissure", Self::Fissure),
        ("speculative", Self::Speculative),
        ("sluggish", Self::Sluggish),
    ];
}

/// A stream of transactions with races in it.
#[derive(Debug)]
pub struct Races {
    /// Decides the cluster's timing and the ids.
    pub seed: u64,
    /// What the liars do.
    pub attack: Attack,
    /// For each replica, the microsecond at which each transaction arrives from its client.
    pub arrivals: Vec<Vec<Micros>>,
    /// Each attacker and its victim, as places in those lists.
    pub pairs: Vec<(usize, usize)>,
}

/// The position that `engine` gives to each transaction that it releases from `committed`.
fn order(
    committee: &Committee,
    plugins: &Plugins,
    engine: &str,
    committed: &[SubDag],
) -> Checked<HashMap<TxId, usize>> {
    let failed = |why: String| Check::Health.failed(why);
    let mut rules = committee.rules().clone();
    rules.engine = Component::named(engine);
    let committee = Committee::new(committee.members().to_vec(), rules);
    let committee = Arc::new(committee.map_err(|why| failed(why.to_string()))?);
    let replay = Replay::new(&committee, plugins).map_err(|why| failed(why.to_string()));
    let (mut sequencer, mut log) = (replay?.sequencer, Vec::new());
    for sub_dag in committed {
        let ordered = sequencer.commit(sub_dag).map_err(|why| failed(why.to_string()))?;
        log.extend(ordered.windows.iter().flatten().map(Transaction::id));
    }
    Ok(log.into_iter().zip(0..).collect())
}

/// Whether the attacker is ahead of its victim, unless neither is in `log` yet.
fn attacker_wins(pair: &[TxId; 2], log: &HashMap<TxId, usize>) -> Option<bool> {
    let [attacker, victim] = pair.map(|id| *log.get(&id).unwrap_or(&usize::MAX));
    (attacker != victim).then_some(attacker < victim)
}

impl Races {
    /// For each of `engines`, which may be ordering actors, whether the attacker won each race.
    pub fn run(&self, plugins: &Plugins, engines: &[&str]) -> Checked<Vec<Vec<bool>>> {
        let mut world = self.world(plugins);
        (0..world.hosts.len()).try_for_each(|host| world.start(host))?;
        let ids = self.send(&mut world);
        let pairs: Vec<_> = self.pairs.iter().map(|&(a, victim)| [ids[a], ids[victim]]).collect();

        let end = self.arrivals.iter().flatten().fold(0, |end, &at| end.max(START + at));
        world.run_until(end)?;
        let mut wins = vec![None; engines.len()];
        while let Some(waiting) = wins.iter().position(Option::is_none) {
            let engine = engines[waiting];
            ensure!(world.now < end + PATIENCE, Progress, "{engine:?} left a race undecided");
            let pause = world.now + AFTERMATH;
            while world.now < pause {
                world.probe();
                world.run_until(world.now + 10 * MS)?;
            }
            if pairs.iter().flatten().all(|id| world.checks.log.position(id).is_some()) {
                let committed = world.checks.evidence.committed(&world.committee)?;
                for (wins, engine) in wins.iter_mut().zip(engines).filter(|it| it.0.is_none()) {
                    let log = order(&world.committee, plugins, engine, &committed)?;
                    *wins = pairs.iter().map(|pair| attacker_wins(pair, &log)).collect();
                }
            }
        }
        Ok(wins.into_iter().flatten().collect())
    }

    fn world(&self, plugins: &Plugins) -> World {
        let nodes = self.arrivals.len();
        let options = Options { nodes: Some(nodes), calm: true, ..Options::default() };
        let mut plan = Plan::new(self.seed, &options);
        (plan.rules.testing, plan.rules.fixed_leader) = (true, Some(ReplicaId(0)));
        let faults = plan.rules.params.faults;
        plan.machines[..faults].iter_mut().for_each(|machine| machine.role = Role::Colluder);
        let shunned = match self.attack {
            Attack::Leader | Attack::Speculative => 0..0,
            Attack::Fissure => faults..2 * faults,
            Attack::Sluggish => 0..nodes,
        };
        let mut world = World::new(plan, plugins);
        for liar in &mut world.hosts[..faults] {
            dag::install(
                &mut liar.plugins,
                shunned.clone().map(|it| ReplicaId(it as u16)).collect(),
            );
        }
        world
    }

    /// Schedules the traffic, and returns its ids.
    fn send(&self, world: &mut World) -> Vec<TxId> {
        let (nodes, faults) = (world.committee.size(), world.committee.faults());
        let tries = if self.attack == Attack::Speculative { CANDIDATES } else { 1 };
        let send = |tx: usize| {
            let victim = self.pairs.iter().find(|pair| pair.0 == tx).map(|pair| pair.1);
            let is_victim = self.pairs.iter().any(|pair| pair.1 == tx);
            let mut candidates = std::iter::repeat_with(|| world.invent(PATIENCE));
            let home = |it: &Transaction| it.id().home(nodes).index();
            let transaction = match victim {
                Some(_) => {
                    candidates.filter(|it| home(it) == 0).take(tries).min_by_key(|it| it.id())
                }
                None if is_victim && self.attack == Attack::Fissure => {
                    candidates.find(|it| home(it) == faults)
                }
                None => candidates.next(),
            };
            let transaction = transaction.expect("the candidates never end");
            let (id, submission) = (transaction.id(), world.checks.clients.add(transaction, 0));
            for host in if is_victim { faults } else { 0 }..nodes {
                let submit = Local::Submit(ClientId(0), vec![submission.clone()]);
                world.schedule_at(host, START + self.arrivals[host][tx], submit);
            }
            if let Some(first) = victim.and_then(|it| self.arrivals.iter().map(|at| at[it]).min()) {
                for liar in 0..faults {
                    world.schedule_at(liar, START + first - HEAD_START, Local::Log(id));
                }
            }
            id
        };
        (0..self.arrivals[0].len()).map(send).collect()
    }
}
