//! How much each client has in flight, and how much it may have.
//!
//! Ordering is cheap when the logs hold the same ids in nearly the same order. Replicas that each
//! refused a different part of a stream would lose that, so overload waits at the client instead:
//!
//! - The [`Window`] is what the committee can commit in a short time.
//! - It is divided fairly among senders, and each sender's part among its connections. A connection
//!   is told its part as its [`Credit`].
//! - A sender is let in up to twice its part, since replicas differ a little in their windows and
//!   in how far they have executed. What it sends beyond that waits in its line, and a sender that
//!   keeps a line loses that margin.
//! - Every submission counts until its receipt, a repeat too. A repeat's body is not kept, so its
//!   bytes do not.

mod lines;
mod remembered;
mod shares;
mod window;

use std::collections::BTreeMap;
use std::time::Duration;

use flashorder_types::client::{Credit, Notice, Origin, Pacing, Sender};
use flashorder_types::machine::Effects;
use flashorder_types::pipeline::{Answered, Load};
use flashorder_types::planted::Defect;
use flashorder_types::{ClientId, Committee, Timestamp, Tuning};

pub(super) use lines::{Lines, Request};
pub(super) use remembered::Remembered;
use shares::{Share, divide};
use window::{Use, Window};

use super::Output;

/// How often the window is divided anew, while any client is active.
const PERIOD: Duration = Duration::from_millis(50);
/// A sender that has had a line for this many divisions is let in up to its part and no further.
const OVERRUN: usize = 10;
/// A request costs as much as dozens of transactions, whatever it holds. So clients are asked to
/// pause between two, by this much for each other active connection,
const PAUSE_PER_CONNECTION: Duration = Duration::from_millis(2);
/// but for no longer than a commit takes at present, or than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// While under half of the window is in use there is time for more requests, and the pause shrinks in
/// proportion, by up to this factor.
const IDLE_SHRINK: usize = 4;

#[derive(Debug, Default)]
struct Connection {
    share: Share,
    /// Whether it is known to be open. Any other is forgotten once it is idle.
    is_open: bool,
    takes_credit: bool,
    /// The credit that it was last told.
    told: Option<Credit>,
}

#[derive(Debug, Default)]
struct Account {
    share: Share,
    /// For how many divisions in a row it has had a line, less those since without one.
    overrun: usize,
    pause: Duration,
    connections: BTreeMap<ClientId, Connection>,
}

/// Submissions that were taken and have not had their receipt, by sender and connection.
#[derive(Debug)]
pub(super) struct Admission {
    limit: Load,
    total: Load,
    window: Window,
    /// What the grants are parts of: the window when it was last divided, and half the bytes.
    divided: Load,
    accounts: BTreeMap<Sender, Account>,
    senders: BTreeMap<ClientId, Sender>,
    due: Option<Timestamp>,
}

/// `amount` times the fraction `part / whole`.
fn scale(amount: usize, part: usize, whole: usize) -> usize {
    usize::try_from(amount as u128 * part as u128 / whole as u128).unwrap_or(usize::MAX)
}

/// `load` in submissions, or as many as take the same part of `whole` as its bytes do.
fn weight(load: Load, whole: Load) -> usize {
    load.count.max(scale(whole.count, load.bytes, whole.bytes))
}

impl Admission {
    pub(super) fn new(tuning: &Tuning, committee: &Committee) -> Self {
        let limits = committee.limits();
        // What is in flight may all be unready, and must not fill this replica's log.
        let most =
            if Defect::DroppedEntries.is_planted() { usize::MAX } else { limits.max_unready };
        let count = tuning.max_in_flight.min(most.div_ceil(2));
        let limit = Load { count, bytes: tuning.max_in_flight_bytes };
        let window = Window::new(count.div_ceil(2), committee.size());
        Self {
            limit,
            total: Load::default(),
            divided: Load { count: window.size(), bytes: limit.bytes.div_ceil(2) },
            window,
            accounts: BTreeMap::new(),
            senders: BTreeMap::new(),
            due: None,
        }
    }

