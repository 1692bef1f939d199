//! What a replicated application must provide.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use flashorder_ordering::Access;
use flashorder_types::{Component, Digest, Hasher, Outcome};

use crate::{Log, SmallBank};

/// A deterministic state machine that the ordered log drives.
///
/// Every replica must reach the same state and outcomes from the same payloads, so an application
/// may not use clocks, randomness, floats or the order of a hash map. Payloads come from anyone:
/// answer a malformed one with [`Outcome::Failed`].
pub trait Application: Send {
    /// Applies the next transaction of the log.
    fn apply(&mut self, payload: &[u8]) -> Outcome;

    /// The whole state. Equal states must give equal bytes. It is stored, so give it a version.
    fn save(&self) -> Vec<u8>;

    /// Replaces the state with one that [`save`](Self::save) gave.
    fn restore(&mut self, saved: &[u8]) -> Result<(), ApplicationError>;

    /// A digest of the state. Override it if saving is slow.
    fn digest(&self) -> Digest {
        Hasher::new("state").bytes(&self.save()).finish()
    }

    /// What other stages may ask about a payload before it is applied.
    fn inspector(&self) -> Arc<dyn Inspector> {
        Arc::new(Opaque)
    }
}

/// What an application can tell from a payload alone, without its state.
pub trait Inspector: Send + Sync {
    /// Whether to take a payload from a client. By default all are taken.
    ///
    /// This spares the cluster work; it does not protect the state. A Byzantine replica can get any
    /// payload into the log, so [`Application::apply`] must check again.
    fn admit(&self, _payload: &[u8]) -> bool {
        true
    }

    /// What [`admit`](Self::admit) says of each of several payloads, which is how the node asks.
    /// Override it if they can be checked faster together, as signatures can.
    fn admit_each(&self, payloads: &[&[u8]]) -> Vec<bool> {
        payloads.iter().map(|payload| self.admit(payload)).collect()
    }

    /// The keys that the payload reads and writes. By default all payloads conflict.
    fn access(&self, _payload: &[u8]) -> Access {
        Access::new(Vec::new(), vec![0])
    }
}

struct Opaque;

impl Inspector for Opaque {}

/// Why an application could not be started or restored.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ApplicationError(String);

impl ApplicationError {
    /// An error with this message, which should name the cause and the fix.
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

type Factory = dyn Fn(&Component) -> Result<Box<dyn Application>, ApplicationError> + Send + Sync;

/// The applications that a committee file may name.
#[derive(Clone)]
pub struct Applications(BTreeMap<String, Arc<Factory>>);

impl Applications {
    /// `log` and `smallbank`.
    pub fn builtin() -> Self {
        let mut applications = Self(BTreeMap::new());
        applications.register("log", Log::from_component);
        applications.register("smallbank", SmallBank::from_component);
        applications
    }

    /// Makes `name` stand for what `factory` builds from the committee file's options.
    pub fn register<A: Application + 'static>(
        &mut self,
        name: impl Into<String>,
        factory: impl Fn(&Component) -> Result<A, ApplicationError> + Send + Sync + 'static,
    ) {
        self.0.insert(name.into(), Arc::new(move |component| Ok(Box::new(factory(component)?))));
    }

    /// The application that `component` names, in its first state.
    #[doc(hidden)]
    pub fn start(&self, component: &Component) -> Result<Box<dyn Application>, ApplicationError> {
        let factory = self.0.get(&component.name).ok_or_else(|| {
            let known = self.0.keys().cloned().collect::<Vec<_>>().join(", ");
            ApplicationError(format!(
                "there is no application named {:?}; choose one of: {known}",
                component.name
            ))
        })?;
        factory(component)
    }
}

impl fmt::Debug for Applications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
