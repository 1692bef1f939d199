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
