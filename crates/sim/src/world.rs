//! The whole simulated world, and the queue of events that moves it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use flashorder_replica::{Identity, Plugins, StageId};
use flashorder_types::client::Submission;
use flashorder_types::messages::Message;
use flashorder_types::{
    ClientId, Committee, Digest, MAX_REPLICAS, Member, ReplicaId, SigningKey, Timestamp, TxId,
};
use rand::Rng;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::checks::Checks;
use crate::host::Host;
use crate::network::{Frame, Network, Weather};
use crate::plan::{Change, Fault, Plan, Role};
use crate::report::{Checked, ensure};
use crate::scheme::Counting;
use crate::{Counts, Micros, Random, SECOND};

/// The Unix time at which every run begins.
pub(crate) const EPOCH: Micros = 1_800_000_000 * SECOND;

/// A run that takes more events than this for each pair of processes is going round in circles.
const EVENTS_PER_PAIR: u64 = 200_000;

pub(crate) static KEYS: LazyLock<Vec<SigningKey>> = LazyLock::new(|| {
    let key = |replica| SigningKey::from_bytes(&Digest::of("simulated key", &replica).0);
    (0..MAX_REPLICAS).map(key).collect()
});

/// Something that happens in one life of one process.
pub(crate) enum Local {
    Step(StageId),
    Alarm(StageId),
    Committed,
    /// From this process, in this place of its committee.
    Frame(usize, ReplicaId, Rc<Frame>),
    /// From a process in one of its lives, to the source that it knows by this index.
    Question((usize, u32, usize), Bytes),
    Answer(usize, Vec<Message>),
    Submit(ClientId, Vec<Submission>),
    /// A liar logs an id that it has not received.
    Log(TxId),
    Start,
    Reload,
}

pub(crate) enum Event {
    At {
        host: usize,
        life: u32,
        what: Local,
    },
    Fault(Fault),
    Burst,
    /// The operators approve the next committee.
    Approve,
    /// From now on, the replicas support the latest version.
    Upgrade,
}

/// Events by time, and then in the order scheduled.
#[derive(Default)]
struct Agenda {
    heap: BinaryHeap<Reverse<(Micros, u64, usize)>>,
    slots: Vec<Option<Event>>,
    free: Vec<usize>,
    scheduled: u64,
}

impl Agenda {
    fn push(&mut self, at: Micros, event: Event) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(event);
        self.scheduled += 1;
        self.heap.push(Reverse((at, self.scheduled, slot)));
    }

    fn pop_until(&mut self, end: Micros) -> Option<(Micros, Event)> {
        self.heap.peek().filter(|next| next.0.0 <= end)?;
        let Reverse((at, _, slot)) = self.heap.pop()?;
        self.free.push(slot);
        Some((at, self.slots[slot].take()?))
    }
}

pub(crate) struct World {
    pub(crate) plan: Plan,
    pub(crate) random: Random,
    pub(crate) now: Micros,
    /// The committee of each epoch.
    pub(crate) committees: Vec<Arc<Committee>>,
    /// The last of them.
    pub(crate) committee: Arc<Committee>,
    pub(crate) scheme: Arc<Counting>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) network: Network,
    pub(crate) checks: Checks,
    pub(crate) counts: Counts,
    pub(crate) trace: u64,
    /// The most delays that a transaction took in the timely phase.
    pub(crate) slowest: u64,
    agenda: Agenda,
    #[cfg(test)]
    pub(crate) planted: crate::planted::Planted,
}

impl World {
    pub(crate) fn new(plan: Plan, plugins: &Plugins) -> Self {
        let member = |key: usize| Member::new(KEYS[key].verifying_key(), "", "");
        let scheme = Arc::new(Counting::default());
        let first =
            Committee::new((0..plan.rules.params.nodes).map(member).collect(), plan.rules.clone());
        let first = Arc::new(first.expect("plans are feasible").with_scheme(scheme.clone()));
        let mut committees = vec![first.clone()];
        for Change { keys, rules, .. } in &plan.changes {
            let members = keys.iter().copied().map(member).collect();
            let next = committees[committees.len() - 1].successor(members, rules.clone());
            committees.push(Arc::new(next.expect("plans are feasible")));
        }
        let mut random = plan.random.clone();
        let hosts = plan.machines.iter().map(|machine| {
            let key = Some(KEYS[machine.replica].clone())
                .filter(|_| !matches!(machine.role, Role::Learner));
            let lists_it =
                |it: &&Arc<Committee>| it.position(KEYS[machine.replica].as_ref()).is_some();
            let committee = committees.iter().find(lists_it).unwrap_or(&first).clone();
            let identity = Identity { committee, key, sources: Vec::new() };
            let mut plugins = plugins.clone();
            if let Role::Byzantine(behaviour) = machine.role {
                behaviour.install(&mut plugins);
            }
            let mut host = Host::new(machine.clone(), identity, plan.tuning.clone(), plugins);
            if let Role::Erratic = machine.role {
                host.tuning.header_interval /= random.random_range(1..=4);
            }
            host
        });
        Self {
            hosts: hosts.collect(),
            random,
            now: 0,
            network: Network::new(plan.weather, plan.machines.len()),
            checks: Checks::new(plan.machines.len(), committees.len(), first),
            counts: Counts::default(),
            trace: 0,
            slowest: 0,
            agenda: Agenda::default(),
            #[cfg(test)]
            planted: Default::default(),
            committee: committees[committees.len() - 1].clone(),
            committees,
            scheme,
            plan,
        }
    }

