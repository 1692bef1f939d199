//! `flashorder submit`.

mod input;

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use flashorder_client::{Fate, Pipeline, expires_in};
use flashorder_http::outcome_json;
use flashorder_types::client::Refusal;
use flashorder_types::{Transaction, TxId};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::level_filters::LevelFilter;

use self::input::{Encoding, Payloads};
use super::lines::{Format, Lines, MAX_GATHERED, outcome_text};
use crate::identity::Identity;
use crate::output::{Failure, Outcome, Output, warn};
use crate::{flags, logging, stop};

const USUAL_LIFETIME: Duration = Duration::from_secs(30);
const BUSY_PAUSE: Duration = Duration::from_millis(100);
/// How long replicas have to connect before their absence is mentioned.
const CONNECTING: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[command(after_help = "Each line has an id, a position and an outcome, between tabs.")]
pub(crate) struct Args {
    /// The committee file
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    #[command(flatten)]
    identity: Identity,

    /// What to send [default: each line of standard input that is not empty]
    #[arg(value_name = "PAYLOAD")]
    payloads: Vec<OsString>,

    /// How the payloads are written
    #[arg(long, value_enum, default_value_t = Encoding::Raw)]
    encoding: Encoding,

    /// How long each transaction may wait [default: 30s, or half of max_lifetime if that is less]
    #[arg(long, value_name = "TIME", value_parser = flags::duration)]
    lifetime: Option<Duration>,

    /// The most transactions in flight; 1 makes each wait for the one before
    #[arg(long, value_name = "N", default_value_t = 1_024)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=4_096))]
    in_flight: u16,

    #[command(flatten)]
    format: Format,
}

pub(crate) fn run(args: Args) -> Outcome {
    let most_inputs = if args.format.json { MAX_GATHERED } else { u64::MAX };
    let lines = Lines::new(args.format)?;
    let committee = flashorder_config::load_committee(&args.committee)?;
    let (longest, most) = (committee.limits().max_lifetime, committee.limits().max_payload_bytes);
    let lifetime = args.lifetime.unwrap_or(USUAL_LIFETIME.min(longest / 2));
    if lifetime.is_zero() || lifetime > longest {
        return Err(Failure::usage(format!(
            "--lifetime must be above zero, and at most this committee's max_lifetime of {}",
            humantime::format_duration(longest)
        )));
    }
    let credential = args.identity.credential()?;
    let payloads = match &args.payloads[..] {
        [] => input::standard_input(args.encoding, most),
        words => input::arguments(words, args.encoding, most)?,
    };
    logging::start(LevelFilter::WARN)?;
    let mut run = Run {
        stamper: Stamper { lifetime, expires_at: 0, stamped: HashSet::new() },
        in_flight: args.in_flight.into(),
        most_inputs,
        lines,
        waiting: VecDeque::new(),
        busy: BTreeSet::new(),
        printed: 0,
        committed: 0,
    };
    let runtime = Runtime::new().map_err(stop::no_runtime)?;
    let signal = stop::signal(&runtime)?;
    let send = async {
        let pipeline = match &credential {
            Some(credential) => Pipeline::connect_as(&committee, credential).await,
            None => Pipeline::connect(&committee).await,
        };
        run.send(pipeline?, payloads).await
    };
    let ended = runtime.block_on(async {
        tokio::select! {
            ended = send => ended.map(Some),
            () = signal => Ok(None),
        }
    })?;
    if ended.is_none() {
        run.abandon()?;
    }

    let Run { printed, committed, lines, .. } = run;
    let report =
        json!({ "submitted": printed, "committed": committed, "transactions": lines.gathered });
    let output = Output::new(String::new(), &report)?;
    let Some(cut_short) = ended else {
        return output
            .unless(Some("interrupted; look up the unknown ones before sending them again"));
    };
    match cut_short {
        // Status 2 would suggest that nothing was sent.
        Some(reason) if printed > 0 => output.unless(Some(reason)),
        Some(reason) => Err(Failure::usage(reason)),
        None => output.unless((committed < printed).then(|| {
            format!("{} of {printed} transactions were not confirmed", printed - committed)
        })),
    }
}

/// Gives payloads their expiries.
struct Stamper {
    lifetime: Duration,
    expires_at: u64,
    /// The ids that have that expiry.
    stamped: HashSet<TxId>,
}

impl Stamper {
    /// Equal payloads with one expiry would be one transaction, so a repeat waits for the clock.
    async fn stamp(&mut self, payload: Vec<u8>) -> Transaction {
        loop {
            let expires_at = expires_in(self.lifetime);
            if expires_at > self.expires_at {
                self.expires_at = expires_at;
                self.stamped.clear();
            }
            let transaction = Transaction::new(payload.clone(), self.expires_at);
            if self.stamped.insert(transaction.id()) {
                return transaction;
            }
            sleep(Duration::from_millis(1)).await;
        }
    }
}

