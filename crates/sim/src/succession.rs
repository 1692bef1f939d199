//! Changes of committee: which a seed has, the operators who make them, and the followers' questions.

use std::sync::Arc;

use bytes::Bytes;
use flashorder_ordering::Params;
use flashorder_replica::{answer, decode_answer};
use flashorder_types::epoch::{Approval, Lineage};
use flashorder_types::messages::{Lane, Message};
use flashorder_types::storage::{Table, Write};
use flashorder_types::{ClientId, Committee, Component, Signer, codec};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use crate::phases::PATIENCE;
use crate::plan::{Change, Fault, Machine, OTHER_ENGINES, Plan, Role};
use crate::report::{Checked, ensure};
use crate::world::{EPOCH, Event, KEYS, Local, World};
use crate::{Check, MS, Micros, Options, SECOND};

/// How often the operators approve again, until the committee has changed.
const APPROVE_EVERY: Micros = 400 * MS;
const OPERATOR: ClientId = ClientId(100);

impl Plan {
    /// Adds an honest process, on a random side of each partition, and gives the number of its key.
    fn add_machine(&mut self, role: Role) -> usize {
        let (model, key) = (self.random.random_range(0..self.machines.len()), self.machines.len());
        self.machines.push(Machine { replica: key, role, ..self.machines[model].clone() });
        for (_, fault) in &mut self.faults {
            if let Fault::Partition(sides, _) = fault {
                sides.push(sides[model]);
            }
        }
        key
    }

    pub(crate) fn choose_changes(&mut self, count: usize, options: &Options) {
        if self.with("learner", 6) {
            self.add_machine(Role::Learner);
        }
        let (mut keys, mut rules) =
            (Vec::from_iter(0..self.rules.params.nodes), self.rules.clone());
        let mut times: Vec<_> = (0..count).map(|_| self.moment()).collect();
        times.sort_unstable();
        for at in times {
            keys.shuffle(&mut self.random);
            let (leave, join) = match self.random.random_range(0..8) {
                0 | 1 => (0, 0),
                2..=4 => (1, 1),
                5 => (self.random.random_range(2..=keys.len()), 0),
                _ if keys.len() < 9 => (0, self.random.random_range(1..=9 - keys.len())),
                _ => (self.random.random_range(1..=4), 0),
            };
            keys.truncate(keys.len() - leave);
            for _ in 0..join.max(crate::MIN_NODES.saturating_sub(keys.len())) {
                keys.push(self.add_machine(Role::Honest));
            }
            rules.params = Params::new(keys.len(), (keys.len() - 1) / 4);
            let is_faulty =
                |plan: &Self, key: usize| !matches!(plan.machines[key].role, Role::Honest);
            let faulty = (0..keys.len()).filter(|place| is_faulty(self, keys[*place]));
            for place in faulty.skip(rules.params.faults).collect::<Vec<_>>() {
                keys[place] = self.add_machine(Role::Honest);
            }
            if self.random.random_ratio(1, 3) {
                let usual = OTHER_ENGINES.choose(&mut self.random).copied();
                let engine = options.engines.choose(&mut self.random).map(String::as_str).or(usual);
                rules.engine = engine.map_or(rules.engine, Component::named);
                rules.limits.max_window = self.random.random_range(8..64);
            }
            self.changes.push(Change { at, keys: keys.clone(), rules: rules.clone() });
        }
        if count > 0 && self.with("crash-at-handover", 2) {
            self.handover_crashes = self.random.random_range(1..8);
        }
    }
}

