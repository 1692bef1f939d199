//! `flashorder committee next`.

use std::path::PathBuf;

use flashorder_config::{default_faults, load_committee, parse_member, write_committee};
use flashorder_ordering::{Delta, Fraction, Params};
use flashorder_types::{Committee, Component, Limits, Member, Rules};

use super::approve::check_size;
use crate::flags::option;
use crate::output::{Failure, Outcome};
use crate::{Plugins, shell};

#[derive(clap::Args)]
#[command(
    after_help = "What is not named stays as it is. Replicas are numbered as in --committee, \
                        and those after a removed one move up."
)]
pub(crate) struct Args {
    /// The file of the committee that is in office
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,

    /// Where to write the next committee's file; nothing is overwritten
    #[arg(long, value_name = "NEXT")]
    out: PathBuf,

    /// Put this key and address in the place of replica I. Repeatable
    #[arg(long, value_name = "I=KEY@HOST:PORT")]
    replace: Vec<String>,

    /// Add a replica at the end. Clients use the next port, unless ,HOST:PORT follows. Repeatable
    #[arg(long, value_name = "KEY@HOST:PORT")]
    add: Vec<String>,

    /// Remove replica I. Repeatable
    #[arg(long, value_name = "I")]
    remove: Vec<usize>,

    #[command(flatten)]
    rules: Changes,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Committee")]
struct Changes {
    /// f: the most replicas that may be Byzantine [default: as it is or, if n or γ changes, the largest feasible]
    #[arg(long, value_name = "F")]
    faults: Option<usize>,

    /// γ: the share of replicas whose agreement on a pair must be respected
    #[arg(long, value_name = "G")]
    gamma: Option<Fraction>,

    /// δ: the gap in canonical position that separates clusters, or auto
    #[arg(long, value_name = "D")]
    delta: Option<Delta>,

    /// λ: the factor by which one cluster must outweigh another to get an edge to it
    #[arg(long, value_name = "L")]
    lambda: Option<Fraction>,

    /// The ordering engine
    #[arg(long, value_name = "E")]
    engine: Option<String>,

    /// A limit as in the file's [limits] table, such as max_window=8192 or max_lifetime=30s. Repeatable
    #[arg(long, value_name = "NAME=VALUE", value_parser = option)]
    limit: Vec<(String, String)>,

    /// The application, which cannot change
    #[arg(long, value_name = "A", hide = true)]
    app: Option<String>,
}

impl Args {
    fn members(&self, current: &Committee) -> Result<Vec<Member>, Failure> {
        let refuse =
            |flag: &str, why: &dyn std::fmt::Display| Failure::usage(format!("{flag}: {why}"));
        let mut places: Vec<_> = current.members().iter().cloned().map(Some).collect();
        let mut named = Vec::new();
        let mut change = |flag, index: usize, member| {
            let last = current.size() - 1;
            let absent = format!("there is no replica {index}; choose one from 0 to {last}");
            *places.get_mut(index).ok_or_else(|| refuse(flag, &absent))? = member;
            if named.contains(&index) {
                return Err(refuse(flag, &format!("replica {index} is named twice")));
            }
            named.push(index);
            Ok(())
        };
        for text in &self.replace {
            let parts = text
                .split_once('=')
                .and_then(|(index, rest)| Some((index.trim().parse().ok()?, rest)));
            let (index, member) =
                parts.ok_or_else(|| refuse("--replace", &"write I=KEY@HOST:PORT"))?;
            change(
                "--replace",
                index,
                Some(parse_member(member).map_err(|why| refuse("--replace", &why))?),
            )?;
        }
        self.remove.iter().try_for_each(|&index| change("--remove", index, None))?;
        let added =
            self.add.iter().map(|text| parse_member(text).map_err(|why| refuse("--add", &why)));
        places.into_iter().flatten().map(Ok).chain(added).collect()
    }
}

impl Changes {
    fn apply(self, current: &Rules, nodes: usize) -> Result<Rules, Failure> {
        let (old, mut rules) = (&current.params, current.clone());
        let gamma = self.gamma.unwrap_or(old.gamma);
        let is_reshaped = (nodes, gamma) != (old.nodes, old.gamma);
        let faults = self.faults.unwrap_or(if is_reshaped {
            default_faults(nodes, gamma)
        } else {
            old.faults
        });
        // A τ that was set by hand holds only for the n, f and γ that it was set for.
        if is_reshaped || faults != old.faults {
            rules.params = Params::new(nodes, faults);
        }
        rules.params.gamma = gamma;
        rules.params.delta = self.delta.unwrap_or(old.delta);
        rules.params.lambda = self.lambda.unwrap_or(old.lambda);
        rules.engine = self
            .engine
            .filter(|it| *it != rules.engine.name)
            .map_or(rules.engine, Component::named);
        rules.application.name = self.app.unwrap_or(rules.application.name);
        let mut limits = serde_json::to_value(&rules.limits).map_err(Failure::failed)?;
        for (name, value) in self.limit {
            limits[&name] =
                value.replace('_', "").parse::<u64>().map_or_else(|_| value.into(), Into::into);
            rules.limits = serde_json::from_value::<Limits>(limits.clone())
                .map_err(|why| Failure::usage(format!("--limit {}: {why}", name.escape_debug())))?;
        }
        Ok(rules)
    }
}

pub(super) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let current = load_committee(&args.committee)?;
    let members = args.members(&current)?;
    let rules = args.rules.apply(current.rules(), members.len())?;
    plugins.check(&rules).map_err(Failure::usage)?;
    let next = current.successor(members, rules);
    let next =
        next.map_err(|why| Failure::usage(format!("the next committee is refused: {why}")))?;
    check_size(&current, &next)?;
    write_committee(&args.out, &next)?;

    let (file, out) = (args.committee.to_string_lossy(), args.out.to_string_lossy());
    let approve =
        ["committee", "approve", "--committee", &file, "--next", &out, "--key", "KEYFILE"];
    let advice = format!(
        "\nWrote {out}. Start any new members with it. It takes effect once {} members have run:\n  {}\n",
        current.quorum(),
        shell::command(approve)
    );
    super::describe(&next, &advice)
}
