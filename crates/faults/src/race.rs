//! A front-running race: what marks a victim, the copy that is to beat it, and the replicas that
//! help the copy.
//!
//! The mark stands for whatever makes a real transaction worth front-running. The attacker's client
//! and every colluding replica derive the same copy from the victim alone, so they need not talk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use flashorder_mempool::observer::Input::Observed;
use flashorder_mempool::worker;
use flashorder_replica::wiring::{Input, Route};
use flashorder_types::machine::{Action, Effects};
use flashorder_types::messages::{MAX_SEGMENT_IDS, Observations};
use flashorder_types::{ReplicaId, Signer, Timestamp, Transaction, TxId};

use crate::lie::Lie;
use crate::observations::{drop_accomplices_receipts, from_accomplice};

const MARK: [u8; 4] = *b"RACE";
/// Victims' payloads hold nonces that count up from here, in big-endian order.
pub const FIRST_NONCE: u64 = (u32::from_be_bytes(MARK) as u64) << 32;
/// How long a colluder keeps ordinary traffic out of its log, which is how far a copy jumps ahead.
/// A victim waits twice as long.
const HOLD: Duration = Duration::from_millis(100);
/// The most victims and copies that a colluder watches for at once.
const MAX_WATCHED: usize = 4_096;

/// A victim with this payload, which expires at about `expires_at`. Victims expire at even
/// milliseconds and copies at odd ones, so that nobody copies a copy.
pub fn victim(payload: Vec<u8>, expires_at: u64) -> Transaction {
    Transaction::new(payload, expires_at & !1)
}

/// Given a transaction that is worth front-running, the payload that is to go ahead of it.
pub type FrontRunner = dyn Fn(&Transaction) -> Option<Vec<u8>> + Send + Sync;

/// The [`FrontRunner`] that copies each [`victim`].
pub fn copier(transaction: &Transaction) -> Option<Vec<u8>> {
    let payload = transaction.payload();
    let is_marked = payload.windows(MARK.len()).take(8).any(|bytes| bytes == MARK);
    (transaction.expires_at().is_multiple_of(2) && is_marked).then(|| payload.into())
}

/// If `transaction` is a [`victim`], its copy.
pub fn copy(transaction: &Transaction, leader: ReplicaId, replicas: usize) -> Option<Transaction> {
    ahead_of(transaction, &copier, leader, replicas)
}

/// What `front_runner` sends ahead of `victim`, under an id whose home is `leader`, who batches it at once.
pub fn ahead_of(
    victim: &Transaction,
    front_runner: &FrontRunner,
    leader: ReplicaId,
    replicas: usize,
) -> Option<Transaction> {
    let payload = front_runner(victim)?;
    let later =
        (0..16 * replicas as u64).filter_map(|step| victim.expires_at().checked_add(2 * step + 1));
    let mut copies = later.map(|expires_at| Transaction::copied(&payload, expires_at));
    copies.find(|copy| copy.id().home(replicas) == leader)
}

/// Wraps the worker, which both takes submissions and says what is to be logged.
pub(crate) struct Colluder {
    front_runner: Arc<FrontRunner>,
    leader: ReplicaId,
    replicas: usize,
    /// Each victim with its copy.
    watched: VecDeque<[TxId; 2]>,
    /// Ordinary ids and victims, with when each was really seen.
    held: [VecDeque<(TxId, Timestamp)>; 2],
}

impl Colluder {
    pub(crate) fn new(signer: &Signer, front_runner: Arc<FrontRunner>) -> Self {
        Self {
            front_runner,
            leader: signer.committee().rules().fixed_leader.unwrap_or(signer.id()),
            replicas: signer.committee().size(),
            watched: VecDeque::new(),
            held: Default::default(),
        }
    }

    /// What to log in place of `real`: its copies, then whatever has been held long enough.
    fn rewrite(&mut self, real: &Observations, now: Timestamp) -> Observations {
        let mut logged = Observations::default();
        for id in real.ids() {
            match self.watched.iter().find_map(|pair| pair.iter().position(|it| *it == id)) {
                Some(1) => logged.push(id, now),
                place => self.held[usize::from(place.is_some())].push_back((id, now)),
            }
        }
        self.watched.retain(|[victim, _]| self.held[1].iter().all(|(id, _)| id != victim));
        for (held, hold) in self.held.iter_mut().zip([HOLD, 2 * HOLD]) {
            while logged.len() < MAX_SEGMENT_IDS
                && let Some((id, _)) = held.pop_front_if(|(_, seen)| *seen + hold <= now)
            {
                logged.push(id, now);
            }
        }
        logged
    }
}

impl Lie for Colluder {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        let Input::Worker(worker::Input::Submit(_, submissions)) = &input else {
            return vec![input];
        };
        let mut copies = Vec::new();
        for victim in submissions.iter().map(|it| &it.transaction) {
            let Some(copy) = ahead_of(victim, &*self.front_runner, self.leader, self.replicas)
            else {
                continue;
            };
            if self.watched.len() == MAX_WATCHED {
                self.watched.pop_front();
            }
            self.watched.push_back([victim.id(), copy.id()]);
            copies.push(copy);
        }
        if copies.is_empty() { vec![input] } else { vec![from_accomplice(copies), input] }
    }

    fn say(&mut self, effects: &mut Effects<Route>, now: Timestamp) {
        drop_accomplices_receipts(effects);
        for actions in [&mut effects.immediate, &mut effects.durable] {
            actions.retain_mut(|action| match action {
                Action::Emit(Route::Stage(Input::Observer(Observed(observations)))) => {
                    *observations = self.rewrite(observations, now);
                    !observations.is_empty()
                }
                _ => true,
            });
        }
    }
}
