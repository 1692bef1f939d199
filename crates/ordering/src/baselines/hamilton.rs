//! Unspools each strongly connected component along a Hamiltonian cycle.
//!
//! A component that lacks some edges need not have such a cycle, so the cycle is taken in the
//! tournament of [who beats whom](super::majority). That holds every edge of the component, so it
//! is strongly connected too, and a strongly connected tournament always has one.

use super::majority::Majority;
use crate::{
    Order,
    graph::{Graph, WORD},
    partition::Partition,
};

/// The order in which each member of a component beats the next, and its last beats its first.
pub(super) fn unspool(majority: &Majority, mut components: Partition) -> Order {
    if components.len() < majority.len() {
        let mut spool = Spool::new(majority);
        for component in 0..components.len() {
            let range = components.range(component);
            if range.len() > 1 {
                spool.arrange(&mut components.items[range]);
            }
        }
    }
    majority.pairs.order(components)
}

struct Spool<'a> {
    majority: &'a Majority,
    /// For each word, the node last compared with it and the members that it beats.
    counted: Vec<Option<(u32, u64)>>,
    path: Vec<u32>,
    /// The nodes on the cycle so far, as bits, and the one before each.
    on_cycle: Vec<u64>,
    before: Vec<u32>,
}

impl<'a> Spool<'a> {
    fn new(majority: &'a Majority) -> Self {
        let words = majority.len().div_ceil(WORD);
        Self {
            majority,
            counted: vec![None; words],
            path: Vec::new(),
            on_cycle: vec![0; words],
            before: vec![0; majority.len()],
        }
    }

    /// Reorders `members`, which come in line order.
    fn arrange(&mut self, members: &mut [u32]) {
        let mut path = std::mem::take(&mut self.path);
        path.clear();
        for &node in &*members {
            path.insert(self.slot(&path, node), node);
        }
        self.close(&path, members[0] as usize / WORD);
        let mut node = path[0];
        for member in members.iter_mut().rev() {
            node = self.before[node as usize];
            self.on_cycle[node as usize / WORD] = 0;
            *member = node;
        }
        self.path = path;
    }

    /// A place in `path` after something that beats `node` and before something that it beats.
    /// The search gallops from the end, which keeps the path close to arrival order.
    fn slot(&mut self, path: &[u32], node: u32) -> usize {
        // What is just before `low` beats the node, and the node beats what is at `high`.
        let (mut low, mut high, mut stride) = (0, path.len(), 1);
        while low < high {
            let probe = high.saturating_sub(stride).max((low + high) / 2);
            if self.beats(node, path[probe]) {
                (high, stride) = (probe, path.len().min(2 * stride));
            } else {
                low = probe + 1;
            }
        }
        low
    }

    /// Closes the longest prefix of `path` that it can, then splices in the rest a run at a time.
    fn close(&mut self, path: &[u32], first_word: usize) {
        let head = path[0];
        let mut start = (1..path.len()).rfind(|&i| !self.beats(head, path[i])).unwrap_or(0) + 1;
        self.link(path[start - 1], &path[..start]);
        let word_of = |&node: &u32| node as usize / WORD;
        let mut last_word = path[..start].iter().map(word_of).fold(0, usize::max);
        // The component is strongly connected, so the path's last node ends a run.
        for (end, &node) in path.iter().enumerate().skip(start) {
            let near = self.majority.near(node as usize);
            let beaten = (near.start.max(first_word)..=last_word).find_map(|word| {
                let members = self.on_cycle[word];
                let bits = if members == 0 { 0 } else { members & self.beaten(node, word) };
                (bits != 0).then(|| (word * WORD) as u32 + bits.trailing_zeros())
            });
            let Some(mut next) = beaten else { continue };
            // The whole cycle beats the first node of a longer run. A run of one must look for its
            // place, and stops at `path[start - 1]` at the latest.
            while start == end && self.beats(node, self.before[next as usize]) {
                next = self.before[next as usize];
            }
            let run = &path[start..=end];
            self.link(self.before[next as usize], run);
            self.before[next as usize] = node;
            last_word = run.iter().map(word_of).fold(last_word, usize::max);
            start = end + 1;
        }
    }

    /// Puts `run` on the cycle after `previous`.
    fn link(&mut self, mut previous: u32, run: &[u32]) {
        for &node in run {
            self.before[node as usize] = std::mem::replace(&mut previous, node);
            self.on_cycle[node as usize / WORD] |= 1 << (node as usize % WORD);
        }
    }

    fn beats(&mut self, node: u32, other: u32) -> bool {
        self.beaten(node, other as usize / WORD) >> (other as usize % WORD) & 1 == 1
    }

    fn beaten(&mut self, node: u32, word: usize) -> u64 {
        match self.counted[word] {
            Some((counted, bits)) if counted == node => bits,
            _ => self.counted[word].insert((node, self.majority.beaten(node as usize, word))).1,
        }
    }
}
