//! What a node does for its stages, in virtual time: mailboxes, timers, one write queue, and links.

use std::collections::VecDeque;
use std::rc::Rc;

use flashorder_mempool::{depot, observer};
use flashorder_replica::wiring::{self, Event, Input, Route};
use flashorder_replica::{Replica, StageId, link_changed, serve};
use flashorder_types::machine::{Action, Effects, KEY_IN_USE, Packet, Recipient};
use flashorder_types::messages::{Lane, Message, Observations, PartKind};
use flashorder_types::{ReplicaId, TxId, Version, codec};
use rand::Rng;

use crate::Micros;
use crate::host::{Actor, Host};
use crate::network::Frame;
use crate::plan::Fault;
use crate::report::{Checked, ensure};
use crate::storage::Step;
use crate::world::{self, Local, World};

impl World {
    pub(crate) fn happen(&mut self, host: usize, what: Local) -> Checked {
        match what {
            Local::Start => self.start(host)?,
            _ if !self.hosts[host].is_up() => {}
            Local::Reload => {
                self.counts.reloads += 1;
                self.stop(host);
                self.start(host)?;
            }
            Local::Step(stage) => self.step(host, stage)?,
            Local::Alarm(stage) => {
                let actor = &mut self.hosts[host].actors[stage as usize];
                if actor.alarm == self.now {
                    actor.alarm = Micros::MAX;
                    self.attend(host, stage);
                }
            }
            Local::Committed => {
                let released = self.hosts[host].storage.end_commit();
                self.commit(host);
                self.perform(host, released)?;
            }
            Local::Frame(from, frame) => {
                match frame.receive(&self.committee, self.hosts[from].signer.id()) {
                    Ok(route) => self.deliver(host, route)?,
                    Err(why) => ensure!(
                        !self.hosts[from].is_honest(),
                        Health,
                        "replica {from} sent an invalid message: {why}"
                    ),
                }
            }
            Local::Submit(client, items) => self.deliver(host, wiring::submit(client, items))?,
            Local::Log(id) => {
                let mut observed = Observations::default();
                observed.push(id, self.clock(host));
                self.post(host, Input::Observer(observer::Input::Observed(observed)));
            }
        }
        Ok(())
    }

    /// Starts `host`'s process from its disk, unless it is running.
    pub(crate) fn start(&mut self, host: usize) -> Checked {
        if self.hosts[host].is_up() {
            return Ok(());
        }
        #[cfg(test)]
        self.planted.before_start(&mut self.hosts[host]);
        tracing::trace!(at_us = self.now, host, "starting");
        let now = self.clock(host);
        let it = &mut self.hosts[host];
        let replica =
            match Replica::recover(&it.signer, &it.tuning, &it.plugins, &it.storage.disk, now) {
                Ok(replica) => replica,
                Err(why) => return self.halt(host, &format!("it cannot start: {why}")),
            };
        let actor =
            |stage| Actor { stage, mailbox: VecDeque::new(), busy: false, alarm: Micros::MAX };
        it.actors = replica.stages.into_iter().map(actor).collect();
        // Neither a restart that is still scheduled nor anything sent meanwhile reaches this life.
        it.life += 1;
        it.links.fill(false);
        for effects in replica.first_steps {
            self.apply(host, effects, Vec::new())?;
        }
        for stage in StageId::ALL {
            let Some(actor) = self.hosts[host].actors.get_mut(stage as usize) else { break };
            let effects = actor.stage.wake(now);
            self.apply(host, effects, Vec::new())?;
            self.attend(host, stage);
        }
        self.report_links();
        self.tell_versions(host)
    }

    /// Tells `host` what its peers support, once they have been upgraded. They say so whenever a
    /// connection is made, so unlike other messages this one cannot be lost for good.
    pub(crate) fn tell_versions(&mut self, host: usize) -> Checked {
        let frame = Frame::new(codec::encode(&Message::Supports(Version::LATEST)));
        let upgraded = if self.now < self.plan.upgrade_at { 0 } else { self.committee.size() };
        (0..upgraded).try_for_each(|peer| self.happen(host, Local::Frame(peer, frame.clone())))
    }

    fn halt(&mut self, host: usize, why: &str) -> Checked {
        ensure!(!self.hosts[host].is_honest(), Health, "replica {host} halted: {why}");
        self.stop(host);
        Ok(())
    }

