//! Runs on the hosts of an Ansible inventory.
//!
//! Each host gets a private directory, a copy of the binary, and an agent that lasts for the whole
//! sweep. Every request is one playbook, which hands each agent its part and records the answers.

mod ansible;
#[doc(hidden)]
pub mod host;
mod preflight;
mod probe;
mod record;
#[cfg(test)]
mod tests;
mod wire;

use std::path::Path;
use std::time::{Duration, Instant};

use self::ansible::{Ansible, Job, Row};
use self::preflight::{Member, all};
use self::record::{Footprint, Record, Workspace};
use self::wire::{Answer, Order, now_ms};
use crate::Error;
use crate::agent::{Reply, Request};
use crate::hosts::Host;

/// An inventory's hosts, each with an agent.
#[derive(Debug)]
pub(crate) struct Remote {
    ansible: Ansible,
    record: Record,
    footprint: Footprint,
    hosts: Vec<Host>,
    /// The longest time taken by a playbook that the agents answered at once.
    slowest: Duration,
}

/// Ends the processes and removes the files that an interrupted run into `out` left on the hosts
/// of `inventory`. Other runs are not touched, and if nothing was left it does nothing.
pub async fn clean(inventory: &Path, out: &Path) -> Result<(), Error> {
    if !out.is_dir() {
        let out = out.display();
        return Err(Error::Usage(format!("no run wrote to {out}; give the same --out as the run")));
    }
    let record = Record::open(out)?;
    clean_recorded(inventory, &record).await?;
    record.remove()
}

async fn clean_recorded(inventory: &Path, record: &Record) -> Result<(), Error> {
    let Some(footprint) = record.read()? else { return Ok(()) };
    erase(&mut Ansible::new(inventory, &footprint.id)?, &footprint).await
}

async fn erase(ansible: &mut Ansible, footprint: &Footprint) -> Result<(), Error> {
    if footprint.places.is_empty() {
        return Ok(());
    }
    let jobs = jobs(footprint, std::iter::repeat(String::new()));
    let rows = ansible.play("clean", &jobs, None).await?;
    let removed = jobs.iter().map(|job| {
        let fix = format!("remove {} there", job.directory);
        row_of(job, &rows)?.output("was not cleaned up", &fix).map(drop)
    });
    all(removed).map(drop).map_err(|problems| {
        Error::Remote(format!(
            "{problems}\nTo finish cleaning up, run the testbed with --clean and the same --out. \
             If those hosts are gone for good, remove remote.json from that directory"
        ))
    })
}

fn jobs(footprint: &Footprint, requests: impl IntoIterator<Item = String>) -> Vec<Job<'_>> {
    let places = footprint.places.iter().enumerate().zip(requests);
    places
        .map(|((index, place), request)| Job {
            host: &place.host,
            directory: footprint.directory(index),
            request,
        })
        .collect()
}

fn row_of<'a>(job: &Job<'_>, rows: &'a [Row]) -> Result<&'a Row, String> {
    let row = rows.iter().find(|row| row.host == job.host);
    row.ok_or_else(|| format!("host {} is no longer in the inventory; put it back", job.host))
}

impl Remote {
    /// Checks the hosts for a committee of up to `replicas`, and starts their agents. What an
    /// interrupted run into `out` left on them is removed first.
    pub(crate) async fn connect(
        inventory: &Path,
        binary: &Path,
        out: &Path,
        replicas: usize,
    ) -> Result<Self, Error> {
        let binary = binary.canonicalize().map_err(Error::io("read", binary))?;
        let footprint = Footprint::new();
        let ansible = Ansible::new(inventory, &footprint.id)?;
        let record = Record::open(out)?;
        clean_recorded(inventory, &record).await?;
        record.write(&footprint)?;
        let mut remote =
            Self { ansible, record, footprint, hosts: Vec::new(), slowest: Duration::ZERO };
        match remote.set_up(&binary, replicas).await {
            Ok(()) => Ok(remote),
            Err(error) => Err(match remote.close().await {
                Ok(()) => error,
                Err(too) => Error::Remote(format!("{error}\n{too}")),
            }),
        }
    }

