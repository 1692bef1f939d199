//! A scenario's `[links]`: from regions, presets and rules to the conditions on each link.

use std::collections::BTreeMap;
use std::time::Duration;

use flashorder_client::Link;
use flashorder_types::{Conditions, LinkRule, MAX_REPLICAS, ReplicaId};
use serde::Deserialize;

use super::Problem;
use super::shipped::PRESETS;

const MAX_RULES: usize = 256;
/// What a rule calls every client.
const CLIENTS: &str = "clients";

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [links] table")]
pub(super) struct Links {
    preset: Option<String>,
    #[serde(with = "humantime_serde")]
    delay: Option<Duration>,
    #[serde(with = "humantime_serde")]
    client_delay: Option<Duration>,
    #[serde(with = "humantime_serde")]
    jitter: Option<Duration>,
    loss: Option<f64>,
    bandwidth_mbps: Option<f64>,
    regions: Vec<String>,
    delay_ms: Vec<Vec<f64>>,
    replica_regions: Vec<String>,
    client_regions: Vec<String>,
    rule: Vec<Rule>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[links.rule]] table")]
struct Rule {
    from: Vec<Name>,
    to: Vec<Name>,
    #[serde(with = "humantime_serde")]
    delay: Option<Duration>,
    #[serde(with = "humantime_serde")]
    jitter: Option<Duration>,
    loss: Option<f64>,
    bandwidth_mbps: Option<f64>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "name a replica by number, a region, or \"clients\"")]
enum Name {
    Replica(usize),
    Group(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Replica(usize),
    Client(usize),
}

/// Checked [`Links`], for so many replicas and clients.
pub(super) struct Map {
    links: Links,
    replicas: usize,
    /// The place in `regions` of each replica and of each client, or none.
    places: [Vec<usize>; 2],
}

impl Links {
    pub(super) fn map(&self, replicas: usize, clients: usize) -> Result<Map, Problem> {
        let links = self.clone().over_preset()?;
        links.check_matrix()?;
        links.everywhere().check("links", &links, replicas)?;
        check_delay(links.client_delay).map_err(Problem::at("links.client_delay"))?;
        check_delay(links.delay).map_err(Problem::at("links.delay"))?;
        if links.rule.len() > MAX_RULES {
            return Err(Problem::at("links.rule")(format!(
                "there may be at most {MAX_RULES} rules"
            )));
        }
        for (place, rule) in links.rule.iter().enumerate() {
            rule.check(&format!("links.rule.{place}"), &links, replicas)?;
        }
        let places = [
            links.place("links.replica_regions", &links.replica_regions, replicas)?,
            links.place("links.client_regions", &links.client_regions, clients)?,
        ];
        Ok(Map { links, replicas, places })
    }

    /// A preset gives the delays, unless this table has its own.
    fn over_preset(self) -> Result<Self, Problem> {
        let Some(name) = &self.preset else { return Ok(self) };
        let refuse = Problem::at("links.preset");
        let Some((_, text)) = PRESETS.iter().find(|(known, _)| known == name) else {
            let names = PRESETS.map(|(name, _)| name).join(", ");
            return Err(refuse(format!("there is no preset {name:?}; choose one of: {names}")));
        };
        let preset: Self = toml::from_str(text).map_err(|error| refuse(error.to_string()))?;
        if self.delay.is_some() || !self.regions.is_empty() || !self.delay_ms.is_empty() {
            return Ok(self);
        }
        Ok(Self { delay: preset.delay, regions: preset.regions, delay_ms: preset.delay_ms, ..self })
    }

    fn everywhere(&self) -> Rule {
        let Self { jitter, loss, bandwidth_mbps, .. } = *self;
        Rule { jitter, loss, bandwidth_mbps, ..Rule::default() }
    }

    fn check_matrix(&self) -> Result<(), Problem> {
        let (regions, count) = (&self.regions, self.regions.len());
        let is_repeat =
            |place: usize| regions[place] == CLIENTS || regions[..place].contains(&regions[place]);
        let (key, problem) = if count > MAX_REPLICAS {
            ("regions", format!("there may be at most {MAX_REPLICAS} regions"))
        } else if let Some(place) = (0..count).find(|&place| is_repeat(place)) {
            ("regions", format!("the name {:?} is taken; give each region its own", regions[place]))
        } else if self.delay_ms.len() != count || self.delay_ms.iter().any(|row| row.len() != count)
        {
            (
                "delay_ms",
                format!("with {count} regions, delay_ms needs {count} rows of {count} delays"),
            )
        } else if count > 0 && (self.delay.is_some() || self.client_delay.is_some()) {
            (
                "regions",
                "with regions, delays come from delay_ms; leave out delay and client_delay".into(),
            )
        } else {
            for &ms in self.delay_ms.iter().flatten() {
                let delay = Duration::try_from_secs_f64(ms / 1e3)
                    .map_err(|_| format!("{ms} is not a delay"));
                delay
                    .and_then(|delay| check_delay(Some(delay)))
                    .map_err(Problem::at("links.delay_ms"))?;
            }
            return Ok(());
        };
        Err(Problem::at(&format!("links.{key}"))(problem))
    }

