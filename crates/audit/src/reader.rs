//! Reading a bundle one record at a time.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{BufReader, Read};
use std::sync::Arc;

use flashorder_mempool::Source;
use flashorder_types::epoch::Handover;
use flashorder_types::messages::{Message, Part, PartKind, Run, Stored, Verified, Vertex};
use flashorder_types::{Committee, Digest, ReplicaId, codec};

use crate::AuditError;
use crate::format::{MAGIC, MAX_RECORD, VERSION, checksum};
use crate::manifest::Manifest;

pub(crate) struct Reader<'a> {
    input: BufReader<&'a mut dyn Read>,
    sum: Digest,
    /// The body of the current record, which starts at `offset`.
    body: Vec<u8>,
    record: u64,
    offset: u64,
    consumed: u64,
    /// The current record, if it has been looked at and not taken.
    held: Option<Option<Message>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn open(input: &'a mut dyn Read) -> Result<(Self, Manifest), AuditError> {
        let mut reader = Self {
            input: BufReader::with_capacity(64 << 10, input),
            sum: Digest::default(),
            body: Vec::new(),
            record: 0,
            offset: 0,
            consumed: 0,
            held: None,
        };
        if !reader.fill(MAGIC.len() + 1)? || !reader.body.starts_with(MAGIC) {
            return Err(
                reader.refuse("it does not start as a bundle from `flashorder export` does")
            );
        }
        let version = reader.body[MAGIC.len()];
        if !(1..=VERSION).contains(&version) {
            let problem = format!(
                "its format is version {version}; this binary reads up to {VERSION}, so upgrade it"
            );
            return Err(reader.refuse(problem));
        }
        reader.read_record()?;
        let manifest = serde_json::from_slice(&reader.body);
        // The error may quote the file, so it is escaped.
        let malformed = |cause: serde_json::Error| {
            reader
                .refuse(format!("the manifest is malformed: {}", cause.to_string().escape_debug()))
        };
        let manifest = manifest.map_err(malformed)?;
        Ok((reader, manifest))
    }

    /// Blames the current record.
    pub(crate) fn refuse(&self, problem: impl Display) -> AuditError {
        let Self { record, offset, .. } = *self;
        AuditError::Refused { record, offset, problem: problem.to_string() }
    }

    /// Reads `len` bytes into `body`, and says whether the file had so many.
    fn fill(&mut self, len: usize) -> Result<bool, AuditError> {
        self.body.clear();
        let read = self.input.by_ref().take(len as u64).read_to_end(&mut self.body)?;
        self.consumed += read as u64;
        Ok(read == len)
    }

    fn read_record(&mut self) -> Result<(), AuditError> {
        const SHORT: &str = "the file ends too soon: it was cut short, or a length was altered";
        self.offset = self.consumed;
        if !self.fill(size_of::<u32>())? {
            return Err(self.refuse(SHORT));
        }
        let len = self.body.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        if len > MAX_RECORD {
            return Err(self.refuse(format!("its length, {len}, exceeds the limit, {MAX_RECORD}")));
        }
        if !self.fill(len + size_of::<Digest>())? {
            return Err(self.refuse(SHORT));
        }
        self.sum = checksum(&self.sum, &self.body[..len]);
        if self.body[len..] != self.sum.0 {
            return Err(self.refuse("its checksum is wrong: bytes were altered, lost or moved"));
        }
        self.body.truncate(len);
        Ok(())
    }

    /// The next message, or none at the closing record.
    pub(crate) fn next(&mut self) -> Result<Option<Message>, AuditError> {
        if let Some(held) = self.held.take() {
            return Ok(held);
        }
        self.record += 1;
        self.read_record()?;
        if self.body.is_empty() {
            return Ok(None);
        }
        codec::decode(&self.body).map(Some).map_err(|cause| self.refuse(cause))
    }

    /// Takes the next record if it is a handover, which is not yet checked.
    pub(crate) fn handover(&mut self) -> Result<Option<Arc<Handover>>, AuditError> {
        match self.next()? {
            Some(Message::Handover(handover)) => Ok(Some(handover)),
            other => {
                self.held = Some(other);
                Ok(None)
            }
        }
    }

    /// Takes and checks the next record if it is a `T`, and otherwise leaves it.
    pub(crate) fn optional<T: Stored>(
        &mut self,
        committee: &Committee,
    ) -> Result<Option<Verified<T>>, AuditError> {
        let next = self.next()?;
        let Some(message) = next.clone().and_then(T::unwrap) else {
            self.held = Some(next);
            return Ok(None);
        };
        Verified::new(message, committee).map(Some).map_err(|cause| self.refuse(cause))
    }

    /// Takes the next record, which must be `what`: a valid `T` that `fits`.
    pub(crate) fn expect<T: Stored>(
        &mut self,
        committee: &Committee,
        what: impl Display,
        fits: impl FnOnce(&Verified<T>) -> bool,
    ) -> Result<Verified<T>, AuditError> {
        let found = self.optional(committee)?.filter(fits);
        found.ok_or_else(|| self.refuse(format!("it is not {what}, which must come here")))
    }

    /// Requires the closing record and then the end of the file, and returns the file's size.
    pub(crate) fn finish(mut self) -> Result<u64, AuditError> {
        if self.next()?.is_some() {
            return Err(self.refuse("it comes where the bundle must end"));
        }
        self.require_end()
    }

    /// Requires the end of the file, and returns its size.
    pub(crate) fn require_end(mut self) -> Result<u64, AuditError> {
        (self.record, self.offset) = (self.record + 1, self.consumed);
        if self.fill(1)? {
            return Err(self.refuse("bytes follow the bundle's closing record"));
        }
        Ok(self.consumed)
    }
}

/// The records of one block, which must come in the order in which they are asked for.
pub(crate) struct Evidence<'r, 'a> {
    pub(crate) reader: RefCell<&'r mut Reader<'a>>,
    pub(crate) committee: &'r Committee,
}

impl Source for Evidence<'_, '_> {
    type Error = AuditError;

    fn vertex(
        &self,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Vertex>>, AuditError> {
        let fits = |it: &Verified<Vertex>| it.header().key() == Run::Headers(author).key(index);
        let what = format_args!("header {index} of replica {author}");
        self.reader.borrow_mut().expect(self.committee, what, fits).map(Some)
    }

    fn part(
        &self,
        kind: PartKind,
        author: ReplicaId,
        index: u64,
    ) -> Result<Option<Verified<Part>>, AuditError> {
        let fits = |it: &Verified<Part>| (it.kind(), it.author, it.index) == (kind, author, index);
        let what = format_args!("{kind:?} {index} of replica {author}");
        self.reader.borrow_mut().expect(self.committee, what, fits).map(Some)
    }
}
