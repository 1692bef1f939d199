//! Receive orders as people save them.

use flashorder_text::{Rows, Text};
use proptest::prelude::*;

fn parse(source: &str) -> Result<Rows, String> {
    Text::decode("f", source.into()).and_then(|text| text.rows()).map_err(|error| error.to_string())
}

/// The rows as `a b|b a`.
#[track_caller]
fn read(source: &str) -> String {
    let rows = parse(source).unwrap();
    let name = |&index: &u32| rows.ids[index as usize].as_str();
    let line = |row: &Vec<u32>| row.iter().map(name).collect::<Vec<_>>().join(" ");
    rows.window.rows().iter().map(line).collect::<Vec<_>>().join("|")
}

#[track_caller]
fn refused(source: &str, line: usize, cause: &str) {
    let error = parse(source).unwrap_err();
    assert!(error.starts_with(&format!("f, line {line}: ")) && error.contains(cause), "{error}");
}

#[test]
fn every_spelling_gives_the_same_rows() {
    for source in [
        "b a c\na b",
        "\n# two replicas\n  b\ta  c # late\n\na b# early\n",
        "b,a,c,,\n,,,,\na,b,,,\n",
        "sep=;\nb;a;c\na; b;\n",
        "\"b\",\"a\",\"c\"\n\"a\",\"b\",\"\"\n",
        "\"# saved, with a comma\",,\nb,a,c\na,b,\n",
        "b\u{A0}a\u{200B} c\na b",
        "alice: b a c\nbob: a b",
        "replica 0: b a c\nreplica 1 : a b",
        "r0:b a c\nr1:a b",
        "\"Paris, FR:\",b,a,c\n\"Oslo\":,a,b",
        "10.0.0.1:7000: b a c\n10.0.0.2:7000: a b",
        r#"[["b", "a", "c"], ["a", "b"]]"#,
        "\n{\"rows\": [\n[\"b\", \"a\", \"c\"],\n[\"a\", \"b\"]]}\n",
    ] {
        assert_eq!(read(source), "b a c|a b", "{source}");
        assert_eq!(parse(source).unwrap().warnings, [], "{source}");
    }
}

#[test]
fn ids_are_text_and_sort_as_bytes() {
    let rows = parse("é 10 9 007 B a tx#1 \"x, \"\"y\"\"\" \"#1\"").unwrap();
    assert_eq!(rows.ids, ["#1", "007", "10", "9", "B", "a", "tx#1", "x, \"y\"", "é"]);
    assert_eq!(rows.window.rows(), [[8, 2, 3, 1, 4, 5, 6, 7, 0]]);
}

#[test]
fn a_colon_inside_an_id_is_not_a_label() {
    assert_eq!(read("al:1 bo:1\nbo:1 al:1"), "al:1 bo:1|bo:1 al:1");
    assert_eq!(read("tx:1\ntx:1"), "tx:1|tx:1");
    refused("x:1 a\nx:1 a", 1, "may be one id, or a label and an id");
    assert_eq!(read("\"x:1\" a\n\"x:1\" a"), "x:1 a|x:1 a");
}

#[test]
fn titles_headers_and_footers_are_named() {
    for (source, line) in [
        ("Receive orders\na b\nb a", 1),
        ("Receive orders\na b", 1),
        ("Receive orders:\nr0: a b\nr1: b a", 1),
        ("Date: Monday\nr0: a b\nr1: b a", 1),
        ("# saved\n\nfirst,second\na,b\nb,a", 3),
        ("1,2\na,b\nb,a", 1),
        ("Test 1\n1 2 3\n2 1 3", 1),
        ("Orders of a and b\na b\nb a", 1),
        ("replica orders\nreplica first second\na b\na b\nb a\nb a", 1),
        ("replica,1,2\nr0:,1,2\nr1:,2,1", 1),
        ("a b\nLiars\nb a", 2),
        ("1 2\n2 1\nTotal 2 rows", 3),
    ] {
        refused(source, line, "looks like a title or a header");
    }
}

