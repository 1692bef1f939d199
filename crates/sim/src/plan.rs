//! What a seed stands for: a committee, its settings, and a schedule of faults.
//!
//! Each kind of fault is switched on for only some seeds. Runs with few kinds reach states that a
//! run with all of them at once never would.

use std::collections::BTreeSet;
use std::time::Duration;

use flashorder_faults::Behaviour;
use flashorder_ordering::Params;
use flashorder_replica::{DEFAULT_ENGINE, StageId};
use flashorder_types::{Component, Rules, Tuning};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::network::Weather;
use crate::{MS, Micros, Options, Random, SECOND, any_scale};

pub(crate) const OTHER_ENGINES: [&str; 5] =
    ["flashorder", "flashorder-strict", "themis", "pompe", "none"];

/// How the clients send.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) bursts: u64,
    /// The transactions in a burst: exactly, or at most if `clumped`.
    pub(crate) burst_size: usize,
    /// Whether bursts come at random, often close together.
    pub(crate) clumped: bool,
    /// Whether some bursts reach only some replicas.
    pub(crate) partial: bool,
    /// Whether some bursts reach each replica in another order, and at another time.
    pub(crate) shuffled: bool,
    /// The share of the transactions that expire about as soon as they could commit.
    pub(crate) short_lived: f64,
    /// Whether old transactions are sent again, some of them many times.
    pub(crate) repeated: bool,
}

impl Traffic {
    pub(crate) fn steady() -> Self {
        Self { bursts: 100, burst_size: 10, ..Self::default() }
    }
}

/// A next committee.
#[derive(Clone, Debug)]
pub(crate) struct Change {
    /// When its approval begins, if the one before it is in office by then.
    pub(crate) at: Micros,
    /// The numbers of its members' keys.
    pub(crate) keys: Vec<usize>,
    pub(crate) rules: Rules,
}

/// What a process is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Role {
    Honest,
    /// Honest, but it loses its disk, and so counts as one of the f.
    Wiped,
    /// One of two correct processes that share a key.
    Twin,
    Byzantine(Behaviour),
    /// A liar whose every message is tampered with, or not, as the seed decides.
    Erratic,
    /// A liar that helps a front-runner.
    Colluder,
    /// An honest process that has no key.
    Learner,
}

impl Role {
    /// Whether it must pass the checks.
    pub(crate) fn is_honest(self) -> bool {
        matches!(self, Self::Honest | Self::Wiped | Self::Learner)
    }
}

/// One process. Those after the first n are second twins, learners, and members of later committees.
#[derive(Clone, Debug)]
pub(crate) struct Machine {
    /// The number of its key.
    pub(crate) replica: usize,
    pub(crate) role: Role,
    pub(crate) clock_ahead: Micros,
    /// The longest that each stage takes over an input.
    pub(crate) service: [Micros; StageId::ALL.len()],
    /// The longest that a sync takes.
    pub(crate) sync: Micros,
}

#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// Kills these processes, each for its own time.
    Crash(Vec<(usize, Micros)>),
    /// The same, but only when this stage of the first of them has next sent something, or has a
    /// message waiting for the disk. Those are the moments at which a crash can cost a promise.
    Ambush(StageId, Vec<(usize, Micros)>),
    /// Kills a process for this long, and erases its disk.
    Wipe(usize, Micros),
    /// Puts each process on a side. The flag says whether connections notice.
    Partition(Vec<u8>, bool),
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub(crate) seed: u64,
    pub(crate) random: Random,
    pub(crate) rules: Rules,
    pub(crate) tuning: Tuning,
    pub(crate) machines: Vec<Machine>,
    pub(crate) weather: Weather,
    pub(crate) traffic: Traffic,
    pub(crate) faults: Vec<(Micros, Fault)>,
    /// The replicas that lose their disks or stay away for long.
    pub(crate) returning: Vec<usize>,
    pub(crate) changes: Vec<Change>,
    /// How many more crashes may be aimed at the steps of a handover.
    pub(crate) handover_crashes: u32,
    /// Until then the replicas support only the first version.
    pub(crate) upgrade_at: Micros,
    pub(crate) heal_at: Micros,
    /// The hostile clients' bursts in the timely phase. Without any, there is no such phase.
    pub(crate) timely_bursts: u64,
    /// The longest pause between two of them.
    pub(crate) timely_gap: Micros,
    pub(crate) injected: BTreeSet<String>,
}

