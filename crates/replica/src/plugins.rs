//! The engines and applications that a binary offers, by name.

use std::sync::Arc;

use flashorder_execution::{Application, ApplicationError, Applications};
use flashorder_ordering::Engines;
use flashorder_sequencing::{CommitOrder, FairOrder, OrderingActor};
use flashorder_types::Rules;

/// The engine that a new committee gets.
pub const DEFAULT_ENGINE: &str = "flashorder";

/// The engine that keeps no observation logs.
const NONE: &str = "none";

type Started = (Box<dyn OrderingActor>, Box<dyn Application>);

/// What a committee file may name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plugins {
    /// Engines, which order the windows that the release rule picks.
    pub engines: Engines,
    /// Applications.
    pub applications: Applications,
}

/// The rules name something that this binary cannot provide.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum SetupError {
    #[error("there is no engine named {name:?}; choose one of: {}", known.join(", "))]
    UnknownEngine { name: String, known: Vec<String> },
    #[error("the engine {engine:?} takes no options; remove {option:?}")]
    UnknownOption { engine: String, option: String },
    #[error(transparent)]
    Application(#[from] ApplicationError),
}

impl Plugins {
    /// Those that come with FlashOrder.
    pub fn builtin() -> Self {
        Self { engines: Engines::builtin(), applications: Applications::builtin() }
    }

    /// Every name that a committee's engine may have.
    pub fn engine_names(&self) -> Vec<String> {
        self.engines.names().into_iter().chain([NONE]).map(String::from).collect()
    }

    /// Checks that the engine and application of `rules` exist and accept their options.
    pub fn check(&self, rules: &Rules) -> Result<(), SetupError> {
        self.start(rules).map(drop)
    }

    /// The ordering actor and the application that `rules` name, in their first states.
    pub(crate) fn start(&self, rules: &Rules) -> Result<Started, SetupError> {
        let application = self.applications.start(&rules.application)?;
        let name = &rules.engine.name;
        let actor: Box<dyn OrderingActor> = if name == NONE {
            Box::new(CommitOrder)
        } else {
            let engine = self.engines.get(name).map_err(|_| SetupError::UnknownEngine {
                name: name.clone(),
                known: self.engine_names(),
            })?;
            let inspector = application.inspector();
            Box::new(FairOrder::new(engine, Arc::new(move |payload| inspector.access(payload))))
        };
        match rules.engine.options.keys().next().cloned() {
            Some(option) => Err(SetupError::UnknownOption { engine: name.clone(), option }),
            None => Ok((actor, application)),
        }
    }
}
