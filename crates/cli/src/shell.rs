//! Running this program again, and commands that are printed for the user to run.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::output::Failure;

/// This program's file, from which its replicas are started.
pub(crate) fn binary() -> Result<PathBuf, Failure> {
    std::env::current_exe().map_err(|cause| {
        Failure::failed(format!("cannot find this program, to run its replicas: {cause}"))
    })
}

/// This program, as it was called.
pub(crate) fn program() -> OsString {
    std::env::args_os().next().unwrap_or_else(|| "flashorder".into())
}

/// `word` as a shell must be given it.
fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or_else(|_| format!("{word:?}"), String::from)
}

/// This program with these arguments. An outside binary has engines that `flashorder` lacks, so it
/// is named as it was started.
pub(crate) fn command(words: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let program = quoted(&program().to_string_lossy());
    words.into_iter().fold(program, |line, word| line + " " + &quoted(word.as_ref()))
}