#[test]
fn a_column_of_names_is_not_read_as_ids() {
    refused("r0,a,b\nr1,b,a\nr2,a,b", 1, "end each name with a colon");
    assert_eq!(read("row: x a b\ny b a"), "x a b|y b a");
}

#[test]
fn partial_empty_and_marked_rows_are_rows() {
    assert_eq!(read("a b c d e\na b\na"), "a b c d e|a b|a");
    assert_eq!(read("a\na b c\nb c"), "a|a b c|b c");
    assert_eq!(read("r0:\nr1: a\nr2: b"), "|a|b");
    assert_eq!(read("alice: a\nbob: a\ncarol:"), "a|a|");
    assert_eq!(read("row: made up\na b\nb a\nrow:"), "made up|a b|b a|");
    assert_eq!(read(r#"[["made", "up"], [], ["a"]]"#), "made up||a");
}

#[test]
fn a_first_line_of_mostly_its_own_words_gets_a_warning() {
    let rows = parse("What alice saw\nalice bob\nbob alice").unwrap();
    assert_eq!(rows.warnings.iter().map(|warning| warning.line()).collect::<Vec<_>>(), [Some(1)]);
}

#[test]
fn an_id_in_only_one_row_gets_a_warning() {
    for (source, expected) in [
        (
            "a,b,c,Remarks\nb,a,c,checked\na,b,c,",
            "f, line 1: `Remarks`, like 1 more, is in only one",
        ),
        ("a b é\nb a e\u{301}\na b é", "f, line 2: `e\u{301}` is in only one row"),
    ] {
        let warning = parse(source).unwrap().warnings[0].to_string();
        assert!(warning.starts_with(expected), "{warning}");
    }
}

#[test]
fn a_repeated_id_names_its_line() {
    refused("a b\n\n# note\nb a b", 4, "the id `b` is repeated");
    refused("[\n[\"a\"],\n[\"a\", \"a\"]\n]", 3, "the id `a` is repeated");
}

#[test]
fn malformed_lines_are_named() {
    refused("a b\n\"a b", 2, "not closed");
    refused("\"a\"b", 1, "add a separator");
    refused("“a” “b”", 1, "curly quotes");
    refused("a\u{1B}[2J", 1, "`a\\u{1b}[2J` has a control character");
    refused("r0: a b r1: b a", 1, "give each row its own line");
    refused("[[\"a\"],\n[1]]", 2, "an id in double quotes");
    refused("// saved\n{\"rows\": []}", 2, "looks like JSON");
    refused("[\"a\", \"b\"]", 1, "expected a row");
    refused("[[\"a\"]]\n[[\"a\"]]", 2, "not valid JSON");
    refused("{\"Row\": []}", 1, "did you mean `rows`?");
    for empty in ["", "# nothing\n", "[]"] {
        assert!(parse(empty).unwrap_err().contains("there are no rows"));
    }
}

#[test]
fn json_keys_that_are_not_read_get_a_warning() {
    let rows = parse(r#"{"faults": 1, "rows": [["a"]]}"#).unwrap();
    assert!(rows.warnings[0].to_string().contains("`faults`"));
}

#[test]
fn limits_are_exact() {
    assert_eq!(parse(&"a\n".repeat(1024)).unwrap().window.rows().len(), 1024);
    refused(&"a\n".repeat(1025), 1025, "more than 1024 rows");
    let full: String = (0..65_535).map(|id| format!("{id} ")).collect();
    assert_eq!(parse(&full).unwrap().ids.len(), 65_535);
    refused(&format!("{full}\n0 more"), 2, "more than 65535 ids");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2_000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_gives_sorted_ids_or_an_error(source in "[abé1 ,;:#\"\\[\\]{\t\r\n]{0,24}") {
        match parse(&source) {
            Ok(rows) => prop_assert!(rows.ids.is_sorted() && !rows.ids.contains(&String::new())),
            Err(error) => prop_assert!(error.starts_with("f")),
        }
    }
}
