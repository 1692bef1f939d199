//! Performs the stages' effects. Nothing that an actor calls here waits.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use flashorder_config::Roster;
use flashorder_execution::Inspector;
use flashorder_network::{Network, PeerStats};
use flashorder_replica::wiring::{self, Event, Input, Route};
use flashorder_replica::{Membership, StageId};
use flashorder_types::client::{Executed, Notice, Origin, Reply, Sender, Status, Submission};
use flashorder_types::machine::{Action, Effects, Packet, Recipient};
use flashorder_types::{ClientId, Committee, ReplicaId, Signer};
use tokio::sync::{Notify, mpsc, oneshot};

use crate::clients::{Intake, Outboxes};
use crate::clock::Clock;
use crate::credit::{self, Budget, Credit};
use crate::journey::Journey;
use crate::mailboxes::{Mailboxes, ToReader, ToStage, ToWriter};
use crate::metrics::Metrics;
use crate::requests::Requests;
use crate::screen::Screen;
use crate::vitals::Vitals;

/// What all of a node's actors and tasks share.
pub(crate) struct Router {
    pub(crate) committee: Arc<Committee>,
    pub(crate) membership: Membership,
    pub(crate) clock: Clock,
    /// The links to the other members, while it votes.
    pub(crate) network: Option<Network>,
    /// A queue of questions for each source.
    pub(crate) sources: OnceLock<Vec<mpsc::Sender<Bytes>>>,
    pub(crate) clients: Outboxes,
    pub(crate) intake: Intake,
    /// Who may submit, unless anyone may.
    pub(crate) roster: Option<Roster>,
    pub(crate) requests: Requests,
    pub(crate) metrics: Metrics,
    pub(crate) vitals: Vitals,
    /// Set once all the actors exist, before any of them is given work.
    pub(crate) mailboxes: OnceLock<Mailboxes>,
    /// Signalled when the stages must be built again from the store.
    pub(crate) reload: Notify,
    /// Signalled when it has been removed from the committee, and may stop.
    pub(crate) retired: Notify,
    /// Its place in the committee, while it votes.
    pub(crate) me: Option<ReplicaId>,
    journey: Journey,
    fetches: Vec<Budget>,
    log_reads: Budget,
    screen: Option<Screen>,
}

impl Router {
    pub(crate) fn new(
        membership: Membership,
        network: Option<Network>,
        clock: Clock,
        inspector: Option<Arc<dyn Inspector>>,
        roster: Option<Roster>,
    ) -> Self {
        let (committee, metrics) = (membership.committee.clone(), Metrics::new());
        let me = membership.signer().map(Signer::id);
        Self {
            fetches: committee.replicas().map(|_| Budget::new(credit::PEER_FETCHES)).collect(),
            screen: inspector.map(|inspector| Screen::new(inspector, committee.clone())),
            committee,
            membership,
            clock,
            network,
            sources: OnceLock::new(),
            clients: Outboxes::default(),
            intake: Intake::default(),
            roster,
            mailboxes: OnceLock::new(),
            reload: Notify::new(),
            retired: Notify::new(),
            me,
            requests: Requests::default(),
            journey: Journey::new(metrics.latency.clone()),
            metrics,
            vitals: Vitals::new(me.unwrap_or_default()),
            log_reads: Budget::new(credit::LOG_READS),
        }
    }

    /// The state of the link to each other member. There are none while it does not vote.
    pub(crate) fn links(&self) -> impl Iterator<Item = (ReplicaId, PeerStats)> {
        let stats = self.network.iter().flat_map(Network::stats);
        self.committee.replicas().zip(stats).filter(|(peer, _)| Some(*peer) != self.me)
    }

    // A send fails only if the actor has stopped, and then its supervisor is stopping the node.
    pub(crate) fn to_writer(&self, message: ToWriter) {
        let _ = self.mailboxes.wait().writer.send_message(message);
    }

    pub(crate) fn to_reader(&self, message: ToReader) {
        let _ = self.mailboxes.wait().reader.send_message(message);
    }

    fn to_stage(&self, input: Input, credit: &Credit) {
        let credit = if input.is_commit() { Credit::NONE } else { credit.clone() };
        let stage: StageId = input.stage();
        let mailbox = &self.mailboxes.wait().stages[stage as usize];
        self.metrics.stage(stage).queued.inc();
        let span = self.journey.span(&input);
        let _ = mailbox.send_message(ToStage(Some(input), credit, span));
    }

    /// Performs one step's effects, or returns why the node must halt.
    pub(crate) fn apply(&self, effects: Effects<Route>, credit: &Credit) -> Result<(), String> {
        let Effects { writes, immediate, durable, halt } = effects;
        if let Some(reason) = halt {
            return Err(reason);
        }
        if !writes.is_empty() || !durable.is_empty() {
            self.to_writer(ToWriter::Step { writes, durable, credit: credit.clone() });
        }
        immediate.into_iter().for_each(|action| self.perform(action, credit));
        Ok(())
    }

