//! Scenario files: one description of many runs, which is the same wherever they are made.

mod file;
mod links;
mod setting;
mod shipped;
#[cfg(test)]
mod tests;
mod timeline;

use std::fmt::Display;
use std::path::Path;

use flashorder_replica::Plugins;
use flashorder_text::{MAX_TOML_BYTES, Text};
use toml::{Table, Value};

use self::file::{File, Sweep, plain};
pub use self::setting::Setting;
use self::setting::{merge, set};
use self::shipped::SCENARIOS;
use crate::{Error, Options, Planned};

const VERSION: u32 = 1;
const MAX_RUNS: usize = 2_000;
const MAX_SWEEPS: usize = 3;
const MAX_NAME_BYTES: usize = 200;
/// The keys that say which runs there are, and so cannot differ between them.
const UNSWEPT: [&str; 8] =
    ["version", "name", "description", "engines", "repeats", "seed", "sweep", "quick"];

/// What is wrong with the value of a key.
struct Problem {
    key: String,
    message: String,
}

impl Problem {
    fn at<M: Display>(key: &str) -> impl Fn(M) -> Self + use<M> {
        let key = key.to_owned();
        move |message| Self { key: key.clone(), message: message.to_string() }
    }
}

/// Engines, times the points of a sweep, times repeats. `docs/testbed.md` describes the file.
///
/// ```
/// use flashorder_testbed::Scenario;
///
/// let scenario = Scenario::open("replicas".as_ref(), true, &["engines=['none']".parse()?])?;
/// assert_eq!(scenario.name(), "replicas");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Scenario {
    /// For the lines in errors.
    source: Text,
    /// With the quick form and the settings applied.
    table: Table,
    /// The keys whose values are not the file's.
    overridden: Vec<String>,
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) quick: bool,
    /// Whether it is the one run that flags describe.
    pub(crate) is_plain: bool,
    pub(crate) seed: u64,
    engines: Vec<String>,
    repeats: u32,
    sweeps: Vec<Sweep>,
}

impl Scenario {
    /// The name and text of each scenario that is built in.
    pub fn shipped() -> impl Iterator<Item = (&'static str, &'static str)> {
        SCENARIOS.into_iter()
    }

    /// The built-in scenario called `source`, or else the file there, in its `quick` form if asked.
    /// `settings` override it, and end any sweep of their keys.
    pub fn open(source: &Path, quick: bool, settings: &[Setting]) -> Result<Self, Error> {
        let text = match SCENARIOS.iter().find(|(name, _)| source.as_os_str() == *name) {
            Some((name, text)) => {
                Text::decode(format!("the scenario {name}"), text.as_bytes().into())?
            }
            None if !source.exists() && source.extension().is_none() => {
                let names = SCENARIOS.map(|(name, _)| name).join(", ");
                let source = source.display();
                return Err(Error::Usage(format!(
                    "there is no scenario or file {source}; the built-in scenarios are {names}"
                )));
            }
            None => Text::read(source, MAX_TOML_BYTES)?,
        };
        let stem = source.file_stem().unwrap_or_default().to_string_lossy();
        Self::parse(text, &stem, quick, settings)
    }

