//! `flashorder simulate`.

use crate::Sandbox;

#[test]
fn with_no_experiment_it_prints_table_2_beside_the_paper() {
    let ran = Sandbox::new().run("simulate --trials 1 --engines flashorder");
    assert_eq!(ran.status, Some(0), "{}", ran.stderr);
    let lines = |source| ran.stdout.lines().filter(move |line| line.contains(source));
    assert_eq!(lines("  ours  ").count(), 3);
    assert!(lines("  paper  ").next().unwrap().contains("0.873"), "{}", ran.stdout);
}

#[test]
fn the_seed_decides_the_output_and_the_files_match_it() {
    let sandbox = Sandbox::new();
    let run = |flags| sandbox.run(&format!("simulate grind --trials 8 --json {flags}")).json(0);
    let printed = run("--seed 3 --out a/b");
    assert_eq!(printed, run("--seed 3"));
    assert_ne!(printed["rows"], run("--seed 4")["rows"]);
    assert_eq!(printed, sandbox.read("a/b/grind.json").parse::<serde_json::Value>().unwrap());
    assert!(sandbox.read("a/b/grind.csv").starts_with("n,engine,random_id,"));
    assert!(sandbox.read("a/b/grind-gain.svg").contains("themis"));
}

#[test]
fn results_are_printed_even_if_they_cannot_be_saved() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.0.path().join("grind.csv")).unwrap();
    let result =
        sandbox.run("simulate grind --trials 1 --engines pompe,pompe --out . --json").json(1);
    assert!(result["error"].as_str().unwrap().contains("grind.csv"));
    assert_eq!(result["rows"].as_array().unwrap().len(), 3);
}

#[test]
fn bad_arguments_are_refused_before_any_trial() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    sandbox.refuses("simulate tabel2", "'table2'");
    sandbox.refuses("simulate gamma --engines themis,nope", "no engine named \"nope\"");
    sandbox.refuses("simulate gamma --trials 0", "--trials");
    sandbox.refuses("simulate gamma --seed -1", "--seed");
    sandbox.refuses("simulate gamma --out file", "--out: cannot write file");
}

#[test]
fn a_cluster_seed_gives_the_same_run_in_every_process() {
    let sandbox = Sandbox::new();
    let run = |seed| sandbox.run(&format!("simulate cluster --seed {seed} --json")).json(0);
    let first = run(3);
    assert_eq!((&first["simulated"], &first["seed"]), (&true.into(), &3.into()));
    assert_eq!(first, run(3));
    assert_ne!(first["trace"], run(4)["trace"]);
}

#[test]
fn cluster_figures_are_labelled_as_simulated() {
    let ran = Sandbox::new().run("simulate cluster --calm --nodes 6 --engine none --seeds 2");
    assert_eq!(ran.status, Some(0), "{}", ran.stderr);
    assert!(ran.stdout.starts_with("Simulated: totals of 2 seeds"), "{}", ran.stdout);
    assert!(ran.stdout.ends_with("2 passed, 0 failed\n"), "{}", ran.stdout);
}

#[test]
fn bad_cluster_arguments_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.refuses("simulate cluster --nodes 4", "--nodes: a simulated cluster has 5 to 128");
    sandbox.refuses("simulate cluster --nodes 129", "not 129");
    sandbox.refuses("simulate cluster --seeds 0", "--seeds");
    sandbox.refuses("simulate cluster --engine nope", "no engine named \"nope\"");
    sandbox.refuses("simulate cluster --trials 3", "use --seeds");
    sandbox.refuses("simulate cluster --out here", "--out");
}
