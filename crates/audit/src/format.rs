//! The framing of a bundle: a preamble, then records of a length, a body and a running checksum.
//!
//! The checksum needs no key, so it stops no forger; signatures do. It pins accidental damage to
//! one record, and covers the bytes that no signature does.

use std::io::{self, BufWriter, Write};

use flashorder_types::messages::Message;
use flashorder_types::{Digest, Hasher, codec};

/// The first bytes of every bundle.
pub const MAGIC: &[u8; 8] = b"FOBUNDLE";
/// Version 2 is laid out as version 1, and its records may be of the protocol's later versions.
pub(crate) const VERSION: u8 = 2;
/// The largest body. Each is a message that replicas exchange, and those are no larger.
pub(crate) const MAX_RECORD: usize = 4 << 20;
/// The most blocks after the last checkpoint, which only prove that its block was committed.
pub(crate) const MAX_PROOF: usize = 1_024;

pub(crate) fn checksum(previous: &Digest, body: &[u8]) -> Digest {
    Hasher::new("bundle").bytes(&previous.0).bytes(body).finish()
}

pub(crate) struct Writer<'a> {
    out: BufWriter<&'a mut dyn Write>,
    sum: Digest,
    bytes: u64,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(out: &'a mut dyn Write) -> io::Result<Self> {
        let mut out = BufWriter::with_capacity(64 << 10, out);
        out.write_all(MAGIC)?;
        out.write_all(&[VERSION])?;
        Ok(Self { out, sum: Digest::default(), bytes: MAGIC.len() as u64 + 1 })
    }

    pub(crate) fn record(&mut self, body: &[u8]) -> io::Result<()> {
        if body.len() > MAX_RECORD {
            return Err(io::Error::other(format!("a record exceeds {MAX_RECORD} bytes")));
        }
        self.sum = checksum(&self.sum, body);
        for field in [&(body.len() as u32).to_be_bytes(), body, &self.sum.0] {
            self.out.write_all(field)?;
            self.bytes += field.len() as u64;
        }
        Ok(())
    }

    pub(crate) fn message(&mut self, message: &Message) -> io::Result<()> {
        self.record(&codec::encode(message))
    }

    /// Writes the empty record that ends a bundle, and returns the bundle's size.
    pub(crate) fn finish(mut self) -> io::Result<u64> {
        self.record(&[])?;
        self.out.flush()?;
        Ok(self.bytes)
    }
}
