//! Either kind of application, as the node drives it.

use std::fmt;
use std::io::{Cursor, Read};
use std::sync::Arc;

use flashorder_types::codec::Blob;
use flashorder_types::state::{Position, Snapshot};
use flashorder_types::{Digest, Outcome};

use crate::{Application, ApplicationError, Block, BlockApplication, Inspector, View};

/// A running application. The methods are those of [`BlockApplication`].
pub enum Hosted {
    /// One whose state is part of each of the node's snapshots.
    Simple(Box<dyn Application>),
    /// One whose state is copied apart from those, and less often.
    Blocks(Box<dyn BlockApplication>),
}

impl Hosted {
    /// Each transaction's outcome, and its output unless the application never has any.
    pub fn execute(
        &mut self,
        block: &Block,
    ) -> Result<(Vec<Outcome>, Vec<Blob>), ApplicationError> {
        let outputs = match self {
            Self::Simple(it) => {
                let outcomes = block.transactions.iter().map(|each| it.apply(each.payload()));
                return Ok((outcomes.collect(), Vec::new()));
            }
            Self::Blocks(it) => it.execute(block)?,
        };
        let (given, wanted) = (outputs.len(), block.transactions.len());
        if given != wanted {
            let problem = format!("it gave {given} outputs for {wanted} transactions");
            return Err(ApplicationError::new(problem));
        }
        Ok(outputs.into_iter().map(|it| (it.outcome, Blob(it.bytes))).unzip())
    }

    /// The digest of the state.
    pub fn digest(&self) -> Digest {
        match self {
            Self::Simple(it) => it.digest(),
            Self::Blocks(it) => it.digest(),
        }
    }

    /// The present state.
    pub fn snapshot(&mut self) -> Box<dyn Snapshot> {
        match self {
            Self::Simple(it) => Box::new(Cursor::new(it.save())),
            Self::Blocks(it) => it.snapshot(),
        }
    }

    /// Replaces the state.
    pub fn restore(&mut self, saved: &mut dyn Read) -> Result<(), ApplicationError> {
        match self {
            Self::Simple(it) => {
                let mut whole = Vec::new();
                saved.read_to_end(&mut whole)?;
                it.restore(&whole)
            }
            Self::Blocks(it) => it.restore(saved),
        }
    }

    /// Has it keep its present state, which is at `position`.
    pub fn keep(&mut self, position: Position) -> Result<(), ApplicationError> {
        if let Self::Blocks(it) = self {
            it.snapshot().keep(position)?;
        }
        Ok(())
    }

    /// Where the state that it started in stands, unless that is the first.
    pub fn kept(&self) -> Option<Position> {
        if let Self::Blocks(it) = self { it.kept() } else { None }
    }

    /// The present state, if it takes queries.
    pub fn view(&mut self) -> Option<Arc<dyn View>> {
        match self {
            Self::Simple(it) => it.view(),
            Self::Blocks(it) => it.view(),
        }
    }

    /// What it can tell from a payload alone.
    pub fn inspector(&self) -> Arc<dyn Inspector> {
        match self {
            Self::Simple(it) => it.inspector(),
            Self::Blocks(it) => it.inspector(),
        }
    }
}

impl fmt::Debug for Hosted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hosted").finish_non_exhaustive()
    }
}