    /// Tells each process of the connections that have come or gone.
    pub(crate) fn report_links(&mut self) {
        for host in 0..self.hosts.len() {
            if !self.hosts[host].is_up() {
                continue;
            }
            let mut links = vec![false; self.committee.size()];
            for (other, peer) in self.hosts.iter().enumerate() {
                links[peer.machine.replica] |= peer.is_up() && self.network.joins(host, other);
            }
            links[self.hosts[host].machine.replica] = false;
            let before = std::mem::replace(&mut self.hosts[host].links, links.clone());
            for peer in
                self.committee.replicas().filter(|it| before[it.index()] != links[it.index()])
            {
                for route in link_changed(peer, links[peer.index()]) {
                    if let Route::Stage(input) = route {
                        self.post(host, input);
                    }
                }
            }
        }
    }

    fn post(&mut self, host: usize, input: Input) {
        let stage = input.stage();
        self.hosts[host].actors[stage as usize].mailbox.push_back(input);
        self.attend(host, stage);
    }

    /// Schedules a stage's next step if it has work, and otherwise its alarm.
    fn attend(&mut self, host: usize, stage: StageId) {
        let clock = self.clock(host);
        let it = &mut self.hosts[host];
        let Some(actor) = it.actors.get_mut(stage as usize).filter(|actor| !actor.busy) else {
            return;
        };
        let wait = match actor.mailbox.is_empty().then(|| actor.stage.deadline()) {
            None => 0,
            Some(Some(deadline)) => deadline.0.saturating_sub(clock.0),
            Some(None) => return,
        };
        let due = self.now.saturating_add(wait);
        if wait == 0 {
            actor.busy = true;
            let service = self.random.random_range(1..=it.machine.service[stage as usize]);
            self.schedule_at(host, due + service, Local::Step(stage));
        } else if due < actor.alarm {
            actor.alarm = due;
            self.schedule_at(host, due, Local::Alarm(stage));
        }
    }

    fn step(&mut self, host: usize, stage: StageId) -> Checked {
        let now = self.clock(host);
        let honest = self.hosts[host].is_honest();
        let Host { actors, unwritten, .. } = &mut self.hosts[host];
        let actor = &mut actors[stage as usize];
        // A timer that is due races with the mailbox.
        let wakes = actor.mailbox.is_empty()
            || actor.stage.deadline().is_some_and(|due| due <= now) && self.random.random();
        let mut sightings = Vec::new();
        let effects = match actor.mailbox.pop_front_if(|_| !wakes) {
            Some(input) => {
                // What the observer is told is the truth, from when the depot writes its segment.
                match &input {
                    Input::Observer(observer::Input::Observed(seen)) => {
                        unwritten.push_back(seen.ids().collect())
                    }
                    Input::Depot(depot::Input::Sealed(part))
                        if part.kind() == PartKind::Segment =>
                    {
                        let seen = unwritten.pop_front();
                        ensure!(
                            seen.is_some() || !honest,
                            Health,
                            "replica {host} sealed a segment of nothing that it saw"
                        );
                        sightings = seen.unwrap_or_default();
                    }
                    _ => {}
                }
                if honest {
                    self.checks.on_input(host, &input, self.now)?;
                }
                #[cfg(test)]
                actor.mailbox.extend(self.planted.on_input(host, &input));
                actor.stage.handle(input, now)
            }
            None => actor.stage.wake(now),
        };
        actor.busy = false;
        #[cfg(test)]
        let effects = self.planted.on_effects(stage, effects);

        let sends = |action: &Action<Route>| matches!(action, Action::Send(_));
        let promises = !effects.writes.is_empty()
            && effects.durable.iter().chain(&effects.immediate).any(sends);
        let it = &mut self.hosts[host];
        if let Some((_, victims)) = it.ambush.take_if(|(target, _)| promises && *target == stage) {
            let at = self.now + self.random.random_range(0..2 * it.machine.sync);
            if at < self.plan.heal_at {
                self.schedule(at, world::Event::Fault(Fault::Crash(victims)));
            }
        }
        self.apply(host, effects, sightings)?;
        self.attend(host, stage);
        Ok(())
    }

