//! The shape of every stage: a synchronous state machine that is handed an input and the time, and
//! answers with effects. It owns no socket, disk, clock or entropy.

use bytes::Bytes;
use serde::Serialize;

use crate::messages::{Lane, Message};
use crate::storage::{Key, Write};
use crate::{ReplicaId, Timestamp, codec};

/// Why a replica halts when it finds a signature of its key that it did not make.
pub const KEY_IN_USE: &str = "peers hold messages signed with this key that this store does not. If \
     the key runs elsewhere, stop this copy; if its store was lost or restored from a backup, start \
     it with --rejoin";

/// A stage of the replica.
pub trait Machine {
    /// What it is told.
    type Input;
    /// What it tells other stages.
    type Output;

    /// Takes one input.
    fn handle(&mut self, input: Self::Input, now: Timestamp, effects: &mut Effects<Self::Output>);

    /// When it next wants [`wake`](Self::wake) called. Ask again after every call.
    fn deadline(&self) -> Option<Timestamp> {
        None
    }

    /// Does whatever is due. It is called once at the start, and calling it early is harmless.
    fn wake(&mut self, _now: Timestamp, _effects: &mut Effects<Self::Output>) {}
}

/// Who a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    /// One other replica.
    One(ReplicaId),
    /// Every other replica.
    Others,
}

/// An encoded message and where it goes. Delivery is not promised.
#[derive(Clone, Debug)]
pub struct Packet {
    /// Who it is for.
    pub to: Recipient,
    /// The lane it travels in.
    pub lane: Lane,
    /// The encoded [`Message`].
    pub frame: Bytes,
}

impl Packet {
    /// Encodes `message` for `to`.
    pub fn new(to: Recipient, message: &Message) -> Self {
        Self { to, lane: message.lane(), frame: codec::encode(message) }
    }
}

/// Something to do outside the machine.
#[derive(Debug)]
pub enum Action<O> {
    /// Send to other replicas.
    Send(Packet),
    /// Tell another stage.
    Emit(O),
}

/// All that one step of a machine asks for.
///
/// The driver queues `writes` before it performs `immediate`, and applies the writes of all stages
/// in the order queued. So whatever a stage wrote before telling another stage is durable by the
/// time anything that the other stage holds back in `durable` leaves.
#[derive(Debug)]
pub struct Effects<O> {
    /// Changes to the store, applied atomically.
    pub writes: Vec<Write>,
    /// Actions to perform at once.
    pub immediate: Vec<Action<O>>,
    /// Actions to perform only when every write so far is on disk. Whatever is signed goes here.
    pub durable: Vec<Action<O>>,
    /// Why the replica must stop. Nothing else in this step is then performed.
    pub halt: Option<String>,
}

impl<O> Default for Effects<O> {
    fn default() -> Self {
        Self { writes: Vec::new(), immediate: Vec::new(), durable: Vec::new(), halt: None }
    }
}

impl<O> Effects<O> {
    /// Adds the effects of a later step of the same machine.
    pub fn append(&mut self, later: Self) {
        self.writes.extend(later.writes);
        self.immediate.extend(later.immediate);
        self.durable.extend(later.durable);
        self.halt = self.halt.take().or(later.halt);
    }

    /// Stores `value` under `key`.
    pub fn put(&mut self, key: Key, value: &impl Serialize) {
        self.writes.push(Write::Put(key, codec::encode(value)));
    }

    /// Sends a message that carries no new signature of ours.
    pub fn send(&mut self, to: Recipient, message: &Message) {
        self.immediate.push(Action::Send(Packet::new(to, message)));
    }

    /// Sends a message once everything written so far is durable.
    pub fn send_durable(&mut self, to: Recipient, message: &Message) {
        self.durable.push(Action::Send(Packet::new(to, message)));
    }

    /// Tells another stage.
    pub fn emit(&mut self, output: O) {
        self.immediate.push(Action::Emit(output));
    }

    /// Tells a stage once everything written so far is durable.
    pub fn emit_durable(&mut self, output: O) {
        self.durable.push(Action::Emit(output));
    }

    /// Stops the replica. The first reason given stands.
    pub fn halt(&mut self, reason: impl Into<String>) {
        self.halt.get_or_insert_with(|| reason.into());
    }
}
