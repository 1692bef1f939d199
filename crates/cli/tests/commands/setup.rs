//! `init` and `keygen`.

use std::path::Path;

use flashorder_config::{load_committee, load_node};
use flashorder_types::Rules;

use crate::Sandbox;

fn rules(flags: &str) -> Rules {
    let sandbox = Sandbox::new();
    let layout = sandbox.run(&format!("init --dir c --json {flags}")).json(0);
    load_committee(Path::new(layout["committee"].as_str().unwrap())).unwrap().rules().clone()
}

#[test]
fn init_names_the_files_and_urls_that_it_made() {
    let sandbox = Sandbox::new();
    let layout = sandbox.run("init --nodes 5 --dir a/b --base-port 9100 --json").json(0);
    let nodes = layout["nodes"].as_array().unwrap();
    assert_eq!(nodes.len(), 5);
    assert_eq!(nodes[4]["http"], "http://127.0.0.1:9114");
    assert_eq!(
        load_node(Path::new(nodes[4]["config"].as_str().unwrap())).unwrap().listen.port(),
        9112
    );
    sandbox.refuses("init --dir a/b", "never overwritten");
}

#[test]
fn init_suggests_load_only_where_load_can_sign() {
    let sandbox = Sandbox::new();
    assert!(sandbox.run("init --dir a").stdout.contains(" load --committee"));
    let key = &sandbox.run("keygen --out key --json").json(0)["public_key"];
    let options = format!("--app-option signed=true --app-option owners={}", key.as_str().unwrap());
    assert!(sandbox.run(&format!("init --dir b {options}")).stdout.contains(" submit --committee"));
}

#[test]
fn committee_flags_reach_the_file() {
    let given =
        rules("--nodes 13 --faults 1 --gamma 5/6 --delta 2 --lambda 1.1 --engine none --app log");
    let params = &given.params;
    assert_eq!((params.nodes, params.faults), (13, 1));
    assert_eq!(format!("{} {} {}", params.gamma, params.delta, params.lambda), "5/6 2 1.1");
    assert_eq!((&*given.engine.name, &*given.application.name), ("none", "log"));
    assert_eq!(rules("--nodes 13").params.faults, 3);
    assert_eq!(rules("--nodes 1 --faults 0").params.faults, 0);
}

#[test]
fn an_infeasible_committee_is_refused_with_the_nearest_value() {
    let sandbox = Sandbox::new();
    for (flags, cause) in [
        ("--nodes 4", "at least 5 nodes"),
        ("--faults 2", "at least 9 nodes"),
        ("--gamma 0.5", "use gamma = 0.91"),
        ("--lambda 9", "use lambda = 3.99"),
        ("--nodes 0", "1 to 128 replicas"),
        ("--nodes 129", "1 to 128 replicas"),
        ("--engine fifo", "no engine named"),
        ("--app bank", "no application named"),
    ] {
        sandbox.refuses(&format!("init --dir c {flags}"), cause);
        sandbox.refuses(&format!("testbed {flags}"), cause);
    }
    sandbox.refuses("init --dir c --base-port 65530", "from 1 to 65521");
    sandbox.refuses("testbed --crash 5", "cannot crash 5 of 5");
    sandbox.refuses("testbed --duration 0s", "the duration must be");
    assert!(sandbox.is_empty());
}

#[test]
fn init_prints_commands_that_a_shell_can_take() {
    let sandbox = Sandbox::new();
    let text = sandbox.run("init --dir a;b").stdout;
    let last = shlex::split(text.lines().last().unwrap()).unwrap();
    assert_eq!(last[1..3], ["load", "--committee"]);
    assert!(Path::new(&last[3]).is_file() && text.ends_with("'\n"), "{text}");
}

#[test]
fn keygen_prints_only_the_public_key_and_never_overwrites() {
    let sandbox = Sandbox::new();
    let ran = sandbox.run("keygen --out key");
    let file = sandbox.read("key");
    assert!(file.contains(&format!("public_key = \"{}\"", ran.stdout.trim())));
    assert!(!ran.stderr.contains(file.split('"').nth(3).unwrap()));
    sandbox.refuses("keygen --out key", "never overwritten");
    sandbox.refuses("keygen --out key/inner", "cannot write");
    sandbox.refuses("keygen --out new/", "cannot write");
    assert_eq!(sandbox.read("key"), file);

    let other = &sandbox.run("keygen --out other --json").json(0)["public_key"];
    assert!(
        sandbox.read("other").contains(&other.to_string()) && !file.contains(&other.to_string())
    );
}