pub(crate) fn rules(nodes: usize, engine: &str) -> Rules {
    let params = Params::new(nodes, Params::max_faults(nodes, Params::new(nodes, 0).gamma));
    Rules::new(params, Component::named(engine), Component::named("log"))
}

impl Plan {
    pub(crate) fn new(seed: u64, options: &Options) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let usual = if options.calm || random.random_ratio(7, 8) { 5 } else { 9 };
        let nodes = options.nodes.unwrap_or(usual);
        let other = OTHER_ENGINES.choose(&mut random).copied();
        let other = other.filter(|_| !options.calm && random.random_ratio(1, 3));
        let engine = options.engines.choose(&mut random).map(String::as_str).or(other);
        let machine = |replica| Machine {
            replica,
            role: Role::Honest,
            clock_ahead: 0,
            service: [20; _],
            sync: MS,
        };
        let mut plan = Self {
            seed,
            random,
            rules: rules(nodes, engine.unwrap_or(DEFAULT_ENGINE)),
            tuning: Tuning::default(),
            machines: (0..nodes).map(machine).collect(),
            weather: Weather::steady(10 * MS),
            traffic: Traffic::steady(),
            faults: Vec::new(),
            returning: Vec::new(),
            changes: Vec::new(),
            handover_crashes: 0,
            upgrade_at: 0,
            heal_at: SECOND / 2,
            timely_bursts: 0,
            timely_gap: 0,
            injected: BTreeSet::new(),
        };
        if !options.calm {
            plan.choose_settings();
            let changes =
                if plan.with("handover", 4) { plan.random.random_range(1..=3) } else { 0 };
            plan.heal_at += changes as Micros * SECOND;
            plan.traffic.bursts += plan.traffic.bursts * changes as u64 / 2;
            plan.choose_roles();
            plan.choose_conditions();
            plan.choose_partitions();
            plan.choose_crashes();
            if plan.random.clone().random_ratio(1, 3) {
                plan.injected.insert("block-application".into());
                plan.rules.application = Component::named(crate::application::NAME);
            }
            plan.choose_changes(changes, options);
        }
        plan
    }

    /// Switches a kind of fault on for one seed in `odds`.
    pub(crate) fn with(&mut self, name: &str, odds: u32) -> bool {
        let chosen = self.random.random_ratio(1, odds);
        if chosen {
            self.injected.insert(name.into());
        }
        chosen
    }

    fn millis(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_millis(self.random.random_range(least..=most))
    }

    pub(crate) fn moment(&mut self) -> Micros {
        self.random.random_range(0..self.heal_at)
    }

    fn choose_settings(&mut self) {
        self.heal_at = self.random.random_range(SECOND..3 * SECOND);
        self.traffic.bursts = self.random.random_range(6..20);
        self.traffic.burst_size = self.random.random_range(2..32);
        self.traffic.clumped = true;
        self.timely_bursts = self.random.random_range(3..8);
        self.timely_gap = any_scale(2 * MS, SECOND, &mut self.random);

        self.tuning.header_interval = self.millis(10, 60);
        self.tuning.relay_delay = self.millis(1, 30);
        self.tuning.step_in_delay = self.millis(50, 200);
        self.tuning.fetch_delay = self.millis(40, 120);
        self.tuning.view_timeout = self.millis(100, 400);
        self.tuning.catch_up_delay = self.millis(200, 800);
        self.tuning.retain = self.millis(1_000, 2_000);
        self.rules.limits.checkpoint_interval = self.millis(100, 400);
        self.rules.limits.snapshot_interval = self.millis(1_000, 1_500);
        self.rules.limits.max_lifetime = self.millis(2_000, 4_000);
        self.rules.limits.max_clock_skew = self.millis(10, 300);
        if self.random.random_ratio(1, 4) {
            self.rules.limits.max_window = self.random.random_range(2..32);
        }
        if self.with("long-timers", 2) {
            // Whatever waits for one of these, in the timely phase, is beyond the bound.
            (self.tuning.header_interval, self.tuning.relay_delay) =
                (self.millis(1, 4), self.millis(1, 2));
            (self.tuning.step_in_delay, self.tuning.fetch_delay) =
                (self.millis(500, 700), self.millis(500, 700));
            self.tuning.view_timeout = self.millis(600, 900);
            // A snapshot must outlast the requests that fetch it.
            self.tuning.retain *= 5;
        } else if self.with("little-disk", 2) {
            self.tuning.retain_bytes = 1 << 10;
            self.rules.limits.snapshot_interval = self.millis(100, 400);
        }
        if self.with("long-lifetimes", 3) {
            self.rules.limits.max_lifetime = self.millis(30_000, 60_000);
        }
        if self.with("little-unready", 6) {
            self.rules.limits.max_unready = self.random.random_range(16..48);
        } else if self.with("upgrade", 5) {
            // The first version loses entries at that limit.
            self.upgrade_at = self.moment();
        }
        if self.with("overload", 8) {
            self.tuning.max_in_flight = self.random.random_range(8..64);
        }
        if self.with("little-memory", 5) {
            self.tuning.max_remembered = any_scale(32, 1_000, &mut self.random) as usize;
            // Memory fills with what is remembered. Several times as much arrives within one lifetime.
            (self.traffic.bursts, self.traffic.burst_size) = (4, self.tuning.max_remembered / 3);
            let lifetime = self.rules.limits.max_lifetime;
            self.timely_bursts = 2 * self.timely_bursts + lifetime.as_secs() / 3;
            self.timely_gap = (lifetime.as_micros() as Micros / 10).min(3 * SECOND);
        }
        if self.with("dense-traffic", 150) {
            // Enough rounds and blocks for a replica that falls behind to fill its windows.
            (self.traffic.bursts, self.traffic.burst_size) = (400, 2);
            self.tuning.header_interval = self.millis(2, 10);
        }
        // Steps take no longer under load here, so rounds need not.
        self.tuning.max_header_interval = self.tuning.header_interval;
        let params = &mut self.rules.params;
        if let Ok(gamma) = "0.8".parse()
            && Params::max_faults(params.nodes, gamma) > 0
            && self.random.random_ratio(1, 4)
        {
            (params.gamma, params.faults) = (gamma, Params::max_faults(params.nodes, gamma));
        }
    }

    fn choose_roles(&mut self) {
        let mut replicas: Vec<_> = (0..self.machines.len()).collect();
        replicas.shuffle(&mut self.random);
        if self.with("long-absence", 8) {
            // Longer than anything is remembered or retained.
            let away = self.random.random_range(10 * SECOND..14 * SECOND);
            let (leaves, absent) = (self.moment(), replicas[replicas.len() - 1]);
            self.returning.push(absent);
            self.heal_at = leaves + away + SECOND;
            self.faults.push((leaves, Fault::Crash(vec![(absent, away)])));
        }
        for &replica in &replicas[..self.rules.params.faults] {
            self.machines[replica].role = if self.with("twins", 7) {
                let twin = Machine { role: Role::Twin, ..self.machines[replica].clone() };
                self.machines.push(twin);
                Role::Twin
            } else if self.with("wipe", 8) {
                let (at, away) = (self.moment(), self.random.random_range(MS..SECOND));
                self.faults.push((at, Fault::Wipe(replica, away)));
                self.returning.push(replica);
                Role::Wiped
            } else if self.with("erratic-liar", 2) {
                Role::Erratic
            } else if self.random.random_bool(0.7) {
                // A race needs victims, which the simulated clients do not send.
                let mut choices = Behaviour::ALL.to_vec();
                choices.retain(|&behaviour| behaviour != Behaviour::Race);
                let behaviour = choices[self.random.random_range(0..choices.len())];
                self.injected.insert(format!("byzantine:{behaviour}"));
                self.rules.testing = true;
                Role::Byzantine(behaviour)
            } else {
                Role::Honest
            };
        }
    }

    fn choose_conditions(&mut self) {
        self.weather = Weather::steady(self.random.random_range(MS / 5..20 * MS));
        if self.with("delay", 3) {
            self.weather.stall = self.random.random_range(0.001..0.05);
        }
        if self.with("loss", 3) {
            self.weather.loss = self.random.random_range(0.0..0.55f64).powi(2);
        }
        if self.with("duplication", 4) {
            self.weather.duplication = self.random.random_range(0.01..0.2);
        }
        if self.with("reordering", 3) {
            self.weather.reordering = self.random.random_range(MS..60 * MS);
        }
        self.traffic.partial = self.with("partial-clients", 2);
        self.traffic.shuffled = self.with("shuffling-clients", 2);
        if self.with("short-lifetimes", 2) {
            self.traffic.short_lived = 1.0 - any_scale(4, 80, &mut self.random) as f64 / 100.0;
        }
        self.traffic.repeated = self.with("repeating-clients", 2);

        let skew = self.rules.limits.max_clock_skew.as_micros() as Micros;
        let skew = if self.with("clock-skew", 2) { skew } else { 0 };
        let sync = if self.with("slow-disks", 3) { 30 * MS } else { 2 * MS };
        for machine in &mut self.machines {
            machine.clock_ahead = self.random.random_range(0..=skew);
            machine.sync = self.random.random_range(100..sync);
            machine.service.fill_with(|| self.random.random_range(5..300));
        }
        if self.with("slow-stage", 3) {
            let machine = self.random.random_range(0..self.machines.len());
            let stage = self.random.random_range(0..StageId::ALL.len());
            let slowest = if StageId::ALL[stage].is_blocking() { 200 * MS } else { 15 * MS };
            self.machines[machine].service[stage] = self.random.random_range(MS..slowest);
        }
    }

    fn choose_partitions(&mut self) {
        let (nodes, machines) = (self.rules.params.nodes, self.machines.len());
        // Twins differ most when each has a part of the cluster to itself.
        if !self.with("partitions", if machines > nodes { 1 } else { 3 }) {
            return;
        }
        for _ in 0..self.random.random_range(1..6) {
            let cut_off = self.random.random_range(1..=nodes / 2);
            let mut sides: Vec<_> = (0..nodes).map(|place| u8::from(place < cut_off)).collect();
            sides.shuffle(&mut self.random);
            for twin in &self.machines[nodes..] {
                sides.push(1 - sides[twin.replica]);
            }
            let (at, noticed) = (self.moment(), self.random.random());
            let until = at + self.random.random_range(10 * MS..3 * SECOND / 2);
            self.faults.push((at, Fault::Partition(sides, noticed)));
            self.faults.push((until, Fault::Partition(vec![0; machines], true)));
        }
    }

    fn choose_crashes(&mut self) {
        let (faults, machines) = (self.rules.params.faults, self.machines.len());
        let many = self.random.random_range(faults + 1..machines);
        let kinds = [("crash-one", 3, 1), ("crash-many", 5, many), ("crash-all", 5, machines)];
        for (name, odds, victims) in kinds {
            if !self.with(name, odds) {
                continue;
            }
            for _ in 0..self.random.random_range(1..=if victims == 1 { 6 } else { 2 }) {
                let mut all: Vec<_> = (0..machines).collect();
                all.shuffle(&mut self.random);
                let longest = if self.random.random() { 10 * MS } else { 600 * MS };
                let away = |&victim| (victim, self.random.random_range(1..longest));
                let victims = all[..victims].iter().map(away).collect();
                let signers = [StageId::BatchStore, StageId::Primary, StageId::Consensus];
                let fault = match signers.get(self.random.random_range(0..4usize)) {
                    Some(&stage) => Fault::Ambush(stage, victims),
                    None => Fault::Crash(victims),
                };
                let at = self.moment();
                self.faults.push((at, fault));
            }
        }
    }
}
