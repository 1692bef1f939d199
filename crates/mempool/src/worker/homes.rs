//! Who batches a body: its home, or the next replica round the ring that is doing its job.
//!
//! Ordering waits for a body, and all later traffic waits with it. So a home is passed over:
//!
//! - while it is disconnected;
//! - from when one of its bodies is overdue until it next has a batch certified, so that one which is
//!   connected and takes no part is waited for once;
//! - while it is *slow*: its bodies take over a `header_interval` longer to be certified than those
//!   of the fastest n − f homes. It goes on batching them too, which is how we see it recover.

use std::time::Duration;

use flashorder_types::messages::Part;
use flashorder_types::{ReplicaId, Signer, Timestamp, Tuning, TxId};

#[derive(Clone, Debug, Default)]
struct Home {
    down: bool,
    idle: bool,
    slow: bool,
    /// The tick at which one of its batches was last certified.
    batched: u64,
    /// One of its bodies that is being timed, and when a client brought it.
    timed: Option<(TxId, Timestamp)>,
    /// The moving average of those times.
    lag: Option<Duration>,
}

#[derive(Debug)]
pub(super) struct Homes {
    me: usize,
    homes: Vec<Home>,
    quorum: usize,
    /// A difference in lag that is too small to act on.
    margin: Duration,
    /// When to stop timing a body that its home's batches leave out.
    longest_lag: Duration,
}

impl Homes {
    pub(super) fn new(signer: &Signer, tuning: &Tuning) -> Self {
        Self {
            me: signer.id().index(),
            homes: vec![Home::default(); signer.committee().size()],
            quorum: signer.committee().quorum(),
            margin: tuning.header_interval,
            longest_lag: 4 * tuning.view_timeout,
        }
    }

    pub(super) fn link(&mut self, peer: ReplicaId, up: bool) {
        self.homes[peer.index()].down = !up;
    }

    /// Notes a new body from a client.
    pub(super) fn received(&mut self, id: TxId, now: Timestamp) {
        let home = id.home(self.homes.len());
        self.homes[home.index()].timed.get_or_insert((id, now));
    }

    /// Notes that a certified header covers `batch`.
    pub(super) fn batched(&mut self, batch: &Part, tick: u64, now: Timestamp) {
        let home = &mut self.homes[batch.author.index()];
        (home.idle, home.batched) = (false, tick);
        let Some((id, since)) = home.timed else { return };
        let took = now.since(since);
        if batch.transactions().iter().any(|body| body.id() == id) {
            home.lag = Some(home.lag.map_or(took, |lag| (3 * lag + took) / 4));
            home.timed = None;
            self.rank();
        } else if took > self.longest_lag {
            home.timed = None;
        }
    }

    /// Finds the slow homes. Together with those that are not working, they are at most f.
    fn rank(&mut self) {
        let working = self.homes.iter().filter(|home| !home.down && !home.idle);
        let mut lags: Vec<_> = working.filter_map(|home| home.lag).collect();
        lags.sort_unstable();
        let most = lags.get(self.quorum - 1).map_or(Duration::MAX, |it| *it + self.margin);
        self.homes.iter_mut().for_each(|home| home.slow = home.lag > Some(most));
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
        let works = |home: &Home| !(home.down || home.idle || home.slow);
        ring.take_while(|place| *place != self.me).filter(move |it| works(&self.homes[*it]))
    }
}
