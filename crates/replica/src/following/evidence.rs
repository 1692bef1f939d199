//! The headers and parts that a source has sent, checked as a block turns out to need them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;

use flashorder_mempool::{Frontier, Source};
use flashorder_types::messages::{Block, Message, Part, PartKind, Run, Stored, Verified, Vertex};
use flashorder_types::pipeline::SubDag;
use flashorder_types::storage::Key;
use flashorder_types::{Committee, ReplicaId};

/// Records with their keys, in the order in which one block needs them.
pub(super) type Records = Vec<(Key, Message)>;

pub(super) struct Evidence<'a> {
    committee: &'a Committee,
    offered: BTreeMap<Key, Message>,
    used: RefCell<Vec<(Key, Option<Message>)>>,
}

impl<'a> Evidence<'a> {
    /// The records in `messages`, and those that are `known` to be right from earlier answers.
    pub(super) fn new(committee: &'a Committee, messages: &[Message], known: &Records) -> Self {
        let keyed = messages.iter().filter_map(|message| {
            let key = match message {
                Message::Part(part) => part.key(),
                _ => Vertex::unwrap(message.clone())?.header().key(),
            };
            Some((key, message.clone()))
        });
        Self { committee, offered: keyed.chain(known.clone()).collect(), used: RefCell::default() }
    }

    /// Moves `frontier` past `block` if all that it needs is here. Also gives those records or, if some
    /// is lacking or wrong, the ones before that.
    pub(super) fn advance(
        &self,
        frontier: &mut Frontier,
        block: &Block,
    ) -> (Option<SubDag>, Records) {
        let Ok(sub_dag) = frontier.advance(block, self.committee, self);
        let mut used = self.used.take();
        if sub_dag.is_none() {
            used.pop();
        }
        (sub_dag, used.into_iter().filter_map(|(key, message)| Some((key, message?))).collect())
    }

    fn look_up<T: Stored>(&self, key: Key) -> Result<Option<Verified<T>>, Infallible> {
        let message = self.offered.get(&key).cloned();
        self.used.borrow_mut().push((key, message.clone()));
        Ok(message.and_then(T::unwrap).and_then(|it| Verified::new(it, self.committee).ok()))
    }
}

impl Source for Evidence<'_> {
    type Error = Infallible;

    fn vertex(
        &self,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Vertex>>, Infallible> {
        self.look_up(Run::Headers(author).key(index))
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, Infallible> {
        self.look_up(Run::Parts(kind, author).key(index))
    }
}
