//! `flashorder explain`.

use std::path::PathBuf;

use flashorder_audit::{Explanation, Placed, Target, Testimony, Which};

use super::verify::{open, refusal};
use crate::Plugins;
use crate::output::{Failure, Outcome, Output, warn};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The bundle from export, or - for standard input
    bundle: PathBuf,

    /// A transaction's id, or its position in the log
    a: Target,

    /// Another
    b: Target,

    /// The committee file [default: the keys and rules in the bundle, taken on trust]
    #[arg(long, value_name = "FILE")]
    committee: Option<PathBuf>,
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    let committee = args.committee.as_deref().map(flashorder_config::load_committee).transpose()?;
    let (mut bundle, pair) = (open(&args.bundle)?, [args.a, args.b]);
    let found = match flashorder_audit::explain(&mut bundle, committee.as_ref(), plugins, pair) {
        Ok(found) => found,
        Err(error) => return refusal(&args.bundle, &error),
    };
    if committee.is_none() {
        warn(
            "the bundle's keys and rules were not checked against a committee file, so anyone \
             could have made it; add --committee FILE",
        );
    }
    let mut result = serde_json::to_value(&found).map_err(Failure::failed)?;
    (result["ok"], result["committee_checked"]) = (true.into(), committee.is_some().into());
    result["reason"] = found.rule.to_string().into();
    Output::new(describe(&found), &result)
}

fn describe(found: &Explanation) -> String {
    let Explanation { earlier, later, replicas, support, dissent, tau, engine, rule, .. } = found;
    let place = |Placed { id, seq, window, height, .. }: &Placed| {
        format!("position {seq}, window {window}, block {height}, id {id}")
    };
    let mut text = format!("earlier  {}\nlater    {}\n\n", place(earlier), place(later));
    if !replicas.is_empty() {
        text += "The committed logs, when the earlier was released:\n";
        text.extend(replicas.iter().map(|it| format!("  replica {} {}\n", it.replica, claim(it))));
        text += &format!(
            "{support} put the earlier first and {dissent} the later. One binds the other when \
             fewer than τ = {tau} dissent.\n\n"
        );
    }
    text + &format!("{rule}\nThe committee's engine is {engine}.\n")
}

fn claim(testimony: &Testimony) -> String {
    let (first, other) = match testimony.saw_first {
        Some(Which::Earlier) => ("earlier", "later"),
        Some(Which::Later) => ("later", "earlier"),
        None => return "had logged neither".into(),
    };
    match testimony.earlier_at.zip(testimony.later_at) {
        Some((a, b)) if a == b => format!("saw the {first} first, in the same tick of its clock"),
        Some((a, b)) => format!("saw the {first} first, by {} µs on its clock", a.abs_diff(b)),
        None => format!("saw the {first} first, and had not logged the {other}"),
    }
}
