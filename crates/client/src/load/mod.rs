//! The load generator.
//!
//! At a fixed [`Rate`] the loop is open: transaction i is due at i / rate, what is due leaves every
//! few milliseconds in one frame, and latency runs from the due time, so a stall anywhere, even in the
//! generator, shows in it. At [`Rate::Max`] the loop is closed: as much is kept
//! outstanding as the replicas give credit for, and latency runs from the actual send. [`Report`] defines each figure.

mod merge;
mod pace;
mod payloads;
mod rate;
mod report;

use std::pin::pin;
use std::time::Duration;

use flashorder_types::{Committee, Limits};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep_until};

pub use payloads::Payloads;
pub use rate::Rate;
pub use report::{Latency, Progress, Report, Second};

use self::pace::Pace;
use self::report::Meter;
use crate::{Credential, Dialer, Error, Link, Pipeline, expires_in};

const SAMPLE_EVERY: Duration = Duration::from_millis(100);
/// The most generated between two looks at the receipts.
const MAX_BATCH: u64 = 16_384;
/// What has waited this long for credit is turned away, so that overload leaves no long queue.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(10);
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3_600);

/// How to run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// How fast to send.
    pub rate: Rate,
    /// How long to send for: at most a week.
    pub duration: Duration,
    /// How long each transaction lives. The default is 10 s, or half the committee's `max_lifetime`
    /// if that is less.
    pub lifetime: Option<Duration>,
    /// How long to wait for stragglers after sending. The default is 5 s.
    pub drain: Duration,
    /// The most outstanding at [`Rate::Max`]. The default is 65,536.
    pub max_outstanding: usize,
    /// What to present to replicas that list their clients. The default is nothing.
    pub credential: Option<Credential>,
    /// Conditions to inject on the link to each replica. The default is none.
    #[doc(hidden)]
    pub links: Vec<Link>,
    /// When to begin sending, if that is later than the connections are made.
    pub start: Option<std::time::Instant>,
}

impl Options {
    /// Sends at `rate` for `duration`, with the defaults otherwise.
    pub fn new(rate: Rate, duration: Duration) -> Self {
        Self {
            rate,
            duration,
            lifetime: None,
            drain: Duration::from_secs(5),
            max_outstanding: 65_536,
            credential: None,
            links: Vec::new(),
            start: None,
        }
    }

    /// Checks, as [`run`] does, that these options suit a committee with these limits.
    pub fn check(&self, limits: &Limits) -> Result<(), Error> {
        self.rate.check().map_err(Error::Usage)?;
        let shortest = Duration::from_millis(1);
        for (name, value, min, max) in [
            ("duration", self.duration, shortest, MAX_DURATION),
            ("lifetime", self.lifetime(limits), shortest, limits.max_lifetime),
            ("drain time", self.drain, Duration::ZERO, MAX_DURATION),
        ] {
            if !(min..=max).contains(&value) {
                let problem = format!("the {name} must be from {min:?} to {max:?}, not {value:?}");
                return Err(Error::Usage(problem));
            }
        }
        match self.max_outstanding {
            0 => Err(Error::Usage("max_outstanding must be at least 1".into())),
            _ => Ok(()),
        }
    }

    fn lifetime(&self, limits: &Limits) -> Duration {
        self.lifetime.unwrap_or(default_lifetime(limits))
    }
}

/// How long a generated transaction lives, unless the [`Options`] give a `lifetime`.
pub fn default_lifetime(limits: &Limits) -> Duration {
    DEFAULT_LIFETIME.min(limits.max_lifetime / 2)
}

/// Loads `committee`, calling `progress` ten times a second. If `cancel` resolves, the run ends at
/// once and reports what is unsettled as pending.
pub async fn run(
    committee: &Committee,
    options: &Options,
    payloads: Payloads,
    progress: impl FnMut(Progress),
    cancel: impl Future<Output = ()>,
) -> Result<Report, Error> {
    let mut cancel = pin!(cancel);
    let generator = tokio::select! {
        biased;
        connected = Generator::connect(Dialer::default(), committee, options, payloads) => connected?,
        () = &mut cancel => return Ok(Meter::new().finish(options.rate, Duration::ZERO, 0, true)),
    };
    let start = options.start.map_or_else(Instant::now, Instant::from_std);
    Ok(generator.run(start.max(Instant::now()), progress, cancel).await)
}