    /// One run, of the defaults under `settings`. Its replicas' files are kept with its results.
    pub fn plain(settings: &[Setting]) -> Result<Self, Error> {
        let text = Text::decode("the flags", format!("version = {VERSION}").into())?;
        let mut scenario = Self::parse(text, "testbed", false, settings)?;
        scenario.is_plain = scenario.plan().len() == 1;
        Ok(scenario)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it is for.
    pub fn description(&self) -> &str {
        &self.description
    }

    fn parse(source: Text, name: &str, quick: bool, settings: &[Setting]) -> Result<Self, Error> {
        let (file, mut table): (File, Table) = (source.versioned_toml(VERSION)?, source.toml()?);
        table.remove("quick");
        table.entry("name").or_insert(name.into());
        let mut overridden = Vec::new();
        match file.quick {
            Some(form) => {
                let mut merged = table.clone();
                merge(&mut merged, form);
                read(&merged).map_err(|problem| {
                    source.key_error("quick", format!("in [quick]: {problem}"))
                })?;
                if quick {
                    table = merged;
                }
            }
            None if quick => {
                return Err(source
                    .error(None, "it has no [quick] table; add one, or run it in full")
                    .into());
            }
            None => {}
        }
        for setting in settings {
            setting.apply(&mut table).and_then(|()| read(&table)).map_err(|problem| {
                Error::Usage(format!("cannot set {}: {problem}", setting.key))
            })?;
            overridden.push(setting.key.clone());
        }
        let File { name, description, engines, repeats, seed, sweep: sweeps, .. } =
            read(&table).map_err(Error::Usage)?;
        let scenario = Self {
            source,
            table,
            overridden,
            name,
            description,
            quick,
            is_plain: false,
            seed,
            engines,
            repeats,
            sweeps,
        };
        scenario.check_shape().map_err(|problem| scenario.blame(problem))?;
        Ok(scenario)
    }

    fn check_shape(&self) -> Result<(), Problem> {
        let refuse = |key: &str, problem: String| Err(Problem::at(key)(problem));
        if self.name.trim().is_empty() || self.name.len() > MAX_NAME_BYTES {
            return refuse("name", format!("the name must have 1 to {MAX_NAME_BYTES} bytes"));
        }
        if self.sweeps.len() > MAX_SWEEPS {
            return refuse("sweep", format!("at most {MAX_SWEEPS} keys can be swept"));
        }
        for (place, Sweep { key, .. }) in self.sweeps.iter().enumerate() {
            let at = format!("sweep.{place}");
            if UNSWEPT.contains(&key.split('.').next().unwrap_or_default()) {
                return refuse(&at, format!("{key} cannot be swept; use engines and repeats"));
            }
            if self.sweeps[..place].iter().any(|earlier| earlier.key == *key) {
                return refuse(&at, format!("{key} is swept twice; give all its values at once"));
            }
        }
        let swept = self.sweeps.iter().map(|sweep| sweep.values.len());
        let runs =
            swept.chain([self.engines.len(), self.repeats as usize]).fold(1, usize::saturating_mul);
        if !(1..=MAX_RUNS).contains(&runs) {
            let problem = format!(
                "engines × swept values × repeats must come to 1 to {MAX_RUNS} runs, not {runs}"
            );
            return refuse(if self.engines.is_empty() { "engines" } else { "repeats" }, problem);
        }
        let lists = self.sweeps.iter().map(|it| ("sweep", it.values.iter().map(plain).collect()));
        for (key, list) in lists.chain([("engines", self.engines.clone())]) {
            if let Some(place) = (0..list.len()).find(|&place| list[..place].contains(&list[place]))
            {
                return refuse(key, format!("{:?} is listed twice; use repeats", list[place]));
            }
        }
        Ok(())
    }

    /// Points to the line, where the value came from the file.
    fn blame(&self, Problem { key, message }: Problem) -> Error {
        let is_it = |other: &String| key.starts_with(other) || other.starts_with(&key);
        if self.overridden.iter().any(is_it) {
            // Flags make faults, and have no other name for them.
            let is_fault = key.starts_with("fault") || key == "crash";
            return Error::Usage(if is_fault { message } else { format!("{key}: {message}") });
        }
        let quick = format!("quick.{key}");
        let is_quick = self.quick && self.source.toml().is_ok_and(|all| setting::has(&all, &quick));
        match self.sweeps.iter().position(|sweep| sweep.key == key) {
            Some(_) if self.quick => self.source.key_error("quick.sweep", message),
            Some(place) => self.source.key_error(&format!("sweep.{place}.values"), message),
            None => self.source.key_error(if is_quick { &quick } else { &key }, message),
        }
        .into()
    }

    /// A file that gives the same runs with no flags.
    pub(crate) fn text(&self) -> String {
        self.table.to_string()
    }

    pub(crate) fn swept(&self) -> Vec<String> {
        self.sweeps.iter().map(|sweep| sweep.key.clone()).collect()
    }

    /// Engines run side by side and repeats far apart, so that a machine's moods favour none.
    pub(crate) fn plan(&self) -> Vec<Planned> {
        let points: usize = self.sweeps.iter().map(|sweep| sweep.values.len()).product();
        let each = points * self.engines.len();
        let planned = |run: usize| {
            let repeat = (run / each) as u32;
            Planned {
                run,
                engine: self.engines[run % self.engines.len()].clone(),
                point: self.point(run).into_iter().map(plain).collect(),
                repeat,
                seed: self.seed.wrapping_add(repeat.into()),
                skipped: None,
            }
        };
        (0..each * self.repeats as usize).map(planned).collect()
    }

    fn point(&self, run: usize) -> Vec<&Value> {
        let mut rest = run / self.engines.len();
        let values = self.sweeps.iter().map(|Sweep { values, .. }| {
            let value = &values[rest % values.len()];
            rest /= values.len();
            value
        });
        values.collect()
    }

    /// The options of one of [`plan`](Self::plan)'s runs.
    pub(crate) fn options(
        &self,
        run: &Planned,
        binary: &Path,
        plugins: &Plugins,
    ) -> Result<Options, Error> {
        let mut table = self.table.clone();
        for (Sweep { key, .. }, value) in self.sweeps.iter().zip(self.point(run.run)) {
            set(&mut table, key, value.clone()).and_then(|()| read(&table)).map_err(|problem| {
                self.blame(Problem::at(key)(format!("cannot sweep {key} to {value}: {problem}")))
            })?;
        }
        let file = read(&table).map_err(Error::Usage)?;
        let mut options = file.options(&run.engine, binary, plugins).map_err(|mut problem| {
            for (key, value) in self.swept().iter().zip(&run.point) {
                problem.message += &format!(" (at {key} = {value})");
            }
            self.blame(problem)
        })?;
        options.seed = run.seed;
        Ok(options)
    }
}

/// By way of text, for the suggestions that come with a misspelt key.
fn read(table: &Table) -> Result<File, String> {
    let text = Text::decode("", table.to_string().into());
    text.and_then(|text| text.toml()).map_err(|error| error.message().to_owned())
}
