//! What the sequencer does with actors and engines that keep, or break, their contract.

use std::sync::Arc;

use flashorder_ordering::{Access, Engine, EngineError, Engines, Order, Params, Window};
use flashorder_sequencing::conformance::check;
use flashorder_sequencing::{ActorError, CommitOrder, Decision, FairOrder, OrderingActor, Pending};
use flashorder_types::Component;

fn fair(engine: Arc<dyn Engine>) -> Result<FairOrder, ActorError> {
    Ok(FairOrder::new(engine, Arc::new(|payload| Access::new(vec![], vec![payload[7].into()]))))
}

struct Scripted(fn(u32) -> Vec<u32>);

impl Engine for Scripted {
    fn name(&self) -> &str {
        "scripted"
    }

    fn order(&self, window: &Window, _: &Params) -> Result<Order, EngineError> {
        Ok(Order::new(self.0(window.len() as u32)))
    }
}

/// Releases what its function picks, given how often it has been called. It saves nothing.
struct Picker(u32, fn(u32, &Pending) -> Vec<u32>);

impl OrderingActor for Picker {
    fn order(&mut self, pending: &Pending) -> Result<Decision, ActorError> {
        self.0 += 1;
        Ok(Decision::new(vec![self.1(self.0, pending)]))
    }
}

fn fault_of(pick: fn(u32, &Pending) -> Vec<u32>) -> String {
    check(Component::named("picker"), |_| Ok(Picker(0, pick))).unwrap_err().to_string()
}

#[test]
fn every_built_in_actor_conforms() {
    check(Component::named("none"), |_| Ok(CommitOrder)).unwrap();
    let engines = Engines::builtin();
    for name in engines.names() {
        check(Component::named(name), |_| fair(engines.get(name).unwrap())).unwrap();
    }
}

#[test]
fn an_engine_that_panics_drops_or_repeats_a_transaction_is_named() {
    let fault = |script| {
        let outcome = check(Component::named("mine"), |_| fair(Arc::new(Scripted(script))));
        outcome.unwrap_err().to_string()
    };
    let named = "the engine \"mine\" failed at height 1: it";
    assert_eq!(
        fault(|len| panic!("{len} is too many")),
        format!("{named} panicked: 20 is too many")
    );
    for script in [|len| (1..len).collect(), |len| vec![0; len as usize]] {
        assert!(fault(script).starts_with(&format!("{named} dropped, repeated")));
    }
}

#[test]
fn an_actor_cannot_release_a_transaction_twice_or_invent_one() {
    assert!(fault_of(|_, pending| vec![pending.bodies()[0]; 2]).contains("twice"));
    assert!(fault_of(|_, _| vec![u32::MAX]).contains("without a body"));
}

#[test]
fn the_kit_catches_unsaved_state_and_starvation() {
    let every_other = |calls, pending: &Pending| pending.bodies()[..calls as usize % 2].to_vec();
    assert!(fault_of(every_other).contains("`save` leaves something out"));
    assert_eq!(fault_of(|_, _| Vec::new()), "600 ready transactions were never released");
}
