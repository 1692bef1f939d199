//! The check for inverted binding pairs, and the repair.
//!
//! Nodes take their turns in the wanted order. One that a remaining node must precede steps aside,
//! and leaves as soon as it is free. At a node's turn nearly all that lies before it on the line
//! has left, and nothing beyond its reach binds it, so only a word or two are left to count. No
//! node counts a word twice in a sweep.

use std::{cmp::Reverse, collections::BinaryHeap, iter};

use super::{binding::Binding, cycles::Cycles};
use crate::graph::{Graph, Set, Side, WORD};

/// The strict order, as indices into `wanted`, or `None` if `wanted` inverts no binding pair.
pub(super) fn repair(binding: &Binding, wanted: &[u32]) -> Option<Vec<u32>> {
    let len = wanted.len();
    let mut remaining = Set::from_fn(len, |_| true);
    let all = binding.up_to(binding.most_dissent());
    let first_inverted = wanted.iter().map(|&node| node as usize).position(|node| {
        let bound = all.last_neighbour(node, Side::Predecessors, &remaining, usize::MAX).is_some();
        if !bound {
            remaining.remove(node);
        }
        bound
    })? as u32;

    let mut order: Vec<u32> = (0..first_inverted).collect();
    // If every binding pair can be kept, there is no cycle to look for.
    let stuck = sweep(binding, &Cycles::none(binding), wanted, &mut order, remaining);
    let Some(first_stuck) = wanted.iter().position(|&node| stuck.contains(node as usize)) else {
        return Some(order);
    };

    // What left before the first stuck turn waited on no cycle, so it keeps its place.
    order.truncate(order.iter().take_while(|&&turn| (turn as usize) < first_stuck).count());
    let mut remaining = Set::from_fn(len, |_| true);
    for &turn in &order {
        remaining.remove(wanted[turn as usize] as usize);
    }
    sweep(binding, &Cycles::find(binding, &stuck), wanted, &mut order, remaining);
    Some(order)
}

/// Appends the turns of the `remaining` nodes to `order`. Returns the nodes that are stuck on or
/// behind a cycle of pairs that `cycles` does not excuse.
fn sweep(
    binding: &Binding,
    cycles: &Cycles,
    wanted: &[u32],
    order: &mut Vec<u32>,
    mut remaining: Set,
) -> Set {
    let len = wanted.len();
    let mut scans: Vec<Scan> = (0..len).map(|node| Scan::new(binding, node)).collect();
    // The turns that wait on one node form a linked list.
    let mut first_waiting: Vec<Option<u32>> = vec![None; len];
    let mut next_waiting = first_waiting.clone();
    let (mut eligible, mut woken) = (BinaryHeap::new(), Vec::new());
    for turn in 0..len as u32 {
        woken.extend(remaining.contains(wanted[turn as usize] as usize).then_some(turn));
        loop {
            for turn in woken.drain(..) {
                let node = wanted[turn as usize] as usize;
                match scans[node].blocker(node, binding, cycles, &remaining) {
                    Some(blocker) => {
                        next_waiting[turn as usize] = first_waiting[blocker].replace(turn);
                    }
                    None => eligible.push(Reverse(turn)),
                }
            }
            let Some(Reverse(turn)) = eligible.pop() else { break };
            let node = wanted[turn as usize] as usize;
            order.push(turn);
            remaining.remove(node);
            woken.extend(iter::successors(first_waiting[node], |&w| next_waiting[w as usize]));
        }
    }
    remaining
}

/// How far back along the line one node has looked for what must precede it.
struct Scan {
    /// Later words hold nothing that still blocks the node.
    word: usize,
    /// What blocked it in `word`, when that was counted.
    blockers: u64,
}

impl Scan {
    fn new(binding: &Binding, node: usize) -> Self {
        Self { word: binding.near(node).end, blockers: 0 }
    }

    /// The last remaining node that has a protected pair to `node`. It is likely to leave last.
    fn blocker(
        &mut self,
        node: usize,
        binding: &Binding,
        cycles: &Cycles,
        remaining: &Set,
    ) -> Option<usize> {
        if self.blockers != 0 {
            self.blockers &= remaining.word(self.word);
        }
        while self.blockers == 0 && self.word > remaining.first_word() {
            self.word -= 1;
            let own = u64::from(self.word == node / WORD) << (node % WORD);
            let among = remaining.word(self.word) & !own;
            self.blockers = protected(node, self.word, among, binding, cycles);
        }
        Some(self.word * WORD + self.blockers.checked_ilog2()? as usize)
    }
}

/// Those of the bits `among` of `word` that have a protected pair to `node`.
fn protected(node: usize, word: usize, among: u64, binding: &Binding, cycles: &Cycles) -> u64 {
    let cyclic = cycles.pass_through(node);
    if among == 0 || !cyclic && word < binding.near(node).start {
        return among;
    }
    let dissent = &mut [0; WORD];
    let mut binders = binding.binders(node, word, among, dissent);
    let mut doubtful = if cyclic { binders } else { 0 };
    while doubtful != 0 {
        let bit = doubtful.trailing_zeros() as usize;
        doubtful &= doubtful - 1;
        binders ^= u64::from(cycles.excuse(word * WORD + bit, node, dissent[bit])) << bit;
    }
    binders
}
