//! Following a sampled transaction through the actors.
//!
//! One transaction at a time is followed, and at most ten a second. The input that brings it to each
//! stage is handled in a `transaction` span, and the time from one such input to the next is that
//! stage's share of its latency. `RUST_LOG=flashorder_node::journey=debug` prints each step.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use flashorder_replica::wiring::Input;
use flashorder_replica::{StageId, Trail};
use prometheus::HistogramVec;
use tracing::Span;

const BETWEEN_SAMPLES: Duration = Duration::from_millis(100);
/// A sample that has not arrived by then was a repeat, was refused or has expired.
const LONGEST: Duration = Duration::from_secs(5);

struct Sample {
    trail: Trail,
    /// When it reached each stage so far.
    times: Vec<Instant>,
}

pub(crate) struct Journey {
    /// The stage that the sample is to reach next, so that other inputs need no lock.
    awaited: AtomicUsize,
    /// The sample, and when the next may be taken in its place.
    state: Mutex<(Option<Sample>, Instant)>,
    latency: HistogramVec,
}

impl Journey {
    pub(crate) fn new(latency: HistogramVec) -> Self {
        Self { awaited: AtomicUsize::new(0), state: Mutex::new((None, Instant::now())), latency }
    }

    /// Notes that this replica has proposed a header.
    pub(crate) fn proposed(&self) {
        if self.awaited.load(Relaxed) == StageId::Consensus as usize {
            let (sample, _) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
            sample.iter_mut().for_each(|it| it.trail.proposed());
        }
    }

    /// The span in which to handle `input`, if that brings the sample to its next stage.
    pub(crate) fn span(&self, input: &Input) -> Option<Span> {
        let stage = input.stage();
        if stage as usize != self.awaited.load(Relaxed) && !Trail::may_begin_or_end(input) {
            return None;
        }
        let (sample, next) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        if let Some(trail) = Trail::begin(input).filter(|_| now >= *next) {
            (*sample, *next) = (Some(Sample { trail, times: Vec::new() }), now + LONGEST);
        } else if !sample.as_mut()?.trail.follow(input) {
            return None;
        }
        let Sample { trail, times } = sample.as_mut()?;
        let span = tracing::debug_span!("transaction", id = %trail.id(), stage = stage.name());
        let since = times.first().map_or(Duration::ZERO, |first| now - *first);
        span.in_scope(|| tracing::debug!(?since, "reached"));
        times.push(now);
        self.awaited.store(stage as usize + 1, Relaxed);
        if stage == StageId::Checkpointer {
            // Other replicas' logs may have released it before it had passed all our stages.
            let legs = times.windows(2).filter(|_| times.len() == StageId::ALL.len());
            for (stage, leg) in StageId::ALL.iter().zip(legs) {
                self.latency
                    .with_label_values(&[stage.name()])
                    .observe((leg[1] - leg[0]).as_secs_f64());
            }
            (*next, *sample) = (times[0] + BETWEEN_SAMPLES, None);
        }
        Some(span)
    }
}