impl World {
    /// Has the members approve the next committee, again and again until it is in office.
    pub(crate) fn approve(&mut self) {
        let epoch = self.checks.lineage.newest().epoch() as usize;
        let Some(change) = self.plan.changes.get(epoch) else { return };
        if self.now < change.at {
            return self.schedule(change.at, Event::Approve);
        }
        let (current, next) = (self.committees[epoch].clone(), self.committees[epoch + 1].clone());
        let mut rules = next.rules().clone();
        rules.limits.max_window += 1;
        let rival = current.successor(next.members().to_vec(), rules).expect("it is feasible too");
        let expires_at = (EPOCH + self.now) / MS + current.limits().max_lifetime.as_millis() as u64;
        let signers = KEYS.iter().filter_map(|key| Signer::new(key.clone(), current.clone()));
        for signer in signers.take(current.size()).collect::<Vec<_>>() {
            // Too few ever approve the rival for it to take office.
            let wavers =
                signer.id().index() < current.quorum() - 1 && self.random.random_ratio(1, 10);
            let approved: &Committee = if wavers { &rival } else { &next };
            let approval = self
                .checks
                .clients
                .add(Approval::transaction(&signer, approved, expires_at), self.now);
            for host in 0..self.hosts.len() {
                let at = self.now + self.network.weather.usual_delay(&mut self.random);
                self.schedule_at(host, at, Local::Submit(OPERATOR, vec![approval.clone()]));
            }
        }
        self.schedule(self.now + APPROVE_EVERY, Event::Approve);
    }

    /// Brings `host`'s store to where its stages can start, as a node does. Says whether it could.
    pub(crate) fn prepare(&mut self, host: usize) -> Checked<bool> {
        let (now, it) = (self.clock(host), &mut self.hosts[host]);
        let failed =
            |why: &dyn std::fmt::Display| Check::Health.failed(format!("replica {host}: {why}"));
        let suffices = |lineage: &Lineage| {
            lineage.leads_to(&it.identity.committee) && it.identity.may_start_from(lineage)
        };
        let stored = Lineage::load(&it.storage.disk, &it.identity.committee);
        if !stored.map_err(|why| failed(&why))?.as_ref().is_some_and(suffices) {
            // A node asks the running ones for this.
            if !suffices(&self.checks.lineage) {
                return Ok(false);
            }
            it.storage.commit_now(self.checks.lineage.writes());
        }
        let writes = it.identity.prepare(&it.storage.disk, now).map_err(|why| failed(&why))?;
        if it.is_honest() {
            writes.iter().try_for_each(|write| self.checks.on_write(host, write))?;
        }
        if matches!(it.machine.role, Role::Honest) {
            self.checks.on_carry(host, &writes, &it.storage, now)?;
        }
        it.storage.commit_now(writes);
        Ok(true)
    }

    /// Kills `host` soon, and perhaps all the others, if `writes` are a step of a handover.
    pub(crate) fn aim_crash(&mut self, host: usize, writes: &[Write]) {
        let is_step = |write: &Write| match write {
            Write::Put(key, _) if [Table::Epochs, Table::Entered].contains(&key.table) => true,
            Write::Put(key, record) if key.table == Table::Checkpoints => {
                matches!(codec::decode(record), Ok(Message::Checkpoint(it)) if it.checkpoint.successor.is_some())
            }
            Write::Put(key, _) => key.epoch > 0 && key.table == Table::Batches && key.index == 0,
            _ => false,
        };
        if self.plan.handover_crashes > 0
            && writes.iter().any(is_step)
            && self.random.random_ratio(1, 3)
        {
            self.plan.handover_crashes -= 1;
            let victims =
                if self.random.random_ratio(1, 5) { 0..self.hosts.len() } else { host..host + 1 };
            let victims = victims.map(|it| (it, self.random.random_range(1..600 * MS))).collect();
            let at = self.now + self.random.random_range(0..4 * self.hosts[host].machine.sync);
            self.schedule(at, Event::Fault(Fault::Crash(victims)));
        }
    }

    /// Every planned committee must take office, and each honest member of the last must come to vote.
    pub(crate) fn require_succession(&mut self) -> Checked {
        let (deadline, last) = (self.now + 2 * PATIENCE, self.plan.changes.len() as u32);
        if last == 0 {
            return Ok(());
        }
        loop {
            let votes = |host: &usize| {
                self.hosts[*host].voter().is_some_and(|it| it.committee().epoch() == last)
            };
            let late: Vec<_> = self.honest().into_iter().filter(|host| !votes(host)).collect();
            if late.is_empty() {
                break;
            }
            let epoch = self.checks.lineage.newest().epoch();
            ensure!(
                self.now < deadline,
                Progress,
                "replicas {late:?} are not voting in epoch {last}, and {epoch} has begun"
            );
            (0..self.hosts.len()).for_each(|host| self.redirect_if_stranded(host));
            // Approvals count only from the third version on. A host in its roll call has ignored these.
            (0..self.hosts.len()).try_for_each(|host| self.tell_versions(host))?;
            self.run_until(self.now + SECOND / 2)?;
        }
        self.plan.handover_crashes = 0;
        self.run_until(self.now + SECOND)?;
        (0..self.hosts.len()).for_each(|host| self.redirect_if_stranded(host));
        self.heal()?;
        for host in 0..self.hosts.len() {
            if !self.hosts[host].is_in(&self.committee) && self.hosts[host].identity.key.is_some() {
                self.retire(host);
            }
        }
        Ok(())
    }

