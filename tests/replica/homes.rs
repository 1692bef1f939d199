//! Ways to mislead a replica about which homes do their job.

use std::collections::BTreeSet;

use flashorder_types::messages::*;
use flashorder_types::*;

use crate::five::millis;
use crate::net::{ALL, HONEST, Net};

const HOSTILE: ClientId = ClientId(2);

/// A committee, and a supply of bodies for any home.
struct Ring {
    net: Net,
    tag: u64,
}

impl Ring {
    /// No replica passes over any home.
    fn new() -> Self {
        let mut ring = Self { net: Net::idle(), tag: 0 };
        let sent: Vec<_> = (0..10).map(|_| ring.request()).collect();
        assert_eq!(ring.batched_by_successors(&sent), [0; 5]);
        ring
    }

    fn body(&mut self, home: usize) -> Transaction {
        self.tag += 1;
        self.net.homed(self.tag, home, 1).remove(0)
    }

    /// A well-behaved client sends everyone one body for each home, and 200 ms pass.
    fn request(&mut self) -> [Transaction; 5] {
        let bodies = ALL.map(|home| self.body(home));
        self.net.submit_as(ClientId(1), &ALL, &bodies);
        self.net.run(millis(200));
        bodies
    }

    /// Sends one body for each home to that home's successor alone.
    fn tell_successors(&mut self) -> [Transaction; 5] {
        ALL.map(|home| {
            let body = self.body(home);
            self.net.submit_as(HOSTILE, &[(home + 1) % 5], std::slice::from_ref(&body));
            body
        })
    }

    fn batched_by(&self, author: usize) -> BTreeSet<TxId> {
        let first = Run::Parts(PartKind::Batch, ReplicaId(author as u16)).key(0);
        let batches = Part::load_from(&self.net.nodes[author].disk, first).map(Result::unwrap);
        batches.flat_map(|it| Vec::from_iter(it.transactions().iter().map(|it| it.id()))).collect()
    }

    /// For each home, how many of its bodies in `requests` the next replica has batched.
    fn batched_by_successors(&self, requests: &[[Transaction; 5]]) -> [usize; 5] {
        ALL.map(|home| {
            let batched = self.batched_by((home + 1) % 5);
            requests.iter().filter(|bodies| batched.contains(&bodies[home].id())).count()
        })
    }
}

/// A client gives a few bodies to their homes 65 ms late. For the next 20 s it may go on sending
/// bodies that leave the homes out. Gives how often each home is passed over in the last 20 requests.
fn passed_over_after_late_copies(keeps_sending: bool) -> [usize; 5] {
    let mut ring = Ring::new();
    for _ in 0..6 {
        let bodies = ring.tell_successors();
        ring.net.run(millis(65));
        for home in ALL {
            ring.net.submit_as(HOSTILE, &[home], &bodies[home..=home]);
        }
        ring.net.run(millis(200));
    }
    let mut sent = Vec::new();
    for _ in 0..100 {
        if keeps_sending {
            ring.tell_successors();
        }
        sent.push(ring.request());
    }
    ring.batched_by_successors(&sent[80..])
}

#[test]
fn a_client_cannot_keep_honest_homes_passed_over() {
    let counts = [false, true].map(passed_over_after_late_copies);
    assert_eq!(counts, [[0; 5]; 2], "of 20 bodies, if the client stops and if it goes on");
}

/// Replica 4 batches none of the clients' bodies, and may batch some that it makes up. Gives the mean
/// milliseconds that one of the former takes to be ordered, once that has gone on for over 5 s.
fn latency_beside_a_home_that_omits_bodies(makes_up_bodies: bool) -> u128 {
    let mut ring = Ring::new();
    let (start, mut waits) = (ring.net.now, Vec::new());
    while waits.len() < 10 {
        let (sent, body) = (ring.net.now, ring.body(4));
        ring.net.submit(&HONEST, &body);
        while !ring.net.log(0).contains(&body.id()) {
            assert!(ring.net.now < sent + millis(5_000), "it is never ordered");
            if makes_up_bodies {
                let own = ring.body(4);
                ring.net.submit_as(HOSTILE, &[4], &[own]);
            }
            ring.net.run(millis(10));
        }
        if sent > start + millis(5_000) {
            waits.push(ring.net.now.since(sent).as_millis());
        }
    }
    waits.iter().sum::<u128>() / 10
}

#[test]
fn a_home_that_batches_only_its_own_bodies_delays_the_others_by_three_rounds_at_most() {
    let [silent, busy] = [false, true].map(latency_beside_a_home_that_omits_bodies);
    assert!(busy <= silent + 60, "{busy} ms if it batches its own, and {silent} ms if nothing");
}

/// Replica 4 is cut off just as it batches a body. Gives how many of its bodies its successor batches
/// once it is back and has caught up.
fn passed_over_after_an_outage(seconds: u64) -> usize {
    let mut ring = Ring::new();
    ring.net.link = Box::new(|from, _, _| from != 4);
    ring.request();
    ring.net.run(millis(1_000 * seconds));
    ring.net.heal();
    ring.net.run(millis(10_000));
    let sent: Vec<_> = (0..50).map(|_| ring.request()).collect();
    ring.batched_by_successors(&sent)[4]
}

#[test]
fn a_longer_outage_does_not_keep_a_home_passed_over_for_longer() {
    let [short, long] = [5, 600].map(passed_over_after_an_outage);
    assert!(long <= short, "for {short} requests after 5 s, and for {long} after 10 minutes");
}
