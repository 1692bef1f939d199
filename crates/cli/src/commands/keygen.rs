//! `flashorder keygen`.

use std::path::PathBuf;

use flashorder_config::{keygen, public_key_text};
use serde_json::json;

use crate::output::{Outcome, Output, note};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The key file to create, readable by you alone; an existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub(crate) fn run(args: Args) -> Outcome {
    let public_key = public_key_text(&keygen(&args.out)?);
    let file = args.out.display().to_string();
    note(format_args!(
        "Wrote {file}. Keep it secret, and put its public key in the committee file."
    ));
    Output::new(format!("{public_key}\n"), &json!({ "key_file": file, "public_key": public_key }))
}
