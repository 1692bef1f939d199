//! Starts the actors and notices when one ends. None is restarted: a stage that failed may have
//! lost what it knew, and the safe way back is through the store.

use std::time::Duration;

use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, SupervisionEvent};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::mpsc;

use crate::NodeError;

/// Where an actor runs.
pub(crate) enum Thread {
    /// On the caller's runtime. Its steps must be short.
    Shared,
    /// On a thread of its own, where it may block.
    Own,
}

struct Root(mpsc::Sender<(ActorId, String)>);

impl Actor for Root {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        _: ActorRef<()>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let ended = match event {
            SupervisionEvent::ActorFailed(actor, error) => (actor.get_id(), error.to_string()),
            SupervisionEvent::ActorTerminated(actor, ..) => (actor.get_id(), "it ended".into()),
            _ => return Ok(()),
        };
        // Only the first is wanted: it is the cause of the rest.
        let _ = self.0.try_send(ended);
        Ok(())
    }
}

pub(crate) struct Supervisor {
    root: ActorRef<()>,
    ended: mpsc::Receiver<(ActorId, String)>,
    children: Vec<(&'static str, ActorCell)>,
    pools: Vec<Runtime>,
}

fn failed(actor: &'static str, reason: impl ToString) -> NodeError {
    NodeError::Actor { actor, reason: reason.to_string() }
}

impl Supervisor {
    pub(crate) async fn new() -> Result<Self, NodeError> {
        let (report, ended) = mpsc::channel(1);
        let spawned = Actor::spawn(None, Root(report), ()).await;
        let (root, _) = spawned.map_err(|error| failed("supervisor", error))?;
        Ok(Self { root, ended, children: Vec::new(), pools: Vec::new() })
    }

    /// Starts a runtime of one thread, which ends with this.
    pub(crate) fn thread(&mut self, name: &str, with: &mut Builder) -> Result<Handle, NodeError> {
        let pool = with.worker_threads(1).thread_name(name).build()?;
        Ok(self.pools.push_mut(pool).handle().clone())
    }

    pub(crate) async fn spawn<A: Actor>(
        &mut self,
        name: &'static str,
        thread: Thread,
        actor: A,
        arguments: A::Arguments,
    ) -> Result<ActorRef<A::Msg>, NodeError> {
        let handle = match thread {
            Thread::Shared => Handle::current(),
            Thread::Own => self.thread(name, Builder::new_multi_thread().enable_time())?,
        };
        // Unnamed, because ractor's names are global to the process.
        let spawning =
            handle.spawn(Actor::spawn_linked(None, actor, arguments, self.root.get_cell()));
        let spawned = spawning.await.map_err(|error| failed(name, error))?;
        let (actor, _) = spawned.map_err(|error| failed(name, error))?;
        self.children.push((name, actor.get_cell()));
        Ok(actor)
    }

    /// Waits for an actor to end, and says which and why.
    pub(crate) async fn failure(&mut self) -> NodeError {
        let Some((id, reason)) = self.ended.recv().await else {
            return failed("supervisor", "it ended");
        };
        let child = self.children.iter().find(|(_, child)| child.get_id() == id);
        failed(child.map_or("unknown", |(name, _)| name), reason)
    }

    /// Stops the actors in the order in which they were started. Each has `patience` to finish its
    /// step, but `awaited` is waited for however long it takes.
    pub(crate) async fn stop(&mut self, patience: Duration, awaited: Option<&str>) {
        for (name, child) in &self.children {
            // One that has failed is stopped already, and one that is stuck is left to the exit.
            let _ = child.stop_and_wait(None, (awaited != Some(name)).then_some(patience)).await;
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.root.kill();
        self.pools.drain(..).for_each(Runtime::shutdown_background);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Fragile;

    impl Actor for Fragile {
        type Msg = bool;
        type State = ();
        type Arguments = ();

        async fn pre_start(&self, _: ActorRef<bool>, (): ()) -> Result<(), ActorProcessingErr> {
            Ok(())
        }

        async fn handle(
            &self,
            _: ActorRef<bool>,
            panics: bool,
            (): &mut (),
        ) -> Result<(), ActorProcessingErr> {
            assert!(!panics, "an invariant broke");
            Err("the disk is full".into())
        }
    }

    /// Reports once it has finished stopping, which takes a while.
    struct Slow(mpsc::Sender<()>);

    impl Actor for Slow {
        type Msg = ();
        type State = ();
        type Arguments = ();

        async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
            Ok(())
        }

        async fn post_stop(&self, _: ActorRef<()>, (): &mut ()) -> Result<(), ActorProcessingErr> {
            tokio::time::sleep(Duration::from_millis(100)).await;
            Ok(self.0.send(()).await?)
        }
    }

    #[tokio::test]
    async fn stopping_outlasts_its_patience_for_the_actor_that_is_awaited() {
        let (mut supervisor, (report, mut finished)) =
            (Supervisor::new().await.unwrap(), mpsc::channel(1));
        supervisor.spawn("writer", Thread::Own, Slow(report), ()).await.unwrap();
        supervisor.stop(Duration::ZERO, Some("writer")).await;
        assert_eq!(finished.try_recv(), Ok(()));
    }

    #[tokio::test]
    async fn an_actor_that_fails_or_panics_is_named_with_its_reason() {
        for (panics, reason) in [(false, "the disk is full"), (true, "an invariant broke")] {
            let mut supervisor = Supervisor::new().await.unwrap();
            supervisor.spawn("bystander", Thread::Shared, Fragile, ()).await.unwrap();
            let actor = supervisor.spawn("fragile", Thread::Own, Fragile, ()).await.unwrap();
            actor.send_message(panics).unwrap();
            let message = supervisor.failure().await.to_string();
            assert_eq!(message, format!("the fragile actor stopped the node: {reason}"));
        }
    }
}
