//! Whoever is waiting for a run: told of progress, and able to call it off.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;

use crate::{Phase, Progress};

type Listener<'a> = Box<dyn FnMut(Progress) + Send + 'a>;

pub(crate) struct Watcher<'a> {
    cancel: watch::Sender<bool>,
    progress: Mutex<(Progress, Listener<'a>)>,
}

impl<'a> Watcher<'a> {
    pub(crate) fn new(listener: impl FnMut(Progress) + Send + 'a) -> Self {
        Self {
            cancel: watch::Sender::new(false),
            progress: Mutex::new((start(), Box::new(listener))),
        }
    }

    /// Nobody.
    pub(crate) fn idle() -> Self {
        Self::new(|_| {})
    }

    /// Runs `work` to its end, and tells it to wind up if `cancel` completes first.
    pub(crate) async fn over<T>(&self, work: impl Future<Output = T>, cancel: impl Future) -> T {
        let relay = async {
            cancel.await;
            self.cancel.send_replace(true);
            std::future::pending().await
        };
        tokio::select! {
            biased;
            never = relay => never,
            done = work => done,
        }
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        *self.cancel.borrow()
    }

    pub(crate) fn cancelled(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut cancel = self.cancel.subscribe();
        async move { drop(cancel.wait_for(|&cancelled| cancelled).await) }
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.update(|now| {
            *now = Progress { phase, ..if phase == Phase::Starting { start() } else { *now } }
        });
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Progress)) {
        let (now, listener) = &mut *self.progress.lock().unwrap_or_else(PoisonError::into_inner);
        change(now);
        listener(*now);
    }
}

fn start() -> Progress {
    Progress { phase: Phase::Starting, elapsed: Duration::ZERO, committed: 0, current_tps: 0.0 }
}