    fn region(&self, name: &str) -> Result<usize, String> {
        self.regions.iter().position(|known| known == name).ok_or_else(|| {
            match self.regions.len() {
                0 => format!("there is no region {name:?}; list them in regions, or use a preset"),
                _ => format!("there is no region {name:?}; they are {:?}", self.regions),
            }
        })
    }

    /// Deals `count` ends to the regions in `listed`, or to all of them, over and over.
    fn place(&self, key: &str, listed: &[String], count: usize) -> Result<Vec<usize>, Problem> {
        let listed = if listed.is_empty() { &self.regions } else { listed };
        let places = listed.iter().map(|name| self.region(name)).collect::<Result<Vec<_>, _>>();
        Ok(places.map_err(Problem::at(key))?.into_iter().cycle().take(count).collect())
    }
}

fn check_delay(delay: Option<Duration>) -> Result<(), String> {
    let mut rule = LinkRule::default();
    rule.delay = delay.unwrap_or_default();
    rule.check(0)
}

impl Rule {
    fn check(&self, table: &str, links: &Links, replicas: usize) -> Result<(), Problem> {
        let refuse = |key: &str, problem| Err(Problem::at(&format!("{table}.{key}"))(problem));
        for (key, names) in [("from", &self.from), ("to", &self.to)] {
            for name in names {
                match name {
                    Name::Replica(replica) if *replica >= replicas => {
                        return refuse(
                            key,
                            format!(
                                "there is no replica {replica}; they are 0 to {}",
                                replicas - 1
                            ),
                        );
                    }
                    Name::Group(name) if name != CLIENTS => {
                        links.region(name).map(drop).or_else(|problem| refuse(key, problem))?;
                    }
                    _ => {}
                }
            }
        }
        for (key, value, range) in
            [("loss", self.loss, 0.0..=1.0), ("bandwidth_mbps", self.bandwidth_mbps, 0.001..=1e6)]
        {
            if let Some(value) = value.filter(|value| !range.contains(value)) {
                return refuse(
                    key,
                    format!("{key} must be from {} to {}, not {value}", range.start(), range.end()),
                );
            }
        }
        check_delay(self.delay).or_else(|problem| refuse("delay", problem))
    }

    fn apply(&self, link: &mut Conditions) {
        link.delay = self.delay.unwrap_or(link.delay);
        link.jitter = self.jitter.unwrap_or(link.jitter);
        link.loss_ppm = self.loss.map_or(link.loss_ppm, |share| (share * 1e6).round() as u32);
        link.bandwidth_kbps =
            self.bandwidth_mbps.map_or(link.bandwidth_kbps, |mbps| (mbps * 1e3).round() as u32);
    }
}

impl Map {
    fn place(&self, end: End) -> Option<usize> {
        match end {
            End::Replica(replica) => self.places[0].get(replica).copied(),
            End::Client(client) => self.places[1].get(client).copied(),
        }
    }

    fn covers(&self, names: &[Name], end: End) -> bool {
        let names_it = |name: &Name| match name {
            Name::Replica(replica) => end == End::Replica(*replica),
            Name::Group(name) if name == CLIENTS => matches!(end, End::Client(_)),
            Name::Group(name) => {
                self.place(end).is_some_and(|place| self.links.regions[place] == *name)
            }
        };
        names.is_empty() || names.iter().any(names_it)
    }

    fn conditions(&self, from: End, to: End) -> Conditions {
        let mut link = Conditions::default();
        if from == to {
            return link;
        }
        link.delay = match (self.place(from).zip(self.place(to)), from, to) {
            (Some((from, to)), ..) => Duration::from_secs_f64(self.links.delay_ms[from][to] / 1e3),
            (None, End::Replica(_), End::Replica(_)) => self.links.delay.unwrap_or_default(),
            (None, ..) => self.links.client_delay.unwrap_or_default(),
        };
        self.links.everywhere().apply(&mut link);
        let rules = self.links.rule.iter();
        rules
            .filter(|rule| self.covers(&rule.from, from) && self.covers(&rule.to, to))
            .for_each(|rule| rule.apply(&mut link));
        link.jitter = link.jitter.min(link.delay);
        link
    }

    /// From `end` to each replica and back.
    pub(super) fn links_of(&self, end: End) -> Vec<Link> {
        let link = |replica| [self.conditions(end, replica), self.conditions(replica, end)];
        (0..self.replicas).map(End::Replica).map(link).collect()
    }

    pub(super) fn between_replicas(&self) -> Vec<LinkRule> {
        let mut rules = Vec::new();
        for from in 0..self.replicas {
            let mut alike = BTreeMap::<_, Vec<_>>::new();
            for (to, [there, _]) in (0..).zip(self.links_of(End::Replica(from))) {
                alike.entry(there).or_default().push(ReplicaId(to));
            }
            alike.remove(&Conditions::default());
            let rule =
                |(conditions, to)| LinkRule::new(vec![ReplicaId(from as u16)], to, conditions);
            rules.extend(alike.into_iter().map(rule));
        }
        rules
    }

    /// The name of each replica's region, and of each client's.
    pub(super) fn regions(&self) -> [Vec<String>; 2] {
        self.places
            .each_ref()
            .map(|places| places.iter().map(|&at| self.links.regions[at].clone()).collect())
    }
}