    fn apply(&mut self, host: usize, effects: Effects<Route>, sightings: Vec<TxId>) -> Checked {
        let Effects { writes, immediate, durable, halt } = effects;
        // A liar does not stop on seeing what else has been signed with its key.
        if let Some(why) = halt.filter(|why| self.hosts[host].is_honest() || why != KEY_IN_USE) {
            return self.halt(host, &why);
        }
        if !self.hosts[host].is_up() {
            return Ok(());
        }
        if self.hosts[host].is_honest() {
            writes.iter().try_for_each(|write| self.checks.on_write(host, write))?;
        }
        self.counts.writes += writes.len() as u64;
        if !writes.is_empty() || !durable.is_empty() {
            self.hosts[host].storage.queue(Step { writes, sightings }, durable);
            self.commit(host);
        }
        self.perform(host, immediate)
    }

    fn commit(&mut self, host: usize) {
        let it = &mut self.hosts[host];
        if it.storage.begin_commit() {
            let takes = self.random.random_range(it.machine.sync / 2..=it.machine.sync);
            self.schedule_at(host, self.now + takes, Local::Committed);
        }
    }

    fn perform(&mut self, host: usize, actions: Vec<Action<Route>>) -> Checked {
        actions.into_iter().try_for_each(|action| match action {
            Action::Send(packet) => self.send(host, packet),
            Action::Emit(route) => self.deliver(host, route),
        })
    }

    pub(crate) fn deliver(&mut self, host: usize, route: Route) -> Checked {
        let honest = self.hosts[host].is_honest();
        match route {
            Route::Stage(input) => self.post(host, input),
            Route::Driver(Event::Serve(peer, fetch)) => {
                match serve(&self.hosts[host].storage.disk, peer, fetch) {
                    Ok(packets) => packets.into_iter().try_for_each(|it| self.send(host, it))?,
                    Err(why) => ensure!(!honest, Health, "replica {host} cannot serve: {why}"),
                }
            }
            Route::Driver(Event::Reload) => self.schedule_at(host, self.now, Local::Reload),
            Route::Driver(Event::Receipts(_, receipts)) if honest => {
                let arrival = self.now + self.network.weather.usual_delay(&mut self.random);
                let enough = self.committee.faults() + 1;
                for receipt in receipts {
                    self.checks.clients.on_receipt(
                        host,
                        receipt,
                        (self.now, arrival),
                        enough,
                        &self.checks.log,
                    )?;
                }
            }
            Route::Driver(Event::Status(_, executed)) => {
                self.checks.statuses[host] = Some(executed)
            }
            Route::Driver(Event::TimedOut) => self.counts.timeouts += 1,
            Route::Driver(Event::Equivocation(accused)) if honest => ensure!(
                !self.hosts[accused.index()].is_honest(),
                OneSignature,
                "replica {host} holds evidence against honest replica {accused}"
            ),
            Route::Driver(_) => {}
        }
        Ok(())
    }

    fn send(&mut self, from: usize, Packet { to, lane, frame }: Packet) -> Checked {
        self.record(&frame);
        let (me, honest) = (self.hosts[from].signer.id(), self.hosts[from].is_honest());
        let frame = Frame::new(frame);
        if let Ok(message) = &frame.message {
            tracing::trace!(at_us = self.now, from, ?to, "{message:?}");
            self.checks.signatures.on_message(me, honest, message)?;
        }
        if self.now < self.plan.upgrade_at && matches!(frame.message, Ok(Message::Supports(_))) {
            return Ok(());
        }
        let is_for =
            |peer: ReplicaId| peer != me && (to == Recipient::Others || to == Recipient::One(peer));
        for host in 0..self.hosts.len() {
            let peer = self.hosts[host].signer.id();
            if !is_for(peer) || !self.hosts[host].is_up() {
                continue;
            }
            let Some(liar) = &mut self.hosts[from].erratic else {
                self.transmit((from, host), lane, 0, &frame);
                continue;
            };
            for (held, frame) in liar.tamper(peer, lane, &frame, &mut self.random) {
                self.transmit((from, host), lane, held, &frame);
            }
        }
        Ok(())
    }

    /// Sends a frame over a link. One that is `held` back does not hold up the rest of its lane.
    fn transmit(&mut self, link: (usize, usize), lane: Lane, held: Micros, frame: &Rc<Frame>) {
        self.counts.messages += 1;
        self.counts.bytes += frame.bytes.len() as u64;
        for at in
            self.network.arrivals(link, lane, self.now, &mut self.random).into_iter().flatten()
        {
            self.schedule_at(link.1, at + held, Local::Frame(link.0, frame.clone()));
        }
    }
}
