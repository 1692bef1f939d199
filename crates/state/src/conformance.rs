//! Checks that an application can be replicated.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use flashorder_execution::{ApplicationError, Applications, Block, Hosted, View};
use flashorder_types::codec::Blob;
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::{Component, Digest, Height, Outcome, Timestamp, Transaction};
use tempfile::TempDir;

const BLOCKS: usize = 6;
/// The time of the first block, in Unix milliseconds.
const START: u64 = 1_800_000_000_000;

type Checked<T = ()> = Result<T, ApplicationError>;

/// Runs `payloads` through the application that `component` names, in up to six blocks, and asks it
/// `queries` after each. The error names the first of these rules that it breaks.
///
/// - **Determinism.** Two instances give the same outputs, digests, snapshots and answers.
/// - **Isolation.** A snapshot or a view is not changed by later blocks.
/// - **Save and restore.** An instance that restores any snapshot goes on as the original did.
/// - **Crashes.** After each step, a copy of the application's directory comes up in the state that
///   it reports, which is the last that it kept, and goes on as the original did.
///
/// It can only find what the payloads provoke, so give it every kind, bad ones too.
pub fn check(
    applications: &Applications,
    component: &Component,
    payloads: &[impl AsRef<[u8]>],
    queries: &[&[u8]],
) -> Result<(), ApplicationError> {
    require(payloads.len() >= 2, || "give at least two payloads".into())?;
    let expiries = START + 60_000..;
    let transactions =
        payloads.iter().zip(expiries).map(|(it, at)| Transaction::copied(it.as_ref(), at));
    let transactions: Vec<_> = transactions.collect();
    let size = transactions.len().div_ceil(BLOCKS);
    let block = |(some, number): (_, u64)| {
        let time = Timestamp::from_millis(START + 700 * number);
        Block::new(Height(2 * number + 1), time, number * size as u64, some)
    };
    let blocks = transactions.chunks(size).zip(0..).map(block).collect();
    let mut trial =
        Trial { applications, component, queries, blocks, states: Vec::new(), outputs: Vec::new() };
    trial.record()?;
    trial.follow(&mut trial.start(None)?.application, 0, "a second instance")?;
    trial.isolation()?;
    trial.restoring()?;
    trial.crashes()
}

fn require(holds: bool, problem: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(ApplicationError::new(problem())) }
}

/// All that can be seen of an application between two blocks.
struct State {
    digest: Digest,
    saved: Vec<u8>,
    answers: Vec<Checked<Vec<u8>>>,
}

struct Instance {
    /// First, so that it has stopped when its directory is removed.
    application: Hosted,
    directory: TempDir,
}

struct Trial<'a> {
    applications: &'a Applications,
    component: &'a Component,
    queries: &'a [&'a [u8]],
    blocks: Vec<Block<'a>>,
    /// The first instance's state before each block, and after the last.
    states: Vec<State>,
    outputs: Vec<(Vec<Outcome>, Vec<Blob>)>,
}

