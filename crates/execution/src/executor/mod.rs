//! The executor: applies ordered windows, extends the log, and answers clients.

mod receipts;
mod snapshots;
mod views;

use std::sync::Arc;
use std::time::Duration;

use flashorder_types::client::{Executed, Receipt, Verdict};
use flashorder_types::machine::{Effects, Machine};
use flashorder_types::messages::Message;
use flashorder_types::pipeline::{
    Answered, Answers, Inquiry, Ordered, Reached, Remarks, Whereabouts, lapsed,
};
use flashorder_types::{ClientId, Height, Page, Timestamp, Transaction, earliest};

use crate::{ApplicationError, Block, Hosted, Inspector};
use receipts::Outcomes;
pub use views::Viewed;
use views::Views;

/// The least time between two blocks that are made only to move block time on.
const TICK: Duration = Duration::from_millis(100);

/// What the executor is told.
#[derive(Debug)]
pub enum Input {
    /// What the next block released.
    Ordered(Ordered),
    /// What ordering found for submissions that came after their transactions were decided.
    Answers(Answers),
    /// Someone asks what has become of one transaction.
    Inquiry(Inquiry),
    /// A client asks how far execution has come.
    Status(ClientId),
    /// Someone wants the application's state under this ticket, at this height if that is held.
    View(u64, Option<Height>),
}

/// What the executor tells other stages.
#[derive(Debug)]
pub enum Output {
    /// Receipts for a client.
    Receipts(ClientId, Vec<Receipt>),
    /// What those receipts have freed.
    Answered(Answered),
    /// The answer to [`Input::Status`].
    Status(ClientId, Executed),
    /// The answer to the [`Input::Inquiry`] with this ticket.
    Found(u64, Whereabouts),
    /// The answer to the [`Input::View`] with this ticket.
    Viewed(u64, Viewed),
    /// Where execution stands, after each block and at the start.
    Advanced(Advance),
    /// A block is done, with its checkpoint if one was due.
    Executed(Height, Option<Reached>),
    /// When a block is next needed for an expiry, a checkpoint or the ordering actor, if at all.
    WakeAt(Option<Timestamp>),
}

/// Where execution stands, and what the last block added.
#[derive(Clone, Debug, Default)]
pub struct Advance {
    /// The last block executed.
    pub height: Height,
    /// The length of the log.
    pub entries: u64,
    /// The size of each of the block's windows.
    pub windows: Vec<usize>,
    /// Whether the release rule cut a cycle for it.
    pub cut_cycle: bool,
    /// How ordering it went.
    pub remarks: Remarks,
}

/// The execution stage's state.
pub struct Executor {
    application: Hosted,
    views: Views,
    /// What executing the log again since the last snapshot would cost.
    work: u64,
    /// The size of the outputs since then.
    output_bytes: u64,
    executed: Executed,
    /// The length of the log when the state digest was last taken, which is only on request.
    digested: Option<u64>,
    time: Timestamp,
    outcomes: Outcomes,
    /// When the first submission that waits for its receipt expires.
    next_expiry: Option<Timestamp>,
    ordering_deadline: Option<Timestamp>,
    wake_at: Option<Timestamp>,
}

impl Executor {
    /// An executor before the first block.
    pub fn new(application: Hosted) -> Self {
        Self {
            application,
            views: Views::default(),
            work: 0,
            output_bytes: 0,
            executed: Executed::default(),
            digested: None,
            time: Timestamp(0),
            outcomes: Outcomes::default(),
            next_expiry: None,
            ordering_deadline: None,
            wake_at: None,
        }
    }

    /// What the application can tell from a payload alone.
    pub fn inspector(&self) -> Arc<dyn Inspector> {
        self.application.inspector()
    }

    /// Remembers the outcomes in the next of the pages that the snapshot counts on.
    pub fn recall(&mut self, page: &Page) {
        self.outcomes.add(page);
    }

    /// How far it has come, with the digests of its log and state.
    pub fn executed(&mut self) -> Executed {
        if self.digested.replace(self.executed.entries) != self.digested {
            self.executed.state_digest = self.application.digest();
        }
        self.executed.clone()
    }

    /// Applies what one block released, and returns the log's new pages and any checkpoint.
    pub fn execute(
        &mut self,
        ordered: Ordered,
    ) -> Result<(Vec<Page>, Option<Reached>), ApplicationError> {
        let Ordered {
            height,
            time,
            windows,
            cut_cycle,
            checkpoint,
            saved,
            successor,
            deadline,
            ..
        } = ordered;
        (self.executed.height, self.time, self.ordering_deadline) = (height, time, deadline);
        self.executed.cycle_cuts += u64::from(cut_cycle);
        let sizes: Vec<_> = windows.iter().map(Vec::len).collect();
        let transactions = windows.into_iter().reduce(|mut all, window| {
            all.extend(window);
            all
        });
        let log = transactions.map(|all| self.extend_log(all, &sizes)).transpose()?;
        self.outcomes.expire(time);
        Ok((log.unwrap_or_default(), checkpoint.then(|| self.reach(saved, successor))))
    }

