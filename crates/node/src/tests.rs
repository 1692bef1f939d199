//! What clients can make the router do, with a writer that never gets to its messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flashorder_execution::Inspector;
use flashorder_ordering::Params;
use flashorder_replica::Identity;
use flashorder_types::client::Submission;
use flashorder_types::storage::MemoryDisk;
use flashorder_types::{Committee, Component, Member, Rules, SigningKey, Transaction};
use futures_util::FutureExt;
use ractor::{Actor, ActorProcessingErr, ActorRef, Message};
use tokio::sync::mpsc;
use tokio::task::{JoinSet, unconstrained, yield_now};

use crate::clock::Clock;
use crate::mailboxes::{Mailboxes, ToWriter};
use crate::router::Router;
use crate::screen::Screen;

/// An actor that hands its messages to the test.
struct Sink<M>(mpsc::UnboundedSender<M>);

impl<M: Message> Actor for Sink<M> {
    type Msg = M;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<M>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(&self, _: ActorRef<M>, sent: M, (): &mut ()) -> Result<(), ActorProcessingErr> {
        let _ = self.0.send(sent);
        Ok(())
    }
}

async fn sink<M: Message>() -> (ActorRef<M>, mpsc::UnboundedReceiver<M>) {
    let (sender, messages) = mpsc::unbounded_channel();
    (Actor::spawn(None, Sink(sender), ()).await.unwrap().0, messages)
}

/// Takes as long as a signature check, refuses every third payload, and counts them all.
#[derive(Default)]
struct Costly(AtomicUsize);

impl Inspector for Costly {
    fn admit(&self, payload: &[u8]) -> bool {
        std::thread::sleep(Duration::from_micros(50));
        self.0.fetch_add(1, Relaxed);
        !payload[0].is_multiple_of(3)
    }
}

pub(crate) fn committee() -> Arc<Committee> {
    let member = |seed| Member::new(SigningKey::from_bytes(&[seed; 32]).verifying_key(), "", "");
    let rules = Rules::new(Params::new(5, 1), Component::named("none"), Component::named("log"));
    Arc::new(Committee::new((1..=5).map(member).collect(), rules).unwrap())
}

fn router() -> Router {
    let learner = Identity { committee: committee(), key: None, sources: Vec::new() };
    Router::new(learner.membership(&MemoryDisk::default()).unwrap(), None, Clock::new(), None, None)
}

#[tokio::test]
async fn clients_that_ask_for_the_log_and_hang_up_leave_a_bounded_queue() {
    let (router, (writer, mut queue)) = (router(), sink().await);
    let reader = sink().await.0;
    router.mailboxes.get_or_init(|| Mailboxes { stages: Vec::new(), writer, reader });
    let hang_up = || assert!(unconstrained(router.read_log(0, 1)).now_or_never().is_none());

    // The second time shows that room comes back once the reads are done.
    for _ in 0..2 {
        (0..1_000).for_each(|_| hang_up());
        router.to_writer(ToWriter::Commit);
        let mut reads = 0;
        while let Some(ToWriter::ThenRead(_)) = queue.recv().await {
            reads += 1;
        }
        assert_eq!(reads, 32);
    }
}

#[tokio::test]
async fn other_tasks_run_between_short_slices_of_costly_checks_however_many_clients_there_are() {
    let costly = Arc::new(Costly::default());
    let (screen, mut clients) =
        (Arc::new(Screen::new(costly.clone(), committee())), JoinSet::new());
    for _ in 0..8 {
        let screen = screen.clone();
        clients.spawn(async move {
            let submission = |ticket: u64| {
                let transaction = Transaction::new(vec![ticket as u8], 1);
                Submission { ticket, transaction }
            };
            let mut items: Vec<_> = (0..200).map(submission).collect();
            let refused = screen.sift(&mut items, &mut Duration::from_secs(1)).await;
            assert!(refused.iter().map(|it| it.ticket).eq((0..200_u64).step_by(3)));
            let kept = (0..200_u64).filter(|it| !it.is_multiple_of(3));
            assert!(items.iter().map(|it| it.ticket).eq(kept));
        });
    }
    let mut checked = 0;
    while !clients.is_empty() {
        yield_now().await;
        let before = std::mem::replace(&mut checked, costly.0.load(Relaxed));
        assert!(checked - before <= 96, "{} checks in one go", checked - before);
        clients.try_join_next().transpose().unwrap();
    }
    assert_eq!(checked, 8 * 200);
}