    /// If every honest replica that `host` knows of has left for good, its operator must give it the
    /// newest committee file.
    pub(crate) fn redirect_if_stranded(&mut self, host: usize) {
        let (it, newest) = (&self.hosts[host], self.checks.lineage.newest().clone());
        let Some(known) =
            it.membership.as_ref().filter(|it| it.lineage.newest().epoch() < newest.epoch())
        else {
            return;
        };
        let is_there = |key| {
            let mut others =
                self.hosts.iter().filter(|other| matches!(other.machine.role, Role::Honest));
            others.any(|other| other.has_key(key) && other.is_in(&newest))
        };
        let is_wanted = it.identity.key.is_none() || it.is_in(&newest);
        if is_wanted
            && it.identity.committee.epoch() < newest.epoch()
            && !known.sources.iter().any(|it| is_there(&it.key))
        {
            self.hosts[host].identity.committee = Arc::clone(&newest);
            self.schedule_at(host, self.now, Local::Reload);
        }
    }

    pub(crate) fn retire(&mut self, host: usize) {
        self.hosts[host].is_retired = true;
        self.stop(host);
    }

    /// Sends `host`'s question to one of its sources.
    pub(crate) fn ask(&mut self, host: usize, source: usize, question: &Bytes) {
        let Some(key) = self.hosts[host].membership.as_ref().map(|it| it.sources[source].key)
        else {
            return;
        };
        let asker = (host, self.hosts[host].life, source);
        let hosts: Vec<_> =
            (0..self.hosts.len()).filter(|it| self.hosts[*it].has_key(&key)).collect();
        let Some(&to) = hosts.choose(&mut self.random) else { return };
        if let [Some(at), _] =
            self.network.arrivals((host, to), Lane::Sync, self.now, &mut self.random)
        {
            self.schedule_at(to, at, Local::Question(asker, question.clone()));
        }
    }

    /// Has `host` answer. A liar's answer may lack messages, have them out of order, or not come.
    pub(crate) fn answer(
        &mut self,
        host: usize,
        (asker, life, source): (usize, u32, usize),
        question: &Bytes,
    ) -> Checked {
        let it = &self.hosts[host];
        let Some((membership, question)) = it.membership.as_ref().zip(codec::decode(question).ok())
        else {
            return Ok(());
        };
        let messages =
            answer(&it.storage.disk, membership, &question).map_err(|why| why.to_string());
        let mut messages = match messages
            .and_then(|bytes| decode_answer(&bytes).map_err(|why| why.to_string()))
        {
            Ok(messages) => messages,
            Err(_) if !it.is_honest() => return Ok(()),
            Err(why) => {
                return Err(Check::Health.failed(format!("replica {host} cannot answer: {why}")));
            }
        };
        if !it.is_honest() {
            match self.random.random_range(0..4) {
                0 => return Ok(()),
                1 => messages.retain(|_| self.random.random_ratio(7, 8)),
                2 => messages.shuffle(&mut self.random),
                _ => {}
            }
            for message in &mut messages {
                match message {
                    Message::Carry(carry) => Arc::make_mut(carry).transactions.reverse(),
                    Message::Part(part) if self.random.random_ratio(1, 16) => {
                        Arc::make_mut(part).previous.0[0] ^= 1
                    }
                    _ => {}
                }
            }
        }
        if let [Some(at), _] =
            self.network.arrivals((host, asker), Lane::Sync, self.now, &mut self.random)
        {
            self.schedule(
                at,
                Event::At { host: asker, life, what: Local::Answer(source, messages) },
            );
        }
        Ok(())
    }
}
