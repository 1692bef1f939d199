//! The application's recent states, for queries.
//!
//! A client needs f + 1 replicas to answer at one height, and they are seldom level. So each holds its
//! last few states, but only while someone is asking.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use flashorder_types::{Height, Timestamp};

use crate::{Hosted, View};

const MAX_HELD: usize = 32;
/// For how long after a query the states are held.
const INTEREST: Duration = Duration::from_secs(10);

/// The application's state at one height.
pub struct Viewed {
    /// That height.
    pub height: Height,
    /// The state, unless the application takes no queries.
    pub view: Option<Arc<dyn View>>,
}

impl fmt::Debug for Viewed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Viewed").field("height", &self.height).finish_non_exhaustive()
    }
}

#[derive(Default)]
pub(super) struct Views {
    /// Each is the state from its height up to the next one's.
    held: VecDeque<Viewed>,
    wanted_until: Timestamp,
}

impl Views {
    /// Notes that the block at `height` has changed the state.
    pub(super) fn changed(&mut self, application: &mut Hosted, height: Height, now: Timestamp) {
        if now >= self.wanted_until {
            return self.held.clear();
        }
        self.held.push_back(Viewed { height, view: application.view() });
        if self.held.len() > MAX_HELD {
            self.held.pop_front();
        }
    }

    /// The state at `wanted` if that is held, and otherwise the present one, which is at `newest`.
    pub(super) fn at(
        &mut self,
        application: &mut Hosted,
        (wanted, newest): (Option<Height>, Height),
        now: Timestamp,
    ) -> Viewed {
        self.wanted_until = now + INTEREST;
        if self.held.is_empty() {
            self.changed(application, newest, now);
        }
        let height = wanted.filter(|it| (self.held[0].height..=newest).contains(it));
        let height = height.unwrap_or(newest);
        let held = self.held.iter().rfind(|it| it.height <= height);
        Viewed { height, view: held.and_then(|it| it.view.clone()) }
    }
}
