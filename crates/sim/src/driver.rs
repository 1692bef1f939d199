//! What a node does for its stages, in virtual time: mailboxes, timers, one write queue, and links.

use std::collections::VecDeque;
use std::rc::Rc;

use flashorder_mempool::{batch_store, observer};
use flashorder_replica::wiring::{self, Event, Input, Route};
use flashorder_replica::{Replica, StageId, link_changed, serve};
use flashorder_types::machine::{Action, Effects, KEY_IN_USE, Packet, Recipient};
use flashorder_types::messages::{Lane, Message, Observations, PartKind};
use flashorder_types::storage::EpochView;
use flashorder_types::{ReplicaId, TxId, Version, codec};
use rand::Rng;

use crate::erratic::Erratic;
use crate::host::{Actor, Host};
use crate::network::Frame;
use crate::plan::{Fault, Role};
use crate::report::{Checked, ensure};
use crate::storage::Step;
use crate::world::{self, Local, World};
use crate::{Micros, SECOND};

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
            Local::Question(asker, question) => self.answer(host, asker, &question)?,
            Local::Answer(source, messages) => {
                let routes = self.hosts[host]
                    .membership
                    .as_ref()
                    .map(|it| it.route_answer(source, messages));
                routes.into_iter().flatten().try_for_each(|route| self.deliver(host, route))?;
            }
            Local::Frame(from, id, frame) => {
                let Some(signer) = self.hosts[host].voter() else { return Ok(()) };
                match frame.receive(signer.committee(), id) {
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
        if self.hosts[host].is_up() || self.hosts[host].is_retired {
            return Ok(());
        }
        if !self.prepare(host)? {
            let again = self.now + self.random.random_range(0..SECOND);
            self.schedule_at(host, again, Local::Start);
            return Ok(());
        }
        #[cfg(test)]
        self.planted.before_start(&mut self.hosts[host]);
        tracing::trace!(at_us = self.now, host, "starting");
        let now = self.clock(host);
        let it = &mut self.hosts[host];
        let replica = match Replica::recover(
            it.identity.clone(),
            &it.tuning,
            &it.plugins,
            &it.storage.disk,
            now,
        ) {
            Ok(replica) => replica,
            Err(why) => return self.halt(host, &format!("it cannot start: {why}")),
        };
        let actor =
            |stage| Actor { stage, mailbox: VecDeque::new(), busy: false, alarm: Micros::MAX };
        it.actors = replica.stages.into_iter().map(actor).collect();
        // Neither a restart that is still scheduled nor anything sent meanwhile reaches this life.
        it.life += 1;
        it.links = vec![false; replica.membership.committee.size()];
        if let (Some(signer), Role::Erratic) = (replica.membership.signer(), it.machine.role) {
            let longest_pause = 2 * it.tuning.view_timeout.as_micros() as Micros;
            it.erratic.take_if(|liar| liar.epoch() != signer.committee().epoch());
            it.erratic.get_or_insert_with(|| Erratic::new(signer, longest_pause, &mut self.random));
        }
        it.membership = Some(replica.membership);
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
        let signer = self.hosts[host].voter().filter(|_| self.now >= self.plan.upgrade_at);
        let mut peers = signer.map(|it| it.committee().replicas()).into_iter().flatten();
        peers.try_for_each(|peer| self.happen(host, Local::Frame(host, peer, frame.clone())))
    }

    fn halt(&mut self, host: usize, why: &str) -> Checked {
        ensure!(!self.hosts[host].is_honest(), Health, "replica {host} halted: {why}");
        self.stop(host);
        Ok(())
    }

    /// Tells each process of the connections that have come or gone.
    pub(crate) fn report_links(&mut self) {
        for host in 0..self.hosts.len() {
            let Some(committee) = self.hosts[host].voter().map(|it| it.committee().clone()) else {
                continue;
            };
            let mut links = vec![false; committee.size()];
            for (other, peer) in self.peers_of(host) {
                links[peer.index()] |= self.network.joins(host, other);
            }
            let before = std::mem::replace(&mut self.hosts[host].links, links.clone());
            for peer in committee.replicas().filter(|it| before[it.index()] != links[it.index()]) {
                for route in link_changed(peer, links[peer.index()]) {
                    if let Route::Stage(input) = route {
                        self.post(host, input);
                    }
                }
            }
        }
    }

    /// The processes that vote in the same epoch as `host` under other keys, and their places.
    fn peers_of(&self, host: usize) -> Vec<(usize, ReplicaId)> {
        let Some(me) = self.hosts[host].voter() else { return Vec::new() };
        let voters =
            self.hosts.iter().enumerate().filter_map(|(other, it)| Some((other, it.voter()?)));
        let peers = voters.filter(|(_, it)| {
            it.committee().epoch() == me.committee().epoch() && it.id() != me.id()
        });
        peers.map(|(other, it)| (other, it.id())).collect()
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
                // What the observer is told is the truth, from when the batch store writes its segment.
                match &input {
                    Input::Observer(observer::Input::Observed(seen)) => {
                        unwritten.push_back(seen.ids().collect())
                    }
                    Input::BatchStore(batch_store::Input::Sealed(part))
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
        self.aim_crash(host, &writes);
        let epoch = self.hosts[host].voter().map_or(0, |it| it.committee().epoch());
        if !writes.is_empty() || !durable.is_empty() {
            self.hosts[host].storage.queue(Step { writes, epoch, sightings }, durable);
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
        let Some(committee) = self.hosts[host].membership.as_ref().map(|it| it.committee.clone())
        else {
            return Ok(());
        };
        match route {
            Route::Stage(input) => self.post(host, input),
            Route::Driver(Event::Ask(source, question)) => self.ask(host, source, &question),
            Route::Driver(Event::Retired) => {
                ensure!(
                    !self.hosts[host].is_in(&self.committee),
                    Health,
                    "member {host} has retired"
                );
                self.counts.retirements += 1;
                self.retire(host);
            }
            Route::Driver(Event::Serve(peer, fetch)) => {
                match serve(
                    &EpochView::new(&self.hosts[host].storage.disk, committee.epoch()),
                    peer,
                    fetch,
                ) {
                    Ok(packets) => packets.into_iter().try_for_each(|it| self.send(host, it))?,
                    Err(why) => ensure!(!honest, Health, "replica {host} cannot serve: {why}"),
                }
            }
            Route::Driver(Event::Reload) => self.schedule_at(host, self.now, Local::Reload),
            Route::Driver(Event::Receipts(_, receipts)) if honest => {
                let arrival = self.now + self.network.weather.usual_delay(&mut self.random);
                let enough = committee.faults() + 1;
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
                self.hosts
                    .iter()
                    .any(|it| it.id_in(&committee) == Some(accused) && !it.is_honest()),
                OneSignature,
                "replica {host} holds evidence against honest replica {accused}"
            ),
            Route::Driver(_) => {}
        }
        Ok(())
    }

    fn send(&mut self, from: usize, Packet { to, lane, frame }: Packet) -> Checked {
        self.record(&frame);
        let Some(signer) = self.hosts[from].voter() else { return Ok(()) };
        let (me, epoch, honest) =
            (signer.id(), signer.committee().epoch(), self.hosts[from].is_honest());
        let frame = Frame::new(frame);
        if let Ok(message) = &frame.message {
            tracing::trace!(at_us = self.now, from, ?to, "{message:?}");
            self.checks.signatures[epoch as usize].on_message(me, honest, message)?;
        }
        if self.now < self.plan.upgrade_at && matches!(frame.message, Ok(Message::Supports(_))) {
            return Ok(());
        }
        for (host, peer) in self.peers_of(from) {
            if to != Recipient::Others && to != Recipient::One(peer) {
                continue;
            }
            let Some(liar) = &mut self.hosts[from].erratic else {
                self.transmit((from, host), me, lane, 0, &frame);
                continue;
            };
            for (held, frame) in liar.tamper(peer, lane, &frame, &mut self.random) {
                self.transmit((from, host), me, lane, held, &frame);
            }
        }
        Ok(())
    }

    /// Sends a frame over a link. One that is `held` back does not hold up the rest of its lane.
    fn transmit(
        &mut self,
        link: (usize, usize),
        id: ReplicaId,
        lane: Lane,
        held: Micros,
        frame: &Rc<Frame>,
    ) {
        self.counts.messages += 1;
        self.counts.bytes += frame.bytes.len() as u64;
        for at in
            self.network.arrivals(link, lane, self.now, &mut self.random).into_iter().flatten()
        {
            self.schedule_at(link.1, at + held, Local::Frame(link.0, id, frame.clone()));
        }
    }
}
