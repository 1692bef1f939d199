//! Liars that keep something back.

use flashorder_mempool::observer;
use flashorder_replica::wiring::{Event, Input, Route};
use flashorder_types::Timestamp;
use flashorder_types::machine::{Action, Effects};
use flashorder_types::messages::Message;
use flashorder_types::storage::{Table, Write};

use crate::lie::{Lie, sent};

/// It still tells its status, so that whoever runs the cluster can see that it is up.
pub(crate) struct Silent;

impl Lie for Silent {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        for actions in [&mut effects.immediate, &mut effects.durable] {
            actions.retain(|action| {
                !matches!(
                    action,
                    Action::Send(_)
                        | Action::Emit(Route::Driver(Event::Receipts(..) | Event::Serve(..)))
                )
            });
        }
    }
}

pub(crate) struct WithholdObservations;

impl Lie for WithholdObservations {
    fn hear(&mut self, input: Input) -> Vec<Input> {
        match input {
            Input::Observer(observer::Input::Observed(_)) => Vec::new(),
            other => vec![other],
        }
    }
}

pub(crate) struct WithholdBatches;

impl Lie for WithholdBatches {
    fn say(&mut self, effects: &mut Effects<Route>, _: Timestamp) {
        effects.durable.retain(|action| !matches!(sent(action), Some(Message::Part(_))));
        // Requests are answered straight from the store, so the batch must not be there either.
        effects
            .writes
            .retain(|write| !matches!(write, Write::Put(key, _) if key.table == Table::Batches));
    }
}
