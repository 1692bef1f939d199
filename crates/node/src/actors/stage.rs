//! The shell around a stage's state machine.

use std::future;
use std::sync::Arc;
use std::time::Instant;

use flashorder_replica::{Stage, StageId};
use flashorder_types::Timestamp;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::Span;

use crate::credit::{self, Budget};
use crate::mailboxes::ToStage;
use crate::router::Router;

pub(crate) struct StageActor;

pub(crate) struct State {
    id: StageId,
    stage: Box<dyn Stage>,
    router: Arc<Router>,
    started: watch::Receiver<bool>,
    /// When the timer task will next wake the stage. It may be earlier than the stage needs.
    alarm: watch::Sender<Option<Timestamp>>,
    timer: JoinSet<()>,
}

impl State {
    /// The stage takes no input until `started` is true.
    pub(crate) fn new(
        id: StageId,
        stage: Box<dyn Stage>,
        router: Arc<Router>,
        started: watch::Receiver<bool>,
    ) -> Self {
        let alarm = watch::Sender::new(Some(Timestamp(0)));
        Self { id, stage, router, started, alarm, timer: JoinSet::new() }
    }
}

impl Actor for StageActor {
    type Msg = ToStage;
    type State = State;
    type Arguments = State;

    async fn pre_start(
        &self,
        _: ActorRef<ToStage>,
        state: State,
    ) -> Result<State, ActorProcessingErr> {
        Ok(state)
    }

    async fn post_start(
        &self,
        myself: ActorRef<ToStage>,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        state.started.wait_for(|started| *started).await?;
        state.timer.spawn(ring(myself, state.alarm.subscribe(), state.router.clone()));
        Ok(())
    }

    async fn handle(
        &self,
        _: ActorRef<ToStage>,
        ToStage(input, credit, span): ToStage,
        state: &mut State,
    ) -> Result<(), ActorProcessingErr> {
        let now = state.router.clock.now();
        let (woken, started) = (input.is_none(), Instant::now());
        let metrics = state.router.metrics.stage(state.id);
        metrics.cpu.measure(|| {
            let _span = span.map(Span::entered);
            let _step = state.router.vitals.step_of(state.id).map(|it| it.time(now));
            let effects = match input {
                Some(input) => state.stage.handle(input, now),
                None => state.stage.wake(now),
            };
            state.router.apply(effects, &credit)
        })?;
        metrics.stepped(!woken, started.elapsed());

        // Most inputs only put a deadline off. Waking early is cheaper than resetting the timer.
        let wanted = state.stage.deadline();
        state.alarm.send_if_modified(|alarm| {
            let sooner = wanted.is_some_and(|wanted| alarm.is_none_or(|alarm| wanted < alarm));
            if woken || sooner {
                *alarm = wanted;
            }
            woken || sooner
        });
        Ok(())
    }
}

/// Wakes the stage once for each time that its alarm is set to.
async fn ring(
    stage: ActorRef<ToStage>,
    mut alarm: watch::Receiver<Option<Timestamp>>,
    router: Arc<Router>,
) {
    let budget = Budget::new(credit::TIMER);
    loop {
        let due = *alarm.borrow_and_update();
        let wake = async {
            if let Some(due) = due {
                tokio::time::sleep(due.since(router.clock.now())).await;
                let _ = stage.send_message(ToStage(None, budget.take(0).await, None));
            }
            future::pending::<()>().await;
        };
        tokio::select! {
            changed = alarm.changed() => if changed.is_err() { return },
            () = wake => {}
        }
    }
}