/// Transactions are numbered from 0 as they are read, and reported in that order.
struct Run {
    stamper: Stamper,
    in_flight: usize,
    most_inputs: u64,
    lines: Lines,
    /// Those from number `printed` on.
    waiting: VecDeque<(Transaction, Option<Fate>)>,
    /// Those to send again. Nothing new is sent ahead of them.
    busy: BTreeSet<u64>,
    printed: u64,
    committed: u64,
}

impl Run {
    /// Settles all that it sends. Gives the reason if it stopped before the end of the input.
    async fn send(
        &mut self,
        mut pipeline: Pipeline<u64>,
        mut payloads: Payloads,
    ) -> Result<Option<String>, Failure> {
        let (mut reading, mut cut_short, mut retry_at) = (true, None, Instant::now());
        let mut warn_from = Some(Instant::now() + CONNECTING);
        while reading || !self.waiting.is_empty() {
            let (reached, quorum) = (pipeline.connected(), pipeline.committee().quorum());
            // Every connection ends at a handover, so the replicas have that long again each time.
            if reached >= quorum {
                warn_from = warn_from.map(|_| Instant::now() + CONNECTING);
            }
            if reached < quorum && warn_from.take_if(|from| *from <= Instant::now()).is_some() {
                warn(format_args!(
                    "only {reached} replicas answer, and a commit takes {quorum}; start the others"
                ));
            }
            let (mut read, mut due, mut fates) = (Vec::new(), BTreeSet::new(), Vec::new());
            let room = if self.busy.is_empty() { self.in_flight - self.waiting.len() } else { 0 };
            tokio::select! {
                count = payloads.recv_many(&mut read, room), if reading && room > 0 => {
                    reading = count > 0;
                }
                () = sleep_until(retry_at), if !self.busy.is_empty() => {
                    due = std::mem::take(&mut self.busy);
                }
                () = pipeline.advance(|number, fate| fates.push((number, fate))) => {}
            }
            for payload in read {
                let number = self.printed + self.waiting.len() as u64;
                let problem = match payload {
                    Ok(payload) if number < self.most_inputs => {
                        self.waiting.push_back((self.stamper.stamp(payload).await, None));
                        due.insert(number);
                        continue;
                    }
                    Ok(_) => format!("--json takes at most {number} payloads; use --jsonl"),
                    Err(problem) => problem,
                };
                cut_short = Some(format!("{problem}; nothing from there on was sent"));
                reading = false;
                break;
            }
            let transaction = |number| self.waiting[(number - self.printed) as usize].0.clone();
            let batch = due.into_iter().map(|number| (transaction(number), number));
            pipeline.submit(batch, |number, fate| fates.push((number, fate)));
            if self.busy.is_empty() {
                retry_at = Instant::now() + BUSY_PAUSE;
            }
            fates.into_iter().for_each(|(number, fate)| self.settle(number, fate));
            self.report();
            if !self.lines.flush()? && reading && !(payloads.is_closed() && payloads.is_empty()) {
                cut_short = Some("standard output closed before all was sent".into());
                reading = false;
            }
        }
        Ok(cut_short)
    }

    /// Reports all that is waiting. We chose the expiries, so nobody else could tell the ids.
    fn abandon(&mut self) -> Result<(), Failure> {
        self.waiting.iter_mut().for_each(|(_, fate)| *fate = fate.or(Some(Fate::Unknown)));
        self.report();
        self.lines.flush().map(drop)
    }

    fn settle(&mut self, number: u64, fate: Fate) {
        let (transaction, settled) = &mut self.waiting[(number - self.printed) as usize];
        let is_alive = transaction.expires_at() > expires_in(BUSY_PAUSE);
        if fate == Fate::Rejected(Refusal::Busy) && is_alive {
            self.busy.insert(number);
        } else {
            *settled = Some(fate);
        }
    }

    fn report(&mut self) {
        while let Some((transaction, Some(fate))) = self.waiting.pop_front_if(|it| it.1.is_some()) {
            let id = transaction.id().to_string();
            self.printed += 1;
            let (status, reason) = match fate {
                Fate::Committed { seq, outcome } => {
                    self.committed += 1;
                    let record = || {
                        let outcome = outcome_json(outcome);
                        json!({ "id": id, "status": "committed", "seq": seq, "outcome": outcome })
                    };
                    self.lines.push(|| format!("{id}\t{seq}\t{}", outcome_text(outcome)), record);
                    continue;
                }
                Fate::Expired => ("expired", "its lifetime ended before it was ordered".into()),
                Fate::Rejected(refusal) => ("rejected", refusal.to_string()),
                _ => ("unknown", "too few replicas answered; it may be in the log".into()),
            };
            let record = || json!({ "id": id, "status": status, "reason": reason });
            self.lines.push(|| format!("{id}\t-\t{status}: {reason}"), record);
        }
    }
}