    pub(crate) fn perform(&self, action: Action<Route>, credit: &Credit) {
        match action {
            Action::Send(packet) => self.send(packet),
            Action::Emit(route) => self.route(route, credit),
        }
    }

    pub(crate) fn route(&self, route: Route, credit: &Credit) {
        match route {
            Route::Stage(input) => self.to_stage(input, credit),
            Route::Driver(event) => self.on_event(event),
        }
    }

    /// A frame that finds its queue full is dropped: the protocol repeats or fetches what matters.
    pub(crate) fn send(&self, Packet { to, lane, frame }: Packet) {
        let wanted = |peer: &ReplicaId| to == Recipient::Others || to == Recipient::One(*peer);
        let Some(network) = &self.network else { return };
        for peer in self.committee.replicas().filter(|peer| Some(*peer) != self.me).filter(wanted) {
            network.send(peer.index(), lane, frame.clone());
        }
    }

    pub(crate) fn may_submit(&self, sender: Sender) -> bool {
        self.roster.is_none() || matches!(sender, Sender::Listed(_))
    }

    /// Hands a client's transactions to the worker, less those that the application refuses.
    /// See [`Screen::sift`] for `spent`.
    pub(crate) async fn submit(
        &self,
        origin: Origin,
        mut items: Vec<Submission>,
        spent: &mut Duration,
        credit: &Credit,
    ) {
        // Whoever sends to a process that does not vote has an old committee file, or is early.
        let Some(screen) = self.screen.as_ref().filter(|_| self.me.is_some()) else { return };
        let refused = screen.sift(&mut items, spent).await;
        if !refused.is_empty() {
            self.on_event(Event::Receipts(origin.client, refused));
        }
        if !items.is_empty() {
            self.route(wiring::submit(origin, items), credit);
        }
    }

    /// Reads the log by way of the writer, so that whatever has had a receipt is there. Returns
    /// nothing if the node is stopping.
    pub(crate) async fn read_log(&self, from: u64, limit: usize) -> Option<Reply> {
        let (answer, answered) = oneshot::channel();
        let _credit = self.log_reads.take(0).await;
        let read = ToReader::Log { from, limit, answer, _credit };
        self.to_writer(ToWriter::ThenRead(read));
        answered.await.ok()
    }

    /// The replica's state, given how far execution has come.
    pub(crate) fn status(&self, executed: Executed) -> Status {
        let mut status = self.vitals.get().status.clone();
        let links = self.network.as_ref().map(Network::stats).unwrap_or_default();
        status.peers = links.iter().filter(|link| link.connected).count();
        status.round_trips_us = links.iter().map(|link| link.rtt.as_micros() as u64).collect();
        status.executed = executed;
        status
    }

    fn on_notice(&self, client: ClientId, notice: Notice) {
        match notice {
            Notice::Credit(credit) => self.clients.send(client, &Reply::Credit(credit)),
            Notice::CreditLater(credit) => self.clients.send_later(client, &Reply::Credit(credit)),
            Notice::Hold => self.clients.hold(client, true),
            Notice::Resume => self.clients.hold(client, false),
            Notice::Dismiss => self.clients.cut(client, "it sent far more than its credit"),
        }
    }

    fn on_event(&self, event: Event) {
        self.metrics.observe(&event);
        self.vitals.observe(&event, self.clock.now());
        match event {
            Event::Receipts(client, receipts) if Requests::serves(client) => {
                self.requests.decided(&receipts)
            }
            Event::Receipts(client, receipts) => self.clients.send_receipts(client, &receipts),
            Event::Notice(client, notice) => self.on_notice(client, notice),
            Event::Accepted(client, ticket, _) if Requests::serves(client) => {
                self.requests.accepted(ticket)
            }
            Event::Found(ticket, found) => self.requests.found(ticket, found),
            Event::Viewed(ticket, viewed) => self.requests.viewed(ticket, viewed),
            Event::Status(Requests::CLIENT, executed) => self.requests.executed(executed),
            Event::Status(client, executed) => {
                self.clients.send(client, &Reply::Status(self.status(executed)));
            }
            Event::Serve(peer, fetch) => {
                if let Some(credit) = self.fetches[peer.index()].try_take(0) {
                    self.to_reader(ToReader::Serve(peer, fetch, credit));
                }
            }
            Event::Ask(source, question) => {
                self.sources.wait().get(source).map(|queue| queue.try_send(question));
            }
            Event::Round(_) => self.journey.proposed(),
            Event::Reload => self.reload.notify_one(),
            Event::Retired => self.retired.notify_one(),
            _ => {}
        }
    }
}
