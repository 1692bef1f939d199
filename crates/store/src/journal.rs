//! Cuts a torn tail off fjall's newest journal before fjall reads it.
//!
//! Left to itself, fjall truncates at the first entry that it cannot parse, even if synced commits
//! follow, and refuses to open when a power failure kept the end of an unsynced batch but not its
//! middle. This reads version 3 of its format, little-endian:
//!
//! ```text
//! 1, items: u32, seqno: u64
//! 2, type: u8, compression: u8, keyspace: u64, key: u16, value: u32, stored: u32, key, value
//! 3, xxh3 of the items: u64, "FJL\x03"
//! ```

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, ErrorKind::*, Read, Seek},
    path::{Path, PathBuf},
};

use xxhash_rust::xxh3::Xxh3;

use crate::{ErrorKind, directory::Directory, error::Result, format::commit_number};

/// Beside the database, a copy of a journal that was emptied before that was known to be harmless.
const COPY: &str = "journal.copy";

/// A trimmed journal. Unless it is confirmed, one that had no whole batch is put back as it was.
pub(crate) struct Trimmed {
    copy: PathBuf,
    /// Where the copy came from, if there is one to put back.
    original: Option<PathBuf>,
}

impl Trimmed {
    /// Call this once the opened database has been found to hold every synced commit.
    pub(crate) fn confirm(mut self) -> io::Result<()> {
        self.original = None;
        if self.copy.exists() { fs::remove_file(&self.copy) } else { Ok(()) }
    }
}

impl Drop for Trimmed {
    fn drop(&mut self) {
        // If this fails, the copy is still there.
        let _ = self.original.take().map(|original| fs::rename(&self.copy, original));
    }
}

/// Trims the journal to its whole batches, unless they end short of commit `synced`.
pub(crate) fn trim(directory: &Directory, synced: u64) -> Result<Trimmed> {
    let database = &directory.database();
    // Without its marker, fjall would start a new database in the directory.
    if !fs::read(database.join("version")).is_ok_and(|marker| marker.starts_with(b"FJL\x03")) {
        return Err(ErrorKind::damaged("db/version is missing or corrupt"));
    }
    let path = newest(database)?.ok_or(ErrorKind::damaged("the journal is missing"))?;
    let file = File::options().read(true).write(true).open(&path)?;
    let mut reader = BufReader::with_capacity(256 << 10, &file);
    let (mut end, mut last) = (0, None);
    loop {
        match batch(&mut reader) {
            Ok(commit) => (end, last) = (reader.stream_position()?, Some(commit)),
            Err(error) if matches!(error.kind(), InvalidData | UnexpectedEof) => break,
            Err(error) => return Err(error.into()),
        }
    }
    let mut trimmed = Trimmed { copy: directory.path.join(COPY), original: None };
    match last {
        Some(last) if last < synced => return Err(ErrorKind::lost(last, synced)),
        // With no whole batch here, only the opened database can tell whether anything is lost.
        None if !is_blank(&mut reader)? => {
            fs::copy(&path, &trimmed.copy)?;
            File::open(&trimmed.copy)?.sync_all()?;
            trimmed.original = Some(path);
        }
        _ => {}
    }
    file.set_len(end)?;
    Ok(trimmed)
}

/// Whether a journal has only the zeros with which fjall makes it.
fn is_blank(reader: &mut BufReader<&File>) -> io::Result<bool> {
    reader.rewind()?;
    Ok(reader.bytes().find(|byte| !matches!(byte, Ok(0))).transpose()?.is_none())
}

fn newest(database: &Path) -> io::Result<Option<PathBuf>> {
    let number =
        |path: &Path| path.file_name()?.to_str()?.strip_suffix(".jnl")?.parse::<u64>().ok();
    let paths = fs::read_dir(database)?.map(|entry| Ok(entry?.path()));
    let paths = paths.collect::<io::Result<Vec<_>>>()?;
    Ok(paths.into_iter().filter(|path| number(path).is_some()).max_by_key(|path| number(path)))
}

/// Reads one batch, and returns its commit number.
fn batch(reader: &mut impl BufRead) -> io::Result<u64> {
    let start: [u8; 13] = array(reader)?;
    require(start[0] == 1)?;
    let (mut checksum, mut commit, mut key) = (Xxh3::new(), None, Vec::new());
    for _ in 0..little_endian(&start[1..5]) {
        let item: [u8; 21] = array(reader)?;
        require(item[0] == 2)?;
        key.resize(little_endian(&item[11..13]) as usize, 0);
        reader.read_exact(&mut key)?;
        checksum.update(&item);
        checksum.update(&key);
        commit = commit.max(commit_number(&key));

        let mut value = reader.by_ref().take(little_endian(&item[17..21]));
        while value.limit() > 0 {
            let bytes = value.fill_buf()?;
            let length = bytes.len();
            require(length > 0)?;
            checksum.update(bytes);
            value.consume(length);
        }
    }
    let end: [u8; 13] = array(reader)?;
    require(end[0] == 3 && little_endian(&end[1..9]) == checksum.digest())?;
    require(end[9..] == *b"FJL\x03")?;
    commit.ok_or(InvalidData.into())
}

fn array<const N: usize>(reader: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    reader.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn require(valid: bool) -> io::Result<()> {
    if valid { Ok(()) } else { Err(InvalidData.into()) }
}
