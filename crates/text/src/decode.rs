//! From the bytes of a file to UTF-8 with `\n` line endings.

/// Why bytes are not text, and the line on which that showed.
pub(crate) struct Undecodable {
    pub(crate) line: Option<usize>,
    pub(crate) message: &'static str,
}

pub(crate) fn decode(bytes: Vec<u8>) -> Result<String, Undecodable> {
    let whole_file = |message| Err(Undecodable { line: None, message });
    let text = match bytes.as_slice() {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return whole_file("this is UTF-32; save it as UTF-8");
        }
        [b'P', b'K', 3, 4, ..] | [0xD0, 0xCF, 0x11, 0xE0, ..] => {
            return whole_file("this is a workbook or an archive; save it as CSV or plain text");
        }
        [0x1F, 0x8B, ..] => return whole_file("this is compressed; unpack it with gunzip"),
        [b'{', b'\\', b'r', b't', b'f', ..] => {
            return whole_file("this is rich text; save it as plain text");
        }
        // Without a byte-order mark, UTF-16 shows by the zero half of a first ASCII character.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let good =
                String::from_utf8_lossy(&error.as_bytes()[..error.utf8_error().valid_up_to()]);
            after(&good, "this is not UTF-8, and its code page cannot be known; save it as UTF-8")
        })?,
    };
    match text.find('\0') {
        Some(at) => Err(after(&text[..at], "a zero byte is not text; save the file as UTF-8")),
        None => Ok(normalise(&text)),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Undecodable> {
    const DAMAGED: &str = "this starts as UTF-16 but does not go on so; save it as UTF-8";
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let c = decoded.map_err(|_| after(&text, DAMAGED))?;
        text.push(c);
    }
    if odd.is_empty() { Ok(text) } else { Err(after(&text, DAMAGED)) }
}

/// A failure just past the text that was `good`.
fn after(good: &str, message: &'static str) -> Undecodable {
    Undecodable { line: Some(normalise(good).matches('\n').count() + 1), message }
}

/// Byte-order marks go wherever they stand, since joining files leaves them in the middle. So does
/// the end-of-file mark of DOS.
fn normalise(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.trim_end_matches('\u{1A}').chars();
    while let Some(c) = chars.next() {
        match c {
            '\u{FEFF}' => {}
            // Converting CRLF a second time gives CR CR LF, which is still one line ending.
            '\r' if chars.as_str().starts_with('\n') || chars.as_str().starts_with("\r\n") => {}
            '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => plain.push('\n'),
            _ => plain.push(c),
        }
    }
    plain
}
