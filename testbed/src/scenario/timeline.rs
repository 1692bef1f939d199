//! Checking that a timeline of faults can be followed.

use std::time::Duration;

use super::Problem;
use crate::Liar;
use crate::script::{Action, Fault};

const MAX_FAULTS: usize = 1_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    Paused,
    Dead,
}

/// Gives the replicas that lie from the start, and the other faults in order of time.
pub(super) fn check(
    faults: &[Fault],
    nodes: usize,
    duration: Duration,
) -> Result<(Vec<Liar>, Vec<Fault>), Problem> {
    if faults.len() > MAX_FAULTS {
        return Err(Problem::at("fault")(format!("a timeline has at most {MAX_FAULTS} faults")));
    }
    let mut order: Vec<_> = faults.iter().enumerate().collect();
    order.sort_by_key(|(_, fault)| fault.at);
    let (mut states, mut liars, mut timeline) =
        (vec![State::Running; nodes], Vec::new(), Vec::new());
    for (place, fault) in order {
        let refuse =
            |(key, problem): (&str, String)| Problem::at(&format!("fault.{place}.{key}"))(problem);
        check_form(fault, nodes, duration)
            .and_then(|()| follow(fault, &mut states))
            .map_err(refuse)?;
        match fault.behaviour.filter(|_| fault.at.is_zero()) {
            Some(behaviour) => {
                liars.extend(fault.replicas.iter().map(|&replica| Liar { replica, behaviour }))
            }
            None => timeline.push(fault.clone()),
        }
    }
    let lies = |index: usize| {
        faults
            .iter()
            .any(|it| it.behaviour.is_some() && it.replicas.iter().any(|it| it.index() == index))
    };
    if (0..nodes).all(|index| states[index] == State::Dead || lies(index)) {
        return Err(Problem::at("fault")(
            "no honest replica is left at the end to check; restart one",
        ));
    }
    Ok((liars, timeline))
}

type Refusal = (&'static str, String);

fn check_form(fault: &Fault, nodes: usize, duration: Duration) -> Result<(), Refusal> {
    let (Fault { at, action, replicas, behaviour, engine }, name) = (fault, fault.action.name());
    if *at > duration {
        Err(("at", format!("this {name} at {at:?} comes after the load ends, at {duration:?}")))
    } else if let Some(stranger) = replicas.iter().find(|replica| replica.index() >= nodes) {
        Err((
            "replicas",
            format!("there is no replica {stranger}; they are numbered 0 to {}", nodes - 1),
        ))
    } else if *action == Action::Heal && !replicas.is_empty() {
        Err(("replicas", "heal ends every partition; leave out replicas".into()))
    } else if engine.is_some() && *action != Action::Handover {
        Err(("engine", "only action = \"handover\" takes an engine".into()))
    } else if ![Action::Heal, Action::Handover].contains(action) && replicas.is_empty() {
        Err(("replicas", format!("say which replicas the {name} is for, as replicas = [0]")))
    } else if behaviour.is_some() != (*action == Action::Byzantine) {
        Err((
            "behaviour",
            "action = \"byzantine\" needs a behaviour, and no other takes one".into(),
        ))
    } else {
        Ok(())
    }
}

fn follow(fault: &Fault, states: &mut [State]) -> Result<(), Refusal> {
    for replica in &fault.replicas {
        let state = &mut states[replica.index()];
        let already = match (fault.action, *state) {
            (Action::Kill | Action::Pause | Action::Resume, State::Dead) => Some("dead"),
            (Action::Pause, State::Paused) => Some("paused"),
            (Action::Resume, State::Running) => Some("running"),
            _ => None,
        };
        if let Some(already) = already {
            let (name, at) = (fault.action.name(), fault.at);
            return Err((
                "action",
                format!("cannot {name} replica {replica} at {at:?}: it is {already} by then"),
            ));
        }
        *state = match fault.action {
            Action::Kill => State::Dead,
            Action::Pause => State::Paused,
            Action::Restart | Action::Resume | Action::Byzantine | Action::Handover => {
                State::Running
            }
            Action::Partition | Action::Heal => *state,
        };
    }
    Ok(())
}