impl Trial<'_> {
    /// A new instance, on a copy of the files of one that has `crashed` if there is one.
    fn start(&self, crashed: Option<&Instance>) -> Checked<Instance> {
        let (directory, mut applications) = (tempfile::tempdir()?, self.applications.clone());
        crashed.map(|it| copy(it.directory.path(), directory.path())).transpose()?;
        applications.set_directory(Some(directory.path().join("application")));
        Ok(Instance { application: applications.host(self.component)?, directory })
    }

    fn read(
        &self,
        digest: Digest,
        mut snapshot: Box<dyn Snapshot>,
        view: Option<Arc<dyn View>>,
    ) -> Checked<State> {
        let mut saved = Vec::new();
        snapshot.read_to_end(&mut saved)?;
        let answers = view.iter().flat_map(|view| self.queries.iter().map(|it| view.query(it)));
        Ok(State { digest, saved, answers: answers.collect() })
    }

    fn observe(&self, application: &mut Hosted) -> Checked<State> {
        self.read(application.digest(), application.snapshot(), application.view())
    }

    fn compare(&self, state: &State, done: usize, who: &str) -> Checked {
        let expected = &self.states[done];
        let differs = |what| format!("{who} has another {what} after {done} blocks");
        require(state.digest == expected.digest, || differs("digest"))?;
        require(state.saved == expected.saved, || differs("snapshot"))?;
        require(state.answers == expected.answers, || differs("answer to a query"))
    }

    fn record(&mut self) -> Checked {
        let mut first = self.start(None)?;
        self.states.push(self.observe(&mut first.application)?);
        for done in 0..self.blocks.len() {
            self.outputs.push(first.application.execute(&self.blocks[done])?);
            let (before, after) = (&self.states[done], self.observe(&mut first.application)?);
            require((before.saved == after.saved) == (before.digest == after.digest), || {
                format!("block {} changed only one of the digest and the snapshot", done + 1)
            })?;
            self.states.push(after);
        }
        Ok(())
    }

    /// Checks that an application which has `done` some blocks does the rest as the first did.
    fn follow(&self, application: &mut Hosted, done: usize, who: &str) -> Checked {
        self.compare(&self.observe(application)?, done, who)?;
        for (place, block) in self.blocks.iter().enumerate().skip(done) {
            require(application.execute(block)? == self.outputs[place], || {
                format!("{who} gives other outputs for block {}", place + 1)
            })?;
            self.compare(&self.observe(application)?, place + 1, who)?;
        }
        Ok(())
    }

    fn isolation(&self) -> Checked {
        let (mut instance, mut taken) = (self.start(None)?, Vec::new());
        let application = &mut instance.application;
        for (place, block) in self.blocks.iter().enumerate() {
            taken.push((application.digest(), application.snapshot(), application.view()));
            application.execute(block)?;
            application.keep(self.position(place + 1))?;
        }
        taken.into_iter().enumerate().try_for_each(|(done, (digest, snapshot, view))| {
            self.compare(&self.read(digest, snapshot, view)?, done, "a state that is read late")
        })
    }

    /// Each but the first restore is into an instance that has run to the end.
    fn restoring(&self) -> Checked {
        let mut instance = self.start(None)?;
        for (done, state) in self.states.iter().enumerate().rev() {
            instance.application.restore(&mut &state.saved[..])?;
            self.follow(&mut instance.application, done, "a restored instance")?;
        }
        Ok(())
    }

    /// As a node does, it keeps each state only after the next block.
    fn crashes(&self) -> Checked {
        let (mut instance, mut kept) = (self.start(None)?, None);
        for (done, block) in self.blocks.iter().enumerate() {
            let snapshot = instance.application.snapshot();
            instance.application.execute(block)?;
            self.crash(&instance, &[kept])?;
            snapshot.keep(self.position(done))?;
            // One that lives in memory never reports a position.
            kept = self.crash(&instance, &[Some(done), kept.and(Some(done))])?;
        }
        instance.application.restore(&mut &self.states[1].saved[..])?;
        self.crash(&instance, &[kept, None])?;
        instance.application.keep(self.position(1))?;
        self.crash(&instance, &[kept.and(Some(1))]).map(drop)
    }

    /// Restarts a copy of `instance`, and gives the blocks that it says it has done, if that is `allowed`.
    fn crash(&self, instance: &Instance, allowed: &[Option<usize>]) -> Checked<Option<usize>> {
        let mut restarted = self.start(Some(instance))?;
        let reported = restarted.application.kept();
        let done = allowed.iter().find(|done| done.map(|it| self.position(it)) == reported);
        let done = *done.ok_or_else(|| {
            ApplicationError::new(format!(
                "after a crash it reports {reported:?}, which is not what it last kept"
            ))
        })?;
        self.follow(&mut restarted.application, done.unwrap_or(0), "an instance that crashed")?;
        Ok(done)
    }

    fn position(&self, done: usize) -> Position {
        let after = |it: &Block| Position {
            height: it.height,
            entries: it.first_seq + it.transactions.len() as u64,
        };
        self.blocks[..done].last().map(after).unwrap_or_default()
    }
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let (entry, to) = entry.map(|it| (it.path(), to.join(it.file_name())))?;
        if entry.is_dir() { copy(&entry, &to) } else { fs::copy(entry, to).map(drop) }
    })
}
