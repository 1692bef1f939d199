//! The applications that a binary offers, by name.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flashorder_types::Component;

use crate::{Application, ApplicationError, BlockApplication, Hosted, Log, SmallBank};

/// What a [`BlockApplication`] is built from.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Setup<'a> {
    /// Its name and options in the committee file.
    pub component: &'a Component,
    /// A directory of its own, which may not exist yet. There is none if it is to leave no trace, as
    /// when a command only checks its options.
    pub directory: Option<&'a Path>,
}

impl<'a> Setup<'a> {
    /// One for tests of an application.
    pub fn new(component: &'a Component, directory: Option<&'a Path>) -> Self {
        Self { component, directory }
    }
}

type Factory = dyn Fn(Setup) -> Result<Hosted, ApplicationError> + Send + Sync;
type WorkloadFactory = dyn Fn(&Component, u64) -> Result<Workload, ApplicationError> + Send + Sync;

/// Appends a new payload to a buffer, each time that it is called.
pub type Workload = Box<dyn FnMut(&mut Vec<u8>) + Send>;

/// The applications that a committee file may name.
#[derive(Clone)]
pub struct Applications {
    factories: BTreeMap<String, Arc<Factory>>,
    workloads: BTreeMap<String, Arc<WorkloadFactory>>,
    directory: Option<PathBuf>,
}

impl Applications {
    /// `log` and `smallbank`.
    pub fn builtin() -> Self {
        let mut applications =
            Self { factories: BTreeMap::new(), workloads: BTreeMap::new(), directory: None };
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
        let start = move |setup: Setup| Ok(Hosted::Simple(Box::new(factory(setup.component)?)));
        self.factories.insert(name.into(), Arc::new(start));
    }

    /// As [`register`](Self::register), for a [`BlockApplication`].
    pub fn register_blocks<A: BlockApplication + 'static>(
        &mut self,
        name: impl Into<String>,
        factory: impl Fn(Setup) -> Result<A, ApplicationError> + Send + Sync + 'static,
    ) {
        let start = move |setup: Setup| Ok(Hosted::Blocks(Box::new(factory(setup)?)));
        self.factories.insert(name.into(), Arc::new(start));
    }

    /// Has `load` and `testbed` send the application `name` what `factory` makes from its options and
    /// a client's seed, in place of opaque bytes. All the payloads must differ.
    pub fn register_workload(
        &mut self,
        name: impl Into<String>,
        factory: impl Fn(&Component, u64) -> Result<Workload, ApplicationError> + Send + Sync + 'static,
    ) {
        self.workloads.insert(name.into(), Arc::new(factory));
    }

    /// The workload that is registered for `component`, if one is.
    #[doc(hidden)]
    pub fn workload(
        &self,
        component: &Component,
        seed: u64,
    ) -> Result<Option<Workload>, ApplicationError> {
        self.workloads.get(&component.name).map(|factory| factory(component, seed)).transpose()
    }

    /// Gives `directory` to the applications that are started from now on.
    #[doc(hidden)]
    pub fn set_directory(&mut self, directory: Option<PathBuf>) {
        self.directory = directory;
    }

    /// The simple application that `component` names, in its first state.
    #[doc(hidden)]
    pub fn start(&self, component: &Component) -> Result<Box<dyn Application>, ApplicationError> {
        match self.host(component)? {
            Hosted::Simple(application) => Ok(application),
            Hosted::Blocks(_) => Err(ApplicationError::new("it takes whole blocks")),
        }
    }

    /// The application that `component` names, in its first state or the one that it has kept.
    #[doc(hidden)]
    pub fn host(&self, component: &Component) -> Result<Hosted, ApplicationError> {
        let factory = self.factories.get(&component.name).ok_or_else(|| {
            let known = self.factories.keys().cloned().collect::<Vec<_>>().join(", ");
            ApplicationError::new(format!(
                "there is no application named {:?}; choose one of: {known}",
                component.name
            ))
        })?;
        factory(Setup { component, directory: self.directory.as_deref() })
    }
}

impl fmt::Debug for Applications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.factories.keys()).finish()
    }
}
