//! Clients' QUIC connections.

mod intake;
mod outboxes;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use flashorder_network::{ClientListener, FrameReader, FrameWriter};
use flashorder_replica::{Role, wiring};
use flashorder_types::client::{
    Detailed, MAX_HANDOVERS, Origin, Pacing, Proof, Receipt, Refusal, Reply, Request, Sender,
    Submission, Verdict,
};
use flashorder_types::codec::Blob;
use flashorder_types::epoch::{Approval, Charter};
use flashorder_types::{ClientId, codec};
use tokio::task::JoinSet;

pub(crate) use intake::{Intake, Share};
pub(crate) use outboxes::Outboxes;
use outboxes::Signals;

use crate::credit::Credit;
use crate::service::Service;

/// Serves clients until the listener closes or this task is dropped.
pub(crate) async fn accept(listener: Arc<ClientListener>, service: Service) {
    let (mut connections, mut next) = (JoinSet::new(), 0);
    while let Some((writer, reader)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(serve(ClientId(next), writer, reader, service.clone()));
        next += 1;
    }
}

async fn serve(client: ClientId, mut writer: FrameWriter, reader: FrameReader, service: Service) {
    let router = &service.router;
    let sender = Sender::at(writer.remote_addr().ip());
    let pacing = if writer.revision() == 0 { Pacing::Backpressure } else { Pacing::Credit };
    let signals = router.clients.open(client, sender);
    let origin = Origin { client, sender, pacing };
    let (revision, binding) = (writer.revision(), writer.binding());
    let mut session = Session {
        origin,
        revision,
        binding,
        is_member: false,
        signals: &signals,
        service: &service,
    };
    let (closed, mut cut) = (writer.closed(), signals.cut.subscribe());
    let write = async {
        loop {
            match router.clients.next(client) {
                Some(frame) => writer.send(frame).await.map_err(|error| error.to_string())?,
                None => signals.ready.notified().await,
            }
        }
    };
    let cut = async {
        let reason = cut.wait_for(Option::is_some).await.ok().and_then(|reason| *reason);
        Err(reason.unwrap_or_default().to_owned())
    };
    let ended: Result<(), String> = tokio::select! {
        ended = write => ended,
        ended = cut => ended,
        ended = session.read(reader, closed) => ended,
    };
    router.clients.cut(client, "the connection has ended");
    router.route(wiring::leave(client), &Credit::NONE);
    if let Err(reason) = ended {
        tracing::debug!(%client, reason, "closed a client's connection");
        writer.close(&reason);
    }
}

/// The reading half of one connection.
struct Session<'a> {
    origin: Origin,
    revision: u8,
    binding: [u8; 32],
    /// Whether it has proved the key of a member of the newest committee, or of the one before.
    is_member: bool,
    signals: &'a Signals,
    service: &'a Service,
}