    /// Executes a block's `transactions`, which make windows of these `sizes`, and cuts them into pages.
    fn extend_log(
        &mut self,
        transactions: Vec<Transaction>,
        sizes: &[usize],
    ) -> Result<Vec<Page>, ApplicationError> {
        let (executed, time) = (&mut self.executed, self.time);
        let block = Block::new(executed.height, time, executed.entries, &transactions);
        let (outcomes, outputs) = self.application.execute(&block)?;
        self.work += snapshots::work(&transactions);
        self.output_bytes += outputs.iter().map(|it| it.0.len() as u64).sum::<u64>();
        let (mut transactions, mut outcomes, mut outputs) =
            (transactions.into_iter(), outcomes.into_iter(), outputs.into_iter());
        let mut log = Vec::with_capacity(sizes.len());
        for mut left in sizes.iter().copied() {
            while left > 0 {
                let count = Page::fitting(&transactions.as_slice()[..left], outputs.as_slice());
                let own: Vec<_> = outputs.by_ref().take(count).collect();
                let page = Page {
                    window: executed.windows,
                    height: executed.height,
                    time,
                    first_seq: executed.entries,
                    previous: executed.log_digest,
                    transactions: transactions.by_ref().take(count).collect(),
                    outcomes: outcomes.by_ref().take(count).collect(),
                    outputs: if own.iter().all(|it| it.0.is_empty()) { Vec::new() } else { own },
                };
                (executed.entries, executed.log_digest) = (page.end_seq(), page.digest());
                self.outcomes.add(&page);
                log.push(page);
                left -= count;
            }
            executed.windows += 1;
        }
        Ok(log)
    }

    fn position(&self) -> Advance {
        Advance {
            height: self.executed.height,
            entries: self.executed.entries,
            ..Advance::default()
        }
    }

    fn answer(&mut self, answers: Answers, executed: usize, effects: &mut Effects<Output>) {
        self.next_expiry = answers.next_expiry;
        let receipts = self.outcomes.receipts(&answers.items);
        if executed > 0 || !receipts.is_empty() {
            // First, so that there is room by the time that a client can use it.
            let clients = receipts.iter().map(|(client, (_, load))| (*client, *load)).collect();
            effects.emit(Output::Answered(Answered { executed, clients }));
        }
        for (client, (receipts, _)) in receipts {
            effects.emit(Output::Receipts(client, receipts));
        }
    }

    /// Expiry goes by block time, which stands still in an idle cluster unless someone asks.
    fn ask_for_block(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        let due = earliest([self.ordering_deadline, self.next_expiry]);
        let due = due.map(|due| if due > now { due } else { now + TICK });
        if due != self.wake_at {
            self.wake_at = due;
            effects.emit(Output::WakeAt(due));
        }
    }
}

impl Machine for Executor {
    type Input = Input;
    type Output = Output;

    fn handle(&mut self, input: Input, now: Timestamp, effects: &mut Effects<Output>) {
        match input {
            Input::Ordered(mut ordered) => {
                let windows: Vec<_> = ordered.windows.iter().map(Vec::len).collect();
                let executed = windows.iter().sum();
                let (cut_cycle, remarks) =
                    (ordered.cut_cycle, std::mem::take(&mut ordered.remarks));
                let answers = std::mem::take(&mut ordered.answers);
                let height = ordered.height;
                let (pages, reached) = match self.execute(ordered) {
                    Ok(executed) => executed,
                    Err(why) => {
                        return effects
                            .halt(format!("the application failed at height {height}: {why}"));
                    }
                };
                if executed > 0 {
                    self.views.changed(&mut self.application, height, now);
                }
                effects.emit(Output::Advanced(Advance {
                    windows,
                    cut_cycle,
                    remarks,
                    ..self.position()
                }));
                for page in pages {
                    effects.put(page.key(), &Message::Page(page.into()));
                }
                effects.emit(Output::Executed(height, reached));
                self.answer(answers, executed, effects);
                self.ask_for_block(now, effects);
            }
            Input::Answers(answers) => {
                self.answer(answers, 0, effects);
                // A wish that is overdue already must not be put off by each new submission.
                if self.wake_at.is_none_or(|asked| asked > now + TICK) {
                    self.ask_for_block(now, effects);
                }
            }
            Input::Inquiry(Inquiry { item, seq, seen }) => {
                let committed = seq.and_then(|seq| self.outcomes.verdict(seq));
                let found = match committed.or_else(|| lapsed(item.id, self.time)) {
                    Some(committed @ Verdict::Committed { .. }) => Whereabouts::Decided(committed),
                    Some(Verdict::Refused(_)) => Whereabouts::Forgotten,
                    _ if !seen => Whereabouts::Unknown,
                    verdict => verdict.map_or(Whereabouts::Pending, Whereabouts::Decided),
                };
                effects.emit(Output::Found(item.ticket, found));
            }
            Input::Status(client) => effects.emit(Output::Status(client, self.executed())),
            Input::View(ticket, wanted) => {
                let heights = (wanted, self.executed.height);
                let viewed = self.views.at(&mut self.application, heights, now);
                effects.emit(Output::Viewed(ticket, viewed));
            }
        }
    }

    fn wake(&mut self, now: Timestamp, effects: &mut Effects<Output>) {
        effects.emit(Output::Advanced(self.position()));
        self.ask_for_block(now, effects);
    }
}

impl std::fmt::Debug for Executor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Executor").field("executed", &self.executed).finish_non_exhaustive()
    }
}