/// The two halves of [`run`], for those who connect many generators before any of them starts.
#[doc(hidden)]
pub struct Generator {
    pipeline: Pipeline<Duration>,
    payloads: Payloads,
    meter: Meter,
    options: Options,
    lifetime: Duration,
}

impl Generator {
    /// Connects from `dialer`'s sockets.
    pub async fn connect(
        dialer: Dialer,
        committee: &Committee,
        options: &Options,
        payloads: Payloads,
    ) -> Result<Self, Error> {
        options.check(committee.limits())?;
        let dialer = dialer.presenting(options.credential.as_ref()).over(&options.links);
        let mut pipeline = Pipeline::connect_by(&dialer, committee).await?;
        pipeline.wait_at_most(LONGEST_WAIT);
        let (options, lifetime) = (options.clone(), options.lifetime(committee.limits()));
        Ok(Self { pipeline, payloads, meter: Meter::new(), options, lifetime })
    }

    /// Sends from `start` on.
    pub async fn run(
        self,
        start: Instant,
        mut progress: impl FnMut(Progress),
        cancel: impl Future<Output = ()>,
    ) -> Report {
        let Self { mut pipeline, mut payloads, mut meter, options, lifetime } = self;
        let Options { rate, duration, drain, max_outstanding, .. } = options;
        let (mut pace, mut cancel) = (Pace::new(rate, max_outstanding), pin!(cancel));
        let mut samples = interval_at(start + SAMPLE_EVERY, SAMPLE_EVERY);
        samples.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // Until sending is over it times the next batch, and then the end of the wait for stragglers.
        let mut timer = pin!(sleep_until(start + pace.next_frame(Duration::ZERO, 0)));
        let (mut draining, mut interrupted, mut sent_until) = (false, false, Duration::ZERO);
        while !(interrupted || draining && pipeline.unsettled() == 0) {
            // Read once for all the receipts that arrive together.
            let mut arrival = None;
            tokio::select! {
                () = &mut cancel => interrupted = true,
                () = pipeline.advance(|sent, fate| {
                    meter.settle(*arrival.get_or_insert_with(|| start.elapsed()), sent, fate);
                }) => {
                    // The pause that replicas ask for ends with the last receipt.
                    if let Some(now) = arrival.filter(|_| pipeline.unsettled() == 0 && !draining) {
                        let next = start + pace.next_frame(now, meter.submitted);
                        let next = next.min(timer.deadline());
                        timer.as_mut().reset(next);
                    }
                }
                _ = samples.tick() => progress(meter.sample(start.elapsed(), draining)),
                () = &mut timer => {
                    if draining {
                        break;
                    }
                    // A batch made too early would leave a whole pause after its successor was due.
                    let early = pipeline.pause_left();
                    if !early.is_zero() {
                        timer.as_mut().reset(Instant::now() + early);
                        continue;
                    }
                    let now = start.elapsed();
                    sent_until = now.min(duration);
                    let first = meter.submitted;
                    let due = pace.due(sent_until, first, pipeline.unsettled(), pipeline.room());
                    let batch = payloads.take(due.min(MAX_BATCH) as usize, expires_in(lifetime));
                    meter.submit(now, batch.len() as u64);
                    let batch = batch.into_iter().zip((first..).map(|it| pace.start_of(it, now)));
                    pipeline.submit(batch, |sent, fate| meter.settle(now, sent, fate));
                    draining = now >= duration;
                    let pause = if pipeline.unsettled() > 0 { pipeline.pause() } else { Duration::ZERO };
                    let next = pace.next_frame(now, meter.submitted).max(now + pause).min(duration);
                    timer.as_mut().reset(start + if draining { now + drain } else { next });
                }
            }
        }
        meter.finish(rate, sent_until, pace.scheduled_before(sent_until), interrupted)
    }
}