impl Session<'_> {
    async fn read(
        &mut self,
        mut reader: FrameReader,
        closed: impl Future<Output = ()>,
    ) -> Result<(), String> {
        let (router, client) = (&*self.service.router, self.origin.client);
        let mut share = router.intake.share(self.origin.sender);
        let (mut held, mut closed) = (self.signals.held.subscribe(), pin!(closed));
        let (mut spent, mut is_first) = (Duration::ZERO, true);
        self.join(&share.requests.take(0).await);
        while let Some(length) = reader.next_length().await.map_err(|error| error.to_string())? {
            tokio::select! {
                biased;
                _ = held.wait_for(|held| !held) => {}
                () = &mut closed => break,
            }
            let (frame, credit) = router.intake.read(&mut reader, length, &share).await?;
            let request = router.metrics.ingress.measure(|| codec::decode(&frame));
            match request.map_err(|error| format!("bad request: {error}"))? {
                Request::Submit(items) if self.may_submit(&items) => {
                    router.submit(self.origin, items, &mut spent, &credit).await;
                }
                Request::Submit(items) => self.refuse_unlisted(&items),
                Request::Status => router.route(wiring::ask_status(client), &credit),
                Request::Identify(proof) => {
                    self.is_member |= is_first && self.proves_member(&proof);
                    let roster = router.roster.as_ref().filter(|_| is_first);
                    if let Some(sender) = roster.and_then(|it| it.identify(&proof, self.binding)) {
                        reader.count_as(sender);
                        router.clients.count_as(client, sender);
                        (self.origin.sender, share) = (sender, router.intake.share(sender));
                        self.join(&credit);
                    }
                }
                Request::Pull(question) => {
                    drop(credit);
                    let Service { router, disk, feed, .. } = self.service;
                    let (store, asker) =
                        ((router.clone(), disk.clone()), (&*share, self.is_member));
                    let replies = feed.answer(store, asker, &question.0).await?;
                    replies.iter().for_each(|reply| router.clients.send(client, reply));
                }
                question => {
                    // It may take long, and must not hold up other clients' requests meanwhile.
                    drop(credit);
                    router.clients.send(client, &self.answer(question, &share).await?);
                }
            }
            is_first = false;
        }
        Ok(())
    }

    async fn answer(&self, question: Request, share: &Share) -> Result<Reply, &'static str> {
        let Service { router, .. } = self.service;
        Ok(match question {
            Request::Read { from, limit } => {
                let _turn = share.reads.take(0).await;
                match router.read_log(from, limit as usize).await.ok_or("the node is stopping")? {
                    Reply::Entries(entries) if self.revision >= 2 => {
                        Reply::Log(entries.into_iter().map(Detailed).collect())
                    }
                    reply => reply,
                }
            }
            Request::Length if matches!(router.membership.role, Role::Joining | Role::Retired) => {
                Reply::Busy
            }
            Request::Length => Reply::Length(*router.vitals.entries.borrow()),
            Request::Find(id) => {
                self.service.look_up(share, id).await.map_or(Reply::Busy, Reply::Found)
            }
            Request::Query { query, height } => {
                let answer = self.service.ask_application(share, query.0, height).await;
                answer.map_or(Reply::Busy, |(height, result)| Reply::Answer {
                    height,
                    result: result.map(Blob),
                })
            }
            Request::Handovers(epoch) => {
                let lineage = &router.membership.lineage;
                let handovers = lineage.since(epoch).iter().take(MAX_HANDOVERS).cloned();
                Reply::Handovers(Charter::of(lineage.first()).into(), handovers.collect())
            }
            Request::Vet(charter) => Reply::Vetted(self.service.vet(share, *charter).await),
            Request::Report => Reply::Report(self.service.report(None).to_string()),
            _ => return Err("this replica does not know that request"),
        })
    }

    /// A member's approval needs no listed sender, because it carries that member's signature.
    fn may_submit(&self, items: &[Submission]) -> bool {
        let router = &self.service.router;
        router.may_submit(self.origin.sender)
            || matches!(items, [only] if Approval::open(&only.transaction, &router.committee).is_some())
    }

    fn proves_member(&self, proof: &Proof) -> bool {
        let lineage = &self.service.router.membership.lineage;
        let recent =
            [Some(lineage.newest()), lineage.get(lineage.newest().epoch().saturating_sub(1))];
        let is_listed = |key| recent.iter().flatten().any(|it| it.position(&key).is_some());
        proof.proven_key(self.binding).is_some_and(is_listed)
    }

    /// Has the worker give the client its first credit, if it may submit.
    fn join(&self, credit: &Credit) {
        if self.service.router.may_submit(self.origin.sender) {
            self.service.router.route(wiring::join(self.origin), credit);
        }
    }

    fn refuse_unlisted(&self, items: &[Submission]) {
        // A client that takes no credit is of the first revision, which has no word for it.
        let is_current = self.origin.pacing == Pacing::Credit;
        let verdict =
            Verdict::Refused(if is_current { Refusal::Unlisted } else { Refusal::Invalid });
        let receipts = items.iter().map(|item| Receipt { ticket: item.ticket, verdict }).collect();
        let refused = wiring::Event::Receipts(self.origin.client, receipts);
        self.service.router.route(refused.into(), &Credit::NONE);
    }
}