    /// Notes an open connection, and tells it its first credit.
    pub(super) fn join(&mut self, origin: Origin, now: Timestamp, effects: &mut Effects<Output>) {
        self.meet(origin, now);
        if let Some(account) = self.accounts.get_mut(&origin.sender)
            && let Some(connection) = account.connections.get_mut(&origin.client)
        {
            (connection.is_open, connection.takes_credit) = (true, origin.pacing == Pacing::Credit);
            connection.tell(origin.client, self.divided, account.pause, effects);
        }
    }

    /// Notes that a connection has ended. What it has in flight still counts.
    pub(super) fn leave(&mut self, client: ClientId, now: Timestamp) {
        let account = self.senders.get(&client).and_then(|it| self.accounts.get_mut(it));
        if let Some(connection) = account.and_then(|it| it.connections.get_mut(&client)) {
            (connection.is_open, connection.takes_credit) = (false, false);
            self.due.get_or_insert(now + PERIOD);
        }
    }

    /// Notes that a connection is active. A newcomer has an even part until the next division.
    pub(super) fn meet(&mut self, Origin { client, sender, .. }: Origin, now: Timestamp) {
        self.due.get_or_insert(now + PERIOD);
        if self.senders.contains_key(&client) {
            return;
        }
        self.senders.insert(client, sender);
        let even = |total: usize, others: usize| Share {
            grant: total.div_ceil(others + 1),
            ..Share::default()
        };
        let share = even(self.divided.count, self.accounts.len());
        let account =
            self.accounts.entry(sender).or_insert(Account { share, ..Account::default() });
        let share = even(account.share.grant, account.connections.len());
        account.connections.insert(client, Connection { share, ..Connection::default() });
    }

    /// How much more `sender` may have in flight. All the senders' parts come to at most three
    /// quarters of the limit, so a newcomer finds room at once. Others may still hold what they were
    /// let in when their parts were larger, so a sender may have one submission up to twice the limit.
    pub(super) fn room(&self, sender: Sender) -> Load {
        let Some(Account { share, overrun, .. }) = self.accounts.get(&sender) else {
            return Load::default();
        };
        let room = |of: fn(Load) -> usize| {
            let all = scale(of(self.divided), 2 * OVERRUN - overrun, OVERRUN);
            let all = all.min(of(self.limit) - of(self.limit) / 4);
            let own = scale(all, share.grant, self.divided.count);
            let left = of(self.limit).saturating_sub(of(self.total));
            let first = usize::from(of(share.load) == 0 && of(self.total) / 2 < of(self.limit));
            own.saturating_sub(of(share.load)).min(left).max(first)
        };
        Load { count: room(|load| load.count), bytes: room(|load| load.bytes) }
    }

    /// Charges `client` for submissions, of which `new` were first sightings.
    pub(super) fn charge(&mut self, client: ClientId, added: Load, new: usize) {
        self.window.taken += new as u64;
        self.change(client, |load| load + added);
    }

    pub(super) fn answered(&mut self, Answered { executed, clients }: Answered) {
        self.window.executed += executed as u64;
        for (client, freed) in clients {
            self.change(client, |load| load - freed);
        }
    }

    fn change(&mut self, client: ClientId, change: impl Fn(Load) -> Load) -> Option<()> {
        let account = self.accounts.get_mut(self.senders.get(&client)?)?;
        for share in [&mut account.connections.get_mut(&client)?.share, &mut account.share] {
            share.load = change(share.load);
            share.peak = share.peak.max(weight(share.load, self.divided));
        }
        self.total = change(self.total);
        Some(())
    }

    pub(super) fn set_round_trip(&mut self, round_trip: Duration) {
        self.window.set_round_trip(round_trip);
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.due
    }

