//! Which transactions conflict, 64 at a time.
//!
//! Each key keeps its users as a sparse bit set. Pairs are never listed, so memory is linear in the
//! read/write sets, however hot a key is.

use std::ops::Range;

use crate::{Access, graph::WORD};

/// The nodes of one word that use one key.
struct Users {
    word: usize,
    all: u64,
    writers: u64,
}

/// One node's use of a key.
struct Use {
    node: usize,
    writes: bool,
    /// The key's entries in [`Conflicts::users`], and the one for the node's own word.
    key: Range<usize>,
    own: usize,
}

pub(super) struct Conflicts {
    /// By key, then by word.
    users: Vec<Users>,
    uses: Vec<Use>,
    /// Indices into `uses`, by node, and where each node's start.
    by_node: Vec<usize>,
    starts: Vec<usize>,
}

impl Conflicts {
    /// `line` gives the transaction at each node.
    pub(super) fn new(access: &[Access], line: &[u32]) -> Self {
        let mut touches = Vec::new();
        for (node, &tx) in (0u32..).zip(line) {
            let Access { reads, writes } = &access[tx as usize];
            touches.extend(writes.iter().map(|&key| (key, node, true)));
            touches.extend(reads.iter().map(|&key| (key, node, false)));
        }
        // Stable, so a key's nodes stay in order, and a node's write stays ahead of its read.
        touches.sort_by_key(|&(key, ..)| key);
        touches.dedup_by_key(|&mut (key, node, _)| (key, node));

        let (mut users, mut uses) = (Vec::new(), Vec::new());
        let mut starts = vec![0; line.len() + 1];
        let keys = touches.chunk_by(|a, b| a.0 == b.0);
        for key in keys.filter(|key| key.len() > 1 && key.iter().any(|&(.., writes)| writes)) {
            let words = key.chunk_by(|a, b| a.1 as usize / WORD == b.1 as usize / WORD);
            let range = users.len()..users.len() + words.clone().count();
            for word in words {
                let mut entry = Users { word: word[0].1 as usize / WORD, all: 0, writers: 0 };
                for &(_, node, writes) in word {
                    let node = node as usize;
                    entry.all |= 1 << (node % WORD);
                    entry.writers |= u64::from(writes) << (node % WORD);
                    uses.push(Use { node, writes, key: range.clone(), own: users.len() });
                    starts[node] += 1;
                }
                users.push(entry);
            }
        }
        (1..starts.len()).for_each(|node| starts[node] += starts[node - 1]);
        let mut by_node = vec![0; uses.len()];
        for (index, &Use { node, .. }) in uses.iter().enumerate() {
            starts[node] -= 1;
            by_node[starts[node]] = index;
        }
        Self { users, uses, by_node, starts }
    }

    /// Whether `node` uses a key that is shared and written. If not, it conflicts with nothing.
    pub(super) fn has_any(&self, node: usize) -> bool {
        self.starts[node] < self.starts[node + 1]
    }

    /// The other nodes in `word` that conflict with `node`.
    pub(super) fn with(&self, node: usize, word: usize) -> u64 {
        let uses = self.by_node[self.starts[node]..self.starts[node + 1]].iter();
        let bits = uses.map(|&index| &self.uses[index]).filter_map(|used| {
            // Words only rise along a key, so the entry is no further away than the word is.
            let distance = word.abs_diff(node / WORD);
            let start = used.key.start.max(used.own.saturating_sub(distance));
            let nearby = &self.users[start..used.key.end.min(used.own + distance + 1)];
            let users = &nearby[nearby.binary_search_by_key(&word, |users| users.word).ok()?];
            Some(if used.writes { users.all } else { users.writers })
        });
        let own = u64::from(word == node / WORD) << (node % WORD);
        bits.fold(0, |all, bits| all | bits) & !own
    }
}
