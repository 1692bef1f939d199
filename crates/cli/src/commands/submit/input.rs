//! Payloads from arguments or standard input.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};

use flashorder_http::decode_base64;
use tokio::sync::mpsc;

use crate::output::{Failure, warn};

const QUEUED: usize = 256;

/// Payloads in order. An error is the last item.
pub(super) type Payloads = mpsc::Receiver<Result<Vec<u8>, String>>;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Encoding {
    Raw,
    Hex,
    Base64,
}

impl Encoding {
    fn decode(self, text: &[u8], most: usize) -> Result<Vec<u8>, String> {
        let trimmed = text.trim_ascii();
        let payload = match self {
            Self::Raw => text.to_vec(),
            Self::Hex => hex::decode(trimmed.strip_prefix(b"0x").unwrap_or(trimmed))
                .map_err(|cause| format!("not hex ({cause}); check --encoding"))?,
            Self::Base64 => decode_base64(trimmed)
                .map_err(|cause| format!("not base64 ({cause}); check --encoding"))?,
        };
        if payload.len() > most { Err(too_large(most)) } else { Ok(payload) }
    }
}

/// Notices one payload that a tool has wrapped, which would be sent as several.
#[derive(Default)]
struct Wrapping {
    /// The length of the line before, if it may have been cut there.
    open: Option<usize>,
    warned: bool,
}

impl Wrapping {
    fn check(&mut self, encoding: Encoding, number: u64, line: &[u8]) {
        let (widths, cure): (&[usize], _) = match encoding {
            Encoding::Raw => return,
            Encoding::Hex => (&[60], "xxd -p | tr -d '\\n'"),
            Encoding::Base64 => (&[64, 76], "base64 | tr -d '\\n'"),
        };
        if let Some(width) =
            self.open.filter(|&width| !self.warned && (1..=width).contains(&line.len()))
        {
            self.warned = true;
            warn(format_args!(
                "line {} has {width} characters, where encoders wrap, but each line is a payload \
                 of its own; if these are one payload, write it with {cure}",
                number - 1
            ));
        }
        self.open =
            Some(line.len()).filter(|width| widths.contains(width) && !line.ends_with(b"="));
    }
}

fn too_large(most: usize) -> String {
    format!("this committee takes payloads of at most {most} bytes")
}

/// Checks every argument before any is sent.
pub(super) fn arguments(
    words: &[OsString],
    encoding: Encoding,
    most: usize,
) -> Result<Payloads, Failure> {
    let (sender, payloads) = mpsc::channel(words.len().max(1));
    for (number, word) in (1..).zip(words) {
        let payload = encoding.decode(word.as_encoded_bytes(), most);
        let payload =
            payload.map_err(|cause| Failure::usage(format!("payload {number}: {cause}")))?;
        sender.try_send(Ok(payload)).map_err(Failure::failed)?;
    }
    Ok(payloads)
}

/// Reads on a thread of its own: the runtime could not shut down during a read on its pool.
pub(super) fn standard_input(encoding: Encoding, most: usize) -> Payloads {
    let (sender, payloads) = mpsc::channel(QUEUED);
    std::thread::spawn(move || {
        let (mut input, mut wrapping) = (io::stdin().lock(), Wrapping::default());
        for number in 1u64.. {
            let line = line(&mut input, number == 1, most);
            if let Ok(Some(line)) = &line {
                wrapping.check(encoding, number, line);
            }
            let payload = match line {
                Ok(None) => break,
                Ok(Some(line)) if line.is_empty() => continue,
                Ok(Some(line))
                    if line.trim_ascii().is_empty() && !matches!(encoding, Encoding::Raw) =>
                {
                    continue;
                }
                Ok(Some(line)) => encoding.decode(&line, most),
                Err(cause) => Err(cause),
            };
            let payload =
                payload.map_err(|cause| format!("standard input, line {number}: {cause}"));
            let is_last = payload.is_err();
            if sender.blocking_send(payload).is_err() || is_last {
                break;
            }
        }
    });
    payloads
}

/// The next line without its ending, if it is short enough to spell `most` bytes.
fn line(input: &mut impl BufRead, is_first: bool, most: usize) -> Result<Option<Vec<u8>>, String> {
    let (mut line, longest) = (Vec::new(), 2 * most + 64);
    let read = input.take(longest as u64).read_until(b'\n', &mut line);
    match read.map_err(|cause| cause.to_string())? {
        0 => return Ok(None),
        length if length == longest => return Err(too_large(most)),
        _ => {}
    }
    let text = match &line[..] {
        [0xef, 0xbb, 0xbf, text @ ..] if is_first => text,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [_, 0, _, 0, ..] | [0, _, 0, _, ..] if is_first => {
            return Err("this looks like UTF-16; save it as UTF-8, or give binary payloads with \
                        --encoding hex"
                .into());
        }
        text => text,
    };
    let text = text.strip_suffix(b"\n").unwrap_or(text);
    let text = text.strip_suffix(b"\r").unwrap_or(text);
    if text.contains(&b'\r') {
        return Err("a carriage return is inside the line; end lines with LF or CRLF, or give \
                    binary payloads with --encoding hex"
            .into());
    }
    Ok(Some(text.to_vec()))
}