    /// Divides the window anew, and tells those whose credit has changed.
    pub(super) fn divide(&mut self, lines: &Lines, now: Timestamp, effects: &mut Effects<Output>) {
        self.age(lines);
        let active = |it: &Account| it.connections.values().filter(|it| it.share.peak > 0).count();
        let connections: usize = self.accounts.values().map(active).sum();
        let senders = self.accounts.values().filter(|account| account.share.peak > 0).count();
        let peak: usize = self.accounts.values().map(|account| account.share.peak).sum();
        self.window.update(now, Use { in_flight: self.total.count, peak, connections });
        self.divided.count = self.window.size();
        let longest = LONGEST_PAUSE.min(self.window.latency());
        let whole = self.divided.count;
        let used = (2 * peak).clamp(whole.div_ceil(IDLE_SHRINK), whole);
        let per_connection = scale(PAUSE_PER_CONNECTION.as_micros() as usize, used, whole) as u64;

        divide(self.divided.count, self.accounts.values_mut().map(|account| &mut account.share));
        for account in self.accounts.values_mut() {
            // One sender's many connections do not slow another's few.
            let others = connections.min(senders * active(account)).saturating_sub(1);
            account.pause = longest.min(Duration::from_micros(per_connection * others as u64));
            divide(account.share.grant, account.connections.values_mut().map(|it| &mut it.share));
            for (&client, connection) in &mut account.connections {
                connection.tell(client, self.divided, account.pause, effects);
            }
        }
        self.due = (senders > 0).then(|| now + PERIOD);
    }

    /// Lets the peaks fade, and forgets the connections and senders that are gone.
    fn age(&mut self, lines: &Lines) {
        let whole = self.divided;
        let age = |share: &mut Share, is_waiting: bool| {
            let wanted = if is_waiting { share.grant } else { 0 };
            share.peak = (share.peak * 7 / 8).max(weight(share.load, whole)).max(wanted);
        };
        self.accounts.retain(|&sender, account| {
            age(&mut account.share, lines.has(sender));
            account.overrun = match lines.has(sender) {
                true => OVERRUN.min(account.overrun + 1),
                false => account.overrun.saturating_sub(1),
            };
            account.connections.retain(|&client, connection| {
                age(&mut connection.share, lines.holds(client));
                let stays =
                    connection.is_open || connection.share.load.count > 0 || lines.holds(client);
                if !stays {
                    self.senders.remove(&client);
                }
                stays
            });
            !account.connections.is_empty()
        });
    }
}

impl Connection {
    /// Tells the connection its part of `whole`, at once if that has halved or doubled. A smaller
    /// change is not worth a packet of its own, and goes with receipts.
    fn tell(
        &mut self,
        client: ClientId,
        whole: Load,
        pause: Duration,
        effects: &mut Effects<Output>,
    ) {
        let narrow = |amount: usize| u32::try_from(amount.max(1)).unwrap_or(u32::MAX);
        let credit = Credit {
            window: narrow(self.share.grant),
            bytes: narrow(scale(whole.bytes, self.share.grant, whole.count)),
            pause_us: pause.as_micros() as u32,
        };
        let differs_by = |part: u32| {
            let differ = |a: u32, b: u32| a.abs_diff(b) > a.min(b) / part;
            self.told.is_none_or(|old| {
                differ(old.window, credit.window) || differ(old.bytes, credit.bytes)
            })
        };
        let pauses_otherwise =
            |old: Credit| old.pause_us.abs_diff(credit.pause_us) > old.pause_us / 8;
        let notice = if !self.takes_credit {
            return;
        } else if differs_by(1) {
            Notice::Credit(credit)
        } else if self.share.load.count > 0
            && (differs_by(8) || self.told.is_some_and(pauses_otherwise))
        {
            Notice::CreditLater(credit)
        } else {
            return;
        };
        self.told = Some(credit);
        effects.emit(Output::Notice(client, notice));
    }
}
