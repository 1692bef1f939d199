//! Encodings, limits and TOML.

use flashorder_text::Text;
use serde::Deserialize;

fn decode(bytes: impl Into<Vec<u8>>) -> Result<String, String> {
    let text = Text::decode("f", bytes.into()).map_err(|error| error.to_string())?;
    Ok(text.as_str().into())
}

#[test]
fn every_encoding_and_line_ending_gives_the_same_text() {
    for ending in ["\n", "\r\n", "\r", "\r\r\n", "\u{2028}"] {
        for mark in ["", "\u{FEFF}"] {
            let source = format!("{mark}a é{ending}{ending}𝄞{ending}");
            let utf16 = |unit: fn(u16) -> [u8; 2]| source.encode_utf16().flat_map(unit).collect();
            for bytes in
                [source.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(decode(bytes).unwrap(), "a é\n\n𝄞\n", "{source:?}");
            }
        }
    }
}

#[test]
fn what_is_not_unicode_text_is_refused_with_its_line() {
    for (bytes, expected) in [
        (&b"a\r\ncaf\xE9"[..], "f, line 2: this is not UTF-8"),
        (b"\xFF\xFEa\0\n\0b", "f, line 2: this starts as UTF-16"),
        (b"ab\n\0\0", "f, line 2: a zero byte"),
        (b"PK\x03\x04", "f: this is a workbook"),
    ] {
        let error = decode(bytes).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_file_may_reach_its_limit_but_not_pass_it() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("file");
    let error = |path, limit| Text::read(path, limit).unwrap_err().to_string();
    assert!(error(&path, 4).contains("no such file"));
    assert!(error(dir.path(), 4).contains("directory"));
    std::fs::write(&path, "abcd").unwrap();
    assert_eq!(Text::read(&path, 4).unwrap().as_str(), "abcd");
    assert!(error(&path, 3).contains("the limit of 3 bytes"));
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
struct Settings {
    version: u32,
    view_timeout: String,
}

#[test]
fn toml_errors_name_the_line_and_the_fix() {
    for (source, expected) in [
        (
            "version = 1\nView-Timeout = ''",
            "line 2: unknown key `View-Timeout`; did you mean `view_timeout`?",
        ),
        (
            "version = 1\nzzz = 1",
            "line 2: unknown key `zzz`; the keys here are version, view_timeout",
        ),
        ("version = 1", "f: the key `view_timeout` is missing"),
        ("version = 1\nview_timeout = 10ms", "put a duration or an address in quotes"),
        ("version = 1\nview_timeout = “1s”", "curly quotes"),
        ("# new\nversion = 2\nadded = 1", "line 2: format version 2 is newer"),
        ("version = 0", "line 1: the version must be a whole number"),
        ("view_timeout = ''", "f: no format version"),
    ] {
        let text = Text::decode("f", source.into()).unwrap();
        let error = text.versioned_toml::<Settings>(1).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_key_is_found_inside_tables_and_arrays() {
    let text = Text::decode("f", "a = 1\n[[t]]\nk = 1\n[[t]]\n\nk = 2\n".into()).unwrap();
    let line = |key| text.key_error(key, "wrong").line();
    assert_eq!(["a", "t.1.k", "t.1.absent", "absent"].map(line), [Some(1), Some(6), Some(4), None]);
}
