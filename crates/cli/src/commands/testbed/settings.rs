//! The flags of `testbed`, as the keys of a scenario that they stand for.

use clap::ArgMatches;
use clap::parser::ValueSource;
use flashorder_testbed::{Liar, Setting};
use flashorder_types::{Component, LinkRule};
use serde_json::{Value, json};

use super::Args;

/// Those for the binary's own `benchmark`, one for each flag that was typed, and then those of `--set`.
pub(super) fn of(
    args: &Args,
    flags: &ArgMatches,
    benchmark: Option<Component>,
) -> Result<Vec<Setting>, String> {
    let Args { traffic, committee, latency, .. } = args;
    let mut link = LinkRule::default();
    link.delay = latency.unwrap_or_default();
    link.check(0).map_err(|problem| format!("--latency: {problem}"))?;
    let seed = i64::try_from(traffic.seed)
        .map_err(|_| format!("--seed: it must be at most {}", i64::MAX))?;

    let time = |time| json!(humantime::format_duration(time).to_string());
    let keys: [(&str, &str, Value); 13] = [
        ("duration", "workload.duration", time(traffic.duration)),
        ("rate", "workload.rate", json!(traffic.rate)),
        ("seed", "seed", json!(seed)),
        ("latency", "links.delay", time(link.delay)),
        ("crash", "crash", json!(args.crash)),
        ("no_fsync", "committee.fsync", json!(false)),
        ("nodes", "committee.nodes", json!(committee.nodes)),
        ("faults", "committee.faults", json!(committee.faults)),
        ("gamma", "committee.gamma", json!(committee.fairness.gamma.to_string())),
        ("delta", "committee.delta", json!(committee.fairness.delta.to_string())),
        ("lambda", "committee.lambda", json!(committee.fairness.lambda.to_string())),
        ("engine", "engines", json!([committee.engine])),
        ("app", "committee.application", json!(committee.app)),
    ];
    let typed = keys
        .into_iter()
        .filter(|(flag, ..)| flags.value_source(flag) == Some(ValueSource::CommandLine));
    let liars = args.byzantine.iter().map(|Liar { replica, behaviour }| {
        let fault = json!({ "at": "0s", "action": "byzantine", "replicas": [replica], "behaviour": behaviour });
        Setting::new("fault", fault).map(Setting::appending)
    });
    let option = |(name, value): &(String, String)| {
        Setting::new("committee.options", json!({ name: value })).map(Setting::merging)
    };
    let defaults = benchmark.filter(|it| it.name == committee.app).into_iter().flat_map(|it| {
        let keys =
            [("committee.application", json!(it.name)), ("committee.options", json!(it.options))];
        keys.map(|(key, value)| Setting::new(key, value).map(Setting::by_default))
    });
    let settings = defaults.chain(typed.map(|(_, key, value)| Setting::new(key, value)));
    let settings = settings.chain(committee.options().map(option)).chain(liars);
    settings.chain(args.set.iter().cloned().map(Ok)).collect()
}
