use std::time::Duration;

use flashorder_types::{LinkRule, ReplicaId};

use super::*;
use crate::{Behaviour, Rate};

fn all_options(scenario: &Scenario) -> Result<Vec<Options>, Error> {
    let first = scenario.plan().into_iter().filter(|run| run.repeat == 0);
    first.map(|run| scenario.options(&run, "flashorder".as_ref(), &Plugins::builtin())).collect()
}

fn parse(text: &str, quick: bool, settings: &[&str]) -> Result<Scenario, Error> {
    let text = Text::decode("s.toml", format!("version = 1\n{text}").into())?;
    let settings: Vec<_> = settings.iter().map(|text| text.parse().unwrap()).collect();
    Scenario::parse(text, "s", quick, &settings)
}

fn only(text: &str) -> Options {
    all_options(&parse(text, false, &[]).unwrap()).unwrap().remove(0)
}

#[test]
fn every_shipped_scenario_is_valid_and_its_quick_form_fits_one_host() {
    for (name, _) in Scenario::shipped() {
        for quick in [false, true] {
            let scenario = Scenario::open(name.as_ref(), quick, &[]).unwrap();
            assert_eq!(scenario.name(), name);
            let most = all_options(&scenario).unwrap().iter().map(|it| it.rules.params.nodes).max();
            assert!(most <= Some(if quick { 21 } else { 101 }), "{name}");
        }
    }
}

const SWEPT: &str = "engines = ['none', 'themis']\nrepeats = 2\nseed = 7
[[sweep]]\nkey = 'committee.nodes'\nvalues = [5, 9]
[[sweep]]\nkey = 'workload.rate'\nvalues = [100, 'max']
[quick]\nrepeats = 1\nworkload.duration = '1s'";

#[test]
fn runs_go_through_engines_then_points_then_repeats() {
    let scenario = parse(SWEPT, false, &[]).unwrap();
    let plan = scenario.plan();
    let brief =
        |run: usize| format!("{} {:?} {}", plan[run].engine, plan[run].point, plan[run].seed);
    assert_eq!(plan.len(), 16);
    assert_eq!(
        [1, 2, 15].map(brief),
        [r#"themis ["5", "100"] 7"#, r#"none ["9", "100"] 7"#, r#"themis ["9", "max"] 8"#]
    );
    let last = all_options(&scenario).unwrap().pop().unwrap();
    assert_eq!((last.rules.params.nodes, last.rules.params.faults, last.rate), (9, 2, Rate::Max));
}

#[test]
fn a_setting_overrides_the_quick_form_and_ends_its_sweep_and_the_text_gives_the_same_runs() {
    let scenario = parse(SWEPT, true, &["committee.nodes=6", "workload.duration=3s"]).unwrap();
    let options = all_options(&scenario).unwrap();
    assert_eq!((scenario.plan().len(), options[3].rules.params.nodes), (4, 6));
    assert_eq!(options[3].duration, Duration::from_secs(3));
    let again = Text::decode("again", scenario.text().into()).unwrap();
    assert_eq!(Scenario::parse(again, "other", false, &[]).unwrap().plan(), scenario.plan());
}

#[test]
fn regions_place_replicas_and_clients_and_later_rules_override() {
    let options = only(
        "workload.clients = 2
        [links]\nregions = ['a', 'b']\ndelay_ms = [[0, 30], [40, 1.5]]\nclient_regions = ['b']\njitter = '2ms'
        [[links.rule]]\nfrom = ['a']\nto = [3]\nloss = 0.01
        [[links.rule]]\nfrom = ['clients']\nto = [4]\ndelay = '9ms'",
    );
    let link = |from, to| {
        let it = LinkRule::find(&options.tuning.links, ReplicaId(from), ReplicaId(to));
        (it.delay.as_micros(), it.jitter.as_micros(), it.loss_ppm)
    };
    assert_eq!([link(0, 1), link(1, 0)], [(30_000, 2_000, 0), (40_000, 2_000, 0)]);
    assert_eq!(
        [link(0, 2), link(1, 3), link(2, 3)],
        [(0, 0, 0), (1_500, 1_500, 0), (30_000, 2_000, 10_000)]
    );
    let delays = |replica: usize| options.script.clients[1][replica].map(|it| it.delay.as_millis());
    assert_eq!([delays(0), delays(4)], [[40, 30], [9, 30]]);
}

#[test]
fn a_race_gives_the_attacker_the_lead_and_f_replicas() {
    let options = only("committee.nodes = 9\n[attack.race]");
    let liars: Vec<_> = options.byzantine.iter().map(|it| (it.replica.0, it.behaviour)).collect();
    assert_eq!(liars, [(0, Behaviour::Race), (1, Behaviour::Race)]);
    assert_eq!(options.rules.fixed_leader, Some(ReplicaId(0)));
}

#[test]
fn each_mistake_is_refused_on_its_line() {
    let fault =
        |at, action| format!("[[fault]]\nat = '{at}s'\naction = '{action}'\nreplicas = [1]\n");
    for (text, expected) in [
        ("[workload]\nduraton = '1s'", "line 3: unknown key `duraton`; did you mean `duration`?"),
        ("[workload]\nduration = 10", "in quotes and with a unit"),
        ("engines = ['fifo']", "line 2: there is no engine named \"fifo\""),
        ("engines = []", "line 2: engines × swept values × repeats must come to 1 to 2000 runs"),
        ("[committee]\n\nblock_size = 0", "line 4: block_size sets max_window"),
        ("[links]\npreset = 'moon'", "line 3: there is no preset \"moon\""),
        ("[links]\nloss = nan", "line 3: loss must be from 0 to 1"),
        ("[links]\nregions = ['a']\ndelay_ms = [[-1]]", "line 4: -1 is not a delay"),
        ("[links]\nregions = ['a', 'b']\ndelay_ms = [[1, 2]]", "line 4: with 2 regions"),
        ("[[links.rule]]\nto = ['mars']", "line 3: there is no region \"mars\""),
        ("[attack.condorcet]\nlength = 2", "line 3: a cycle's length"),
        ("[workload]\nsize = 100", "smallbank's operations have their own sizes"),
        (&fault(11, "kill"), "line 3: this kill at 11s comes after the load ends"),
        (&fault(1, "byzantine"), "needs a behaviour"),
        (
            &(fault(2, "pause") + &fault(1, "kill")),
            "line 4: cannot pause replica 1 at 2s: it is dead",
        ),
        (
            "[[sweep]]\nkey = 'committee.node'\nvalues = [5]",
            "line 4: cannot sweep committee.node to 5: unknown key",
        ),
        ("[[sweep]]\nkey = 'committee.nodes'\nvalues = [5, 4]", "(at committee.nodes = 4)"),
        ("[quick]\nrepeat = 1", "line 2: in [quick]: unknown key `repeat`"),
    ] {
        let error = parse(text, false, &[]).and_then(|it| all_options(&it)).unwrap_err();
        assert!(error.is_usage() && error.to_string().contains(expected), "{text}: {error}");
    }
}
