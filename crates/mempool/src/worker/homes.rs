//! Who batches a body: its home, or the next replica round the ring that is doing its job.
//!
//! A home is passed over while it is disconnected, and from when one of its bodies is overdue
//! until it next has a batch certified. So one that is connected and takes no part is waited for once.

use flashorder_types::{ReplicaId, TxId};

#[derive(Clone, Debug, Default)]
struct Home {
    down: bool,
    idle: bool,
    /// The tick at which one of its batches was last certified.
    batched: u64,
}

#[derive(Debug)]
pub(super) struct Homes {
    me: usize,
    homes: Vec<Home>,
}

impl Homes {
    pub(super) fn new(me: ReplicaId, replicas: usize) -> Self {
        Self { me: me.index(), homes: vec![Home::default(); replicas] }
    }

    pub(super) fn link(&mut self, peer: ReplicaId, up: bool) {
        self.homes[peer.index()].down = !up;
    }

    pub(super) fn batched(&mut self, author: ReplicaId, tick: u64) {
        let home = &mut self.homes[author.index()];
        (home.idle, home.batched) = (false, tick);
    }

    /// Notes that no certified header covers `id`, which we have kept since the tick `since`. A home
    /// that has batched other bodies meanwhile may never have been sent this one, and is excused.
    pub(super) fn overdue(&mut self, id: TxId, since: u64) {
        let Some(first) = self.before_us(id).next() else { return };
        self.homes[first].idle = self.homes[first].batched < since;
    }

    /// How many working replicas come before this one, counting round the ring from `id`'s home.
    pub(super) fn distance(&self, id: TxId) -> usize {
        self.before_us(id).count()
    }

    fn before_us(&self, id: TxId) -> impl Iterator<Item = usize> {
        let replicas = self.homes.len();
        let ring = (id.home(replicas).index()..replicas).chain(0..replicas);
        let works = |place: &usize| !self.homes[*place].down && !self.homes[*place].idle;
        ring.take_while(|place| *place != self.me).filter(works)
    }
}
