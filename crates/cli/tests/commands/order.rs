//! `order`.

use serde_json::{Value, json};

use crate::Sandbox;

const ROWS: &str = "c a b\nc a b\nc a b\nc a b\nb a c\n";

#[test]
fn prints_an_id_a_line_from_a_file_or_standard_input() {
    let sandbox = Sandbox::new();
    let windows = format!("\u{FEFF}{}", ROWS.replace('\n', "\r\n"));
    sandbox.write("rows", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    for ran in [sandbox.run("order rows"), sandbox.pipe(ROWS, "order -")] {
        assert_eq!((ran.status, &*ran.stdout, &*ran.stderr), (Some(0), "c\na\nb\n", ""));
    }
}

#[test]
fn flags_reach_both_implementations() {
    let sandbox = Sandbox::new();
    let vectors = concat!(env!("CARGO_MANIFEST_DIR"), "/../ordering/tests/data/ordering.jsonl");
    for line in std::fs::read_to_string(vectors).unwrap().lines().step_by(7) {
        let case: Value = serde_json::from_str(line).unwrap();
        let flags = ["nodes", "faults", "gamma", "delta", "lambda"]
            .map(|flag| format!("--{flag} {}", case[flag].to_string().trim_matches('"')))
            .join(" ");
        for extra in ["--reference", "--repeat 2"] {
            let command = format!("order - --json {flags} {extra}");
            let result = sandbox.pipe(&case["rows"].to_string(), &command).json(0);
            assert_eq!(result["order"], case["flashorder"], "{}", case["name"]);
            assert_eq!((&result["groups"], &result["tau"]), (&case["groups"], &case["tau"]));
            assert!(result["elapsed_us"].is_f64());
        }
    }
}

#[test]
fn tau_follows_from_the_rows_unless_flags_say_otherwise() {
    let sandbox = Sandbox::new();
    for (flags, tau) in [
        ("", 2),
        ("--faults 0", 1),
        ("--nodes 9", 3),
        ("--nodes 10 --gamma 0.8", 4),
        ("--tau 5", 5),
    ] {
        assert_eq!(sandbox.pipe(ROWS, &format!("order - --json {flags}")).json(0)["tau"], tau);
    }
}

#[test]
fn infeasible_parameters_only_warn() {
    let sandbox = Sandbox::new();
    let huge = format!("--nodes {0} --faults {0} --tau {0} --delta {0} --lambda {0}", u64::MAX);
    for flags in
        ["--faults 2", "--gamma 0", "--lambda 0", "--tau 0", "--nodes 0", "--nodes 3", &huge]
    {
        let ran = sandbox.pipe(ROWS, &format!("order - --json {flags}"));
        assert_eq!(ran.json(0)["order"].as_array().unwrap().len(), 3);
        assert!(ran.stderr.starts_with("warning: "), "{flags}: {}", ran.stderr);
    }
}

#[test]
fn bad_input_is_named() {
    let sandbox = Sandbox::new();
    sandbox.write("titled", format!("Receive orders\n{ROWS}"));
    sandbox.write("repeat", "a b\nb a b\n");
    sandbox.refuses("order titled", "titled, line 1: `Receive orders` looks like a title");
    sandbox.refuses("order repeat", "repeat, line 2: the id `b` is repeated");
    sandbox.refuses("order absent", "absent: no such file");
    sandbox.refuses("order -", "standard input: there are no rows");
    sandbox.refuses("order - --engine fifo", "choose one of: ");
    sandbox.refuses("order - --engine none", "needs a cluster");
}

#[test]
fn an_id_with_a_line_break_stays_on_one_line() {
    let (sandbox, rows) = (Sandbox::new(), r#"[["a\nb", "c"]]"#);
    assert_eq!(sandbox.pipe(rows, "order -").stdout, "\"a\\nb\"\nc\n");
    assert_eq!(sandbox.pipe(rows, "order - --json").json(0)["order"], json!(["a\nb", "c"]));
}

#[test]
fn closed_pipes_do_not_change_the_exit_status() {
    let sandbox = Sandbox::new();
    sandbox.write("rows", ROWS);
    for (line, status) in [("order rows --faults 2", 0), ("order absent --json", 2), ("--help", 0)]
    {
        let closed = || std::io::pipe().unwrap().1;
        let ended = sandbox.command(line).stdout(closed()).stderr(closed()).status().unwrap();
        assert_eq!(ended.code(), Some(status), "{line}");
    }
}

#[test]
fn each_baseline_reads_what_it_needs_or_says_how_to_give_it() {
    let sandbox = Sandbox::new();
    // The rows favour c, a, b and the times b, c, a.
    let input = json!({
        "rows": [["c", "a", "b"], ["c", "a", "b"], ["c", "a", "b"]],
        "times": [[20, 30, 10], [21, 31, 11], [22, 32, 12]],
        "access": {"a": {"writes": ["x"]}, "b": {"reads": ["x"]}, "c": {}},
    });
    sandbox.write("full", input.to_string());
    sandbox.write("bare", ROWS);
    for (engine, order, needs) in [
        ("themis", "c\na\nb\n", None),
        ("aequitas", "c\na\nb\n", None),
        ("rashnu", "c\na\nb\n", Some(r#""access": "#)),
        ("pompe", "b\nc\na\n", Some(r#""times": "#)),
        ("wendy", "b\nc\na\n", Some(r#""times": "#)),
    ] {
        let ran = sandbox.run(&format!("order full --engine {engine}"));
        assert_eq!((ran.status, &*ran.stdout, &*ran.stderr), (Some(0), order, ""), "{engine}");
        if let Some(key) = needs {
            sandbox.refuses(&format!("order bare --engine {engine}"), key);
        }
    }
}
