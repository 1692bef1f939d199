//! The transactions that clients send, and the ways in which they send them.

use flashorder_types::client::Submission;
use flashorder_types::{ClientId, Transaction};
use rand::Rng;
use rand::seq::SliceRandom;

use crate::plan::Traffic;
use crate::world::{EPOCH, Event, Local, World};
use crate::{MS, Micros, any_scale};

const CLIENTS: u64 = 3;
const PAYLOAD_BYTES: usize = 32;

impl World {
    pub(crate) fn schedule_traffic(&mut self) {
        let (Traffic { bursts, clumped, .. }, end) = (self.plan.traffic, self.plan.heal_at);
        let mut at = 0;
        for burst in 0..bursts {
            at = match clumped {
                false => end * (bursts + 4 * burst) / (5 * bursts),
                true if self.random.random() => end.min(at + self.random.random_range(0..40 * MS)),
                true => self.random.random_range(0..end),
            };
            self.schedule(at, Event::Burst);
        }
    }

    /// The longest lifetime that every honest replica admits.
    fn longest_life(&self) -> Micros {
        self.committee.limits().max_lifetime.as_micros() as Micros
    }

    pub(crate) fn invent(&mut self, life: Micros) -> Transaction {
        let mut payload = vec![0; PAYLOAD_BYTES];
        self.random.fill(&mut payload[..]);
        Transaction::new(payload, (EPOCH + self.now + life) / MS)
    }

    fn create(&mut self, life: Micros) -> Submission {
        let transaction = self.invent(life);
        self.checks.clients.add(transaction, self.now)
    }

    pub(crate) fn burst(&mut self) {
        let traffic = self.plan.traffic;
        let least = if traffic.clumped { 1 } else { traffic.burst_size };
        let mut items = Vec::new();
        let copies = any_scale(1, 64, &mut self.random) as usize;
        for _ in 0..self.random.random_range(least..=traffic.burst_size) {
            let life = if self.random.random_bool(traffic.short_lived) {
                any_scale(MS, 1_000 * MS, &mut self.random)
            } else {
                self.longest_life()
            };
            items.push(self.create(life));
            if traffic.repeated && self.random.random_ratio(1, 6) {
                let sent = self.checks.clients.sent();
                let old = self.checks.clients.repeat(sent - any_scale(1, sent, &mut self.random));
                items.extend(std::iter::repeat_n(old, copies));
            }
        }
        let client = ClientId(self.random.random_range(0..CLIENTS));
        let partial = traffic.partial && self.random.random();
        let reach = if partial { self.random.random_range(0.1..0.9) } else { 1.0 };
        let shuffled = traffic.shuffled && self.random.random();
        for host in 0..self.hosts.len() {
            if !self.random.random_bool(reach) {
                continue;
            }
            let mut at = self.now + self.network.weather.usual_delay(&mut self.random);
            if shuffled {
                items.shuffle(&mut self.random);
                at += self.random.random_range(0..80 * MS);
            }
            self.schedule_at(host, at, Local::Submit(client, items.clone()));
        }
    }

    /// Sends one transaction to every replica, as a good client does, and returns its ticket.
    pub(crate) fn probe(&mut self) -> u64 {
        let probe = self.create(self.longest_life());
        for host in 0..self.hosts.len() {
            let at = self.now + self.network.weather.usual_delay(&mut self.random);
            self.schedule_at(host, at, Local::Submit(ClientId(CLIENTS), vec![probe.clone()]));
        }
        probe.ticket
    }
}
