//! The paper's `E[delay]/Δt`, estimated from receive orders alone.
//!
//! Let sends be Poisson, and delays exponential with a mean of R send intervals. A row inverts two
//! transactions sent g intervals apart with probability p = e^(−g/R)/2, so two rows disagree on
//! them with probability 2p(1 − p). Integrating over g gives 3R/4 disagreements a transaction.

use crate::{Fraction, Window};

/// The estimate is a whole number of these parts of one.
const PARTS: u64 = 1000;
const ABSENT: u16 = u16::MAX;

/// The mean network delay in send intervals, as the window's rows show it, to three places.
/// [`Delta::Auto`](crate::Delta::Auto) is 0.15 times this.
///
/// Two rows give 4/3 of the pairs that they order differently, for each transaction that both
/// hold (0 if there is none). The rows are sorted into a ring, and the result is the median over
/// neighbours. A row is in two of the n pairs, so with n > 4f, whatever f rows hold, the result
/// lies between the least and the greatest that two honest rows give.
///
/// A delay that all transactions share reorders nothing and is not seen. The estimate runs low
/// when the window is not much longer than the delay.
///
/// ```
/// use flashorder_ordering::{Window, delay_ratio};
///
/// let window = Window::new(4, vec![vec![0, 1, 2, 3], vec![1, 0, 2, 3]])?;
/// assert_eq!(delay_ratio(&window).to_string(), "0.333");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn delay_ratio(window: &Window) -> Fraction {
    // Sorting makes the ring independent of how the replicas are numbered.
    let mut ring: Vec<&[u32]> = window.rows().iter().map(Vec::as_slice).collect();
    ring.sort_unstable();
    let mut rank = vec![ABSENT; window.len()];
    let neighbours = ring.iter().zip(ring.iter().cycle().skip(1));
    let mut estimates: Vec<u64> = neighbours
        .map(|(one, other)| {
            rank.fill(ABSENT);
            one.iter().enumerate().for_each(|(place, &tx)| rank[tx as usize] = place as u16);
            let mut seen = Seen::new(one.len());
            let shared = other.iter().map(|&tx| rank[tx as usize]).filter(|&rank| rank != ABSENT);
            let (count, inversions) =
                shared.fold((0, 0), |(count, sum), rank| (count + 1, sum + seen.insert(rank)));
            (4 * PARTS * inversions).checked_div(3 * count).unwrap_or(0)
        })
        .collect();
    estimates.sort_unstable();
    let median = estimates.get(estimates.len() / 2).copied().unwrap_or(0);
    Fraction::new(median, PARTS).expect("PARTS is not zero")
}

/// A set of ranks that counts those above a given one: in a step or two when they arrive nearly
/// in order, and from at most 64 totals when they do not.
struct Seen {
    bits: Vec<u64>,
    in_word: Vec<u32>,
    in_block: [u32; Self::BLOCK],
    last_word: usize,
}

impl Seen {
    /// Words in a block, and blocks in the range of a `u16`.
    const BLOCK: usize = 32;

    fn new(len: usize) -> Self {
        let words = len.div_ceil(64);
        Self {
            bits: vec![0; words],
            in_word: vec![0; words],
            in_block: [0; Self::BLOCK],
            last_word: 0,
        }
    }

    /// Adds `rank`, and returns how many greater ones came before it.
    fn insert(&mut self, rank: u16) -> u64 {
        let (word, bit) = (usize::from(rank / 64), rank % 64);
        let block = word / Self::BLOCK;
        let mut above = (self.bits[word] >> bit).count_ones();
        if word < self.last_word {
            let end = (self.last_word + 1).min((block + 1) * Self::BLOCK);
            above += self.in_word[word + 1..end].iter().sum::<u32>();
            above += self.in_block[block + 1..self.last_word / Self::BLOCK + 1].iter().sum::<u32>();
        }
        self.last_word = self.last_word.max(word);
        self.bits[word] |= 1 << bit;
        self.in_word[word] += 1;
        self.in_block[block] += 1;
        above.into()
    }
}
