//! Stages that may not run yet, because the checkpointer's roll call is still open, or do not run at all.

use flashorder_consensus as consensus;
use flashorder_mempool::{observer, primary, worker};
use flashorder_sequencing as sequencer;
use flashorder_types::Timestamp;
use flashorder_types::machine::Effects;
use flashorder_types::pipeline::{Inquiry, Watched};

use crate::Stage;
use crate::wiring::{Event, Input, Route};

/// A stage that signs. It takes no step until [`Input::Admit`], so that the store holds no new
/// signature for a peer to fetch before the roll call is passed.
///
/// What peers send it meanwhile is lost, as if the replica were still down. They are told when it
/// has been admitted, and then greet it as they would on a new connection.
pub(crate) struct Gated {
    stage: Box<dyn Stage>,
    /// Its first step, and its inputs from our other stages since, until it is admitted.
    held: Option<(Effects<Route>, Vec<Input>)>,
}

impl Gated {
    pub(crate) fn new(stage: Box<dyn Stage>, first_step: Effects<Route>) -> Self {
        Self { stage, held: Some((first_step, Vec::new())) }
    }
}

/// Whether `input` comes from a peer. Our own stages never repeat theirs, and admission bounds those.
fn is_from_peer(input: &Input) -> bool {
    use {consensus::Input as C, primary::Input as P};
    matches!(
        input,
        Input::Primary(P::Header(_) | P::Tip(..) | P::TipStored(..) | P::Vote(_))
            | Input::Primary(P::Certificate(_) | P::Claimed(..) | P::LinkUp(_))
            | Input::Consensus(C::Proposal(_) | C::Vote(_) | C::Timeout(_) | C::Overdue(..))
            | Input::Consensus(C::Progress(..) | C::FetchBlocks(..) | C::Block(_))
            | Input::Consensus(C::Optimistic(_) | C::Lacking(..) | C::Supports(..) | C::LinkUp(_))
    )
}

impl Stage for Gated {
    fn handle(&mut self, input: Input, now: Timestamp) -> Effects<Route> {
        let Some((mut effects, mut inputs)) = self.held.take() else {
            return self.stage.handle(input, now);
        };
        match input {
            Input::Admit(_) => {
                effects.append(self.stage.wake(now));
                inputs.into_iter().for_each(|input| effects.append(self.stage.handle(input, now)));
                return effects;
            }
            Input::Primary(primary::Input::RollCall(..))
            | Input::Observer(observer::Input::Close) => {
                self.held = Some((effects, inputs));
                return Absent.handle(input, now);
            }
            _ if is_from_peer(&input) => {}
            _ => inputs.push(input),
        }
        self.held = Some((effects, inputs));
        Effects::default()
    }

    fn wake(&mut self, now: Timestamp) -> Effects<Route> {
        if self.held.is_some() { Effects::default() } else { self.stage.wake(now) }
    }

    fn deadline(&self) -> Option<Timestamp> {
        self.stage.deadline().filter(|_| self.held.is_none())
    }
}

/// Stands in for a stage that does not run: while a replica that is rejoining learns its fences, or
/// in a process that does not vote.
pub(crate) struct Absent;

impl Stage for Absent {
    fn handle(&mut self, input: Input, _: Timestamp) -> Effects<Route> {
        let mut effects = Effects::default();
        match input {
            // Another replica may be rejoining too, and need our answer.
            Input::Primary(primary::Input::RollCall(peer, fetch)) => {
                effects.emit(Event::Serve(peer, fetch).into());
            }
            Input::Worker(worker::Input::Inquire(ticket, id)) => {
                let item = Watched { ticket, id, bytes: 0 };
                effects.emit(
                    sequencer::Input::Inquiry(Inquiry { item, seq: None, seen: false }).into(),
                );
            }
            Input::Worker(worker::Input::Close) | Input::Observer(observer::Input::Close) => {
                effects.emit_durable(Event::Reload.into())
            }
            _ => {}
        }
        effects
    }

    fn wake(&mut self, _: Timestamp) -> Effects<Route> {
        Effects::default()
    }

    fn deadline(&self) -> Option<Timestamp> {
        None
    }
}
