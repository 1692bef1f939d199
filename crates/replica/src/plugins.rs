//! The engines, ordering actors and applications that a binary offers, by name.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use flashorder_execution::{ApplicationError, Applications, Hosted, Inspector};
use flashorder_fairdag::{Absolute, Relative};
use flashorder_ordering::{Engine, Engines};
use flashorder_sequencing::{ActorError, CommitOrder, FairOrder, OrderingActor};
use flashorder_types::{Rules, Signer};

use crate::{Stage, StageId};

/// The engine that a new committee gets.
pub const DEFAULT_ENGINE: &str = "flashorder-majority";
/// The application that it gets.
pub const DEFAULT_APPLICATION: &str = "smallbank";

type Factory = dyn Fn(&Rules) -> Result<Box<dyn OrderingActor>, ActorError> + Send + Sync;

/// Ordering actors, which replace the release rule as well as the engine.
#[derive(Clone)]
pub struct Actors(BTreeMap<String, Arc<Factory>>);

impl Actors {
    fn builtin() -> Self {
        let mut actors = Self(BTreeMap::new());
        actors.register("none", |rules| refuse_options(rules).map(|()| CommitOrder));
        actors.register("fairdag-ab", |rules| refuse_options(rules).map(|()| Absolute::default()));
        actors.register("fairdag-rl", |rules| refuse_options(rules).map(|()| Relative::default()));
        actors
    }

    /// Makes the engine name `name` stand for what `factory` builds. The committee file's options
    /// for it are in `rules.engine.options`. An actor hides an engine of the same name.
    pub fn register<A: OrderingActor + 'static>(
        &mut self,
        name: impl Into<String>,
        factory: impl Fn(&Rules) -> Result<A, ActorError> + Send + Sync + 'static,
    ) {
        self.0.insert(name.into(), Arc::new(move |rules| Ok(Box::new(factory(rules)?))));
    }
}

impl fmt::Debug for Actors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}

fn refuse_options(rules: &Rules) -> Result<(), ActorError> {
    match rules.engine.options.keys().next() {
        Some(option) => Err(ActorError::new(format!("it takes no options; remove {option:?}"))),
        None => Ok(()),
    }
}

/// Wraps each stage of a replica, to make it misbehave.
pub type Tamper = dyn Fn(&Signer, StageId, Box<dyn Stage>) -> Box<dyn Stage> + Send + Sync;

/// What a committee file may name.
#[derive(Clone)]
#[non_exhaustive]
pub struct Plugins {
    /// Engines, which order the windows that the release rule picks.
    pub engines: Engines,
    /// Whole ordering actors. A committee file names one as it would an engine.
    pub actors: Actors,
    /// Applications.
    pub applications: Applications,
    /// Makes this replica Byzantine. Only a committee that is for testing allows it.
    #[doc(hidden)]
    pub tamper: Option<Arc<Tamper>>,
}

impl fmt::Debug for Plugins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { engines, actors, applications, .. } = self;
        f.debug_tuple("Plugins").field(engines).field(actors).field(applications).finish()
    }
}

/// The rules name something that this binary cannot provide.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// No engine or actor has the name.
    #[error("there is no engine named {name:?}; choose one of: {}", known.join(", "))]
    UnknownEngine {
        /// The name.
        name: String,
        /// The names that exist.
        known: Vec<String>,
    },
    /// The engine or actor refused the rules.
    #[error("the engine {name:?} cannot start: {cause}")]
    Engine {
        /// Its name.
        name: String,
        /// Its reason.
        cause: ActorError,
    },
    /// The replica was told to lie, and its committee is not for testing.
    #[error("only a test committee, whose file says `allow_byzantine = true`, may misbehave")]
    NotForTesting,
    /// The application is unknown, or refused its options.
    #[error(transparent)]
    Application(#[from] ApplicationError),
}

impl Plugins {
    /// Those that come with FlashOrder.
    pub fn builtin() -> Self {
        Self {
            engines: Engines::builtin(),
            actors: Actors::builtin(),
            applications: Applications::builtin(),
            tamper: None,
        }
    }

    /// Every name that a committee's engine may have.
    pub fn engine_names(&self) -> Vec<String> {
        let engines = self.engines.names().into_iter().map(String::from);
        let names: BTreeSet<_> = engines.chain(self.actors.0.keys().cloned()).collect();
        names.into_iter().collect()
    }

    /// Checks that the engine and application of `rules` exist and accept their options.
    pub fn check(&self, rules: &Rules) -> Result<(), SetupError> {
        self.actor(rules, self.application(rules)?.inspector()).map(drop)
    }

    /// The application that `rules` name, in its first state.
    pub(crate) fn application(&self, rules: &Rules) -> Result<Hosted, SetupError> {
        if self.tamper.is_some() && !rules.testing {
            return Err(SetupError::NotForTesting);
        }
        Ok(self.applications.host(&rules.application)?)
    }

    /// The engine that `rules` name, unless they name an ordering actor or nothing.
    #[doc(hidden)]
    pub fn engine(&self, rules: &Rules) -> Option<Arc<dyn Engine>> {
        let name = &rules.engine.name;
        self.engines.get(name).ok().filter(|_| !self.actors.0.contains_key(name))
    }

    /// The ordering actor that `rules` name, in its first state, for an application with this `inspector`.
    #[doc(hidden)]
    pub fn actor(
        &self,
        rules: &Rules,
        inspector: Arc<dyn Inspector>,
    ) -> Result<Box<dyn OrderingActor>, SetupError> {
        let name = rules.engine.name.clone();
        let actor = match (self.actors.0.get(&name), self.engines.get(&name)) {
            (Some(factory), _) => factory(rules),
            (None, Ok(engine)) => refuse_options(rules).map(|()| {
                let access = Arc::new(move |payload: &[u8]| inspector.access(payload));
                Box::new(FairOrder::new(engine, access)) as Box<dyn OrderingActor>
            }),
            (None, Err(_)) => {
                return Err(SetupError::UnknownEngine { name, known: self.engine_names() });
            }
        };
        actor.map_err(|cause| SetupError::Engine { name, cause })
    }
}