    /// What `host`'s clock says.
    pub(crate) fn clock(&self, host: usize) -> Timestamp {
        Timestamp(EPOCH + self.now + self.hosts[host].machine.clock_ahead)
    }

    pub(crate) fn schedule(&mut self, at: Micros, event: Event) {
        self.agenda.push(at, event);
    }

    /// Schedules something that is cancelled if `host` crashes first.
    pub(crate) fn schedule_at(&mut self, host: usize, at: Micros, what: Local) {
        self.schedule(at, Event::At { host, life: self.hosts[host].life, what });
    }

    pub(crate) fn record(&mut self, bytes: &[u8]) {
        self.trace = xxh3_64_with_seed(bytes, self.trace);
    }

    pub(crate) fn run_until(&mut self, end: Micros) -> Checked {
        let budget = EVENTS_PER_PAIR * (self.hosts.len() as u64).pow(2);
        while let Some((at, event)) = self.agenda.pop_until(end) {
            self.now = at;
            self.counts.events += 1;
            ensure!(self.counts.events < budget, Progress, "still busy after {budget} events");
            match event {
                Event::At { host, life, what } if life == self.hosts[host].life => {
                    self.record([at, host as u64].map(u64::to_le_bytes).as_flattened());
                    self.happen(host, what)?;
                }
                Event::At { .. } => {}
                Event::Fault(fault) => self.inject(fault),
                Event::Burst => self.burst(),
                Event::Approve => self.approve(),
                Event::Upgrade => {
                    (0..self.hosts.len()).try_for_each(|it| self.tell_versions(it))?
                }
            }
        }
        self.now = end;
        Ok(())
    }

    pub(crate) fn inject(&mut self, fault: Fault) {
        match fault {
            Fault::Crash(victims) => {
                for (host, away) in victims {
                    if self.hosts[host].is_up() {
                        self.crash(host, away);
                    }
                }
            }
            Fault::Ambush(stage, victims) => {
                let first = victims[0].0;
                self.hosts[first].ambush = Some((stage, victims));
            }
            Fault::Wipe(host, away) => {
                self.crash(host, away);
                self.hosts[host].storage = Default::default();
                self.hosts[host].application.erase();
                self.hosts[host].tuning.rejoin = true;
                for (committee, signatures) in
                    self.committees.iter().zip(&mut self.checks.signatures)
                {
                    self.hosts[host]
                        .id_in(committee)
                        .into_iter()
                        .for_each(|id| signatures.on_wipe(id));
                }
            }
            Fault::Partition(sides, noticed) => {
                self.network.sides = sides;
                if noticed {
                    self.report_links();
                }
            }
        }
    }

    fn crash(&mut self, host: usize, away: Micros) {
        self.counts.crashes += 1;
        self.stop(host);
        self.schedule_at(host, self.now + away, Local::Start);
    }

    /// Kills a process. Any prefix of its unsynced writes may have reached the disk.
    pub(crate) fn stop(&mut self, host: usize) {
        let it = &mut self.hosts[host];
        let unsynced = it.storage.unsynced();
        let lost =
            if self.random.random() { unsynced } else { self.random.random_range(0..=unsynced) };
        self.counts.lost_writes += lost as u64;
        it.storage.crash(lost);
        it.actors.clear();
        it.membership = None;
        it.unwritten.clear();
        it.life += 1;
        // The operator deletes the application's state, so that it is built from the base.
        if it.life.is_multiple_of(3) {
            it.application.erase();
        }
        self.checks.forget_process(host);
        self.report_links();
    }

    /// Ends every fault but the lying.
    pub(crate) fn heal(&mut self) -> Checked {
        self.network.weather = Weather::steady(self.network.weather.delay);
        self.network.sides.fill(0);
        for host in 0..self.hosts.len() {
            self.hosts[host].ambush = None;
            let machine = &mut self.hosts[host].machine;
            machine.service = machine.service.map(|longest| longest.min(300));
            self.start(host)?;
        }
        self.report_links();
        Ok(())
    }
}