    async fn set_up(&mut self, binary: &Path, replicas: usize) -> Result<(), Error> {
        let rows = self.ansible.play("preflight", &[], None).await?;
        let members = preflight::members(&rows, replicas)?;
        let places = rows.iter().map(|row| {
            Ok(Workspace { host: row.host.clone(), within: preflight::directory(row)? })
        });
        self.footprint.places = all(places).map_err(Error::Remote)?;
        self.record.write(&self.footprint)?;

        let orders =
            members.iter().cloned().map(|Member { name, address, port, replicas, .. }| {
                Order::Listen { host: name, address, port, replicas }
            });
        let pick = |answer| if let Answer::Listening(it) = answer { Some(it) } else { None };
        let hardware = self.order("install", orders.collect(), Some(binary), pick).await?;
        self.probe(&members).await?;

        let hosts = members.into_iter().zip(hardware).map(|(member, hardware)| Host {
            hardware,
            address: member.address,
            port: Some(member.port),
            runs_replicas: member.runs_replicas,
            runs_clients: member.runs_clients,
        });
        self.hosts = hosts.collect();
        Ok(())
    }

    async fn probe(&mut self, members: &[Member]) -> Result<(), Error> {
        let targets = |from| preflight::targets(from, members, &self.footprint);
        let sent: Vec<_> = members.iter().map(targets).collect();
        let orders = sent.iter().cloned().map(Order::Probe).collect();
        let pick = |answer| if let Answer::Probed(it) = answer { Some(it) } else { None };
        let began = now_ms();
        let got = self.order("probe", orders, None, pick).await?;
        let mut problems = preflight::blocked(members, &sent, &got);
        problems.extend(preflight::skewed(members, &sent, &got, began..=now_ms()));
        all(problems.into_iter().map(Err::<(), _>)).map(drop).map_err(Error::Remote)
    }

    /// Gives each agent its order, and what `pick` finds in each answer.
    async fn order<T>(
        &mut self,
        playbook: &str,
        orders: Vec<Order>,
        binary: Option<&Path>,
        pick: fn(Answer) -> Option<T>,
    ) -> Result<Vec<T>, Error> {
        let requests = orders.iter().map(Order::encode).collect::<Result<Vec<_>, _>>();
        let requests = requests.map_err(|it| Error::Remote(format!("cannot encode: {it}")))?;
        let jobs = jobs(&self.footprint, requests);
        let began = Instant::now();
        let rows = self.ansible.play(playbook, &jobs, binary).await?;
        if matches!(playbook, "probe" | "configure") {
            self.slowest = self.slowest.max(began.elapsed());
        }

        let (what, fix) = match binary {
            Some(_) => (
                "cannot install or run the binary",
                "check that flashorder_dir is writable, has room and allows programs, and that \
                 its C library is no older than this machine's",
            ),
            None => ("lost its agent", "check that it has not restarted or run out of memory"),
        };
        let mut any_usage = false;
        let answers = jobs.iter().map(|job| {
            let host = job.host;
            match serde_json::from_str(row_of(job, &rows)?.output(what, fix)?) {
                Ok(Answer::Failed { message, is_usage }) => {
                    any_usage |= is_usage;
                    Err(format!("host {host}: {message}"))
                }
                Ok(answer) => {
                    pick(answer).ok_or_else(|| format!("host {host} answered out of turn"))
                }
                Err(cause) => Err(format!("cannot read the answer of host {host}: {cause}")),
            }
        });
        all(answers).map_err(|all| if any_usage { Error::Usage(all) } else { Error::Remote(all) })
    }

    pub(crate) fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// How long a request may take to reach every agent. It arrives well before its playbook ends,
    /// and the second more covers this machine's clock.
    pub(crate) fn lead(&self) -> Duration {
        self.slowest + self.slowest / 4 + Duration::from_secs(1)
    }

    /// Puts one request, all of one kind, to each host, and gives the replies in the same order.
    pub(crate) async fn ask(&mut self, requests: Vec<Request>) -> Result<Vec<Reply>, Error> {
        let playbook = match requests.first() {
            Some(Request::Prepare { .. }) => "configure",
            Some(Request::Start { .. } | Request::Connect(_)) => "start",
            Some(Request::Play { .. }) => "play",
            _ => "collect",
        };
        let pick = |answer| if let Answer::Replied(it) = answer { Some(it) } else { None };
        self.order(playbook, requests.into_iter().map(Order::Ask).collect(), None, pick).await
    }

    /// Leaves nothing on the hosts. If it cannot, the record stays, for [`clean`].
    pub(crate) async fn close(mut self) -> Result<(), Error> {
        erase(&mut self.ansible, &self.footprint).await?;
        self.record.remove()
    }
}
