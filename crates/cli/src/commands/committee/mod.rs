//! `flashorder committee`.

mod approve;
mod next;

use std::path::{Path, PathBuf};

use flashorder_config::public_key_text;
use flashorder_types::{Committee, Member};
use serde_json::json;

use crate::Plugins;
use crate::output::{Outcome, Output};
use crate::summary::{self, row};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print a committee's digest, which covers all but the addresses, and its members
    Show {
        /// The committee file
        #[arg(long, value_name = "FILE")]
        committee: PathBuf,
    },
    /// Write the file of the committee that is to take over from this one
    Next(Box<next::Args>),
    /// Sign a next committee as one member, and submit that approval
    Approve(approve::Args),
}

pub(crate) fn run(command: Command, plugins: &Plugins) -> Outcome {
    match command {
        Command::Show { committee } => show(&committee),
        Command::Next(args) => next::run(*args, plugins),
        Command::Approve(args) => approve::run(&args, plugins),
    }
}

fn show(path: &Path) -> Outcome {
    describe(&flashorder_config::load_committee(path)?, "")
}

/// The table of `committee`, followed by `advice`.
fn describe(committee: &Committee, advice: &str) -> Outcome {
    let mut text = row("committee", summary::committee(committee.rules()));
    text += &row("digest", committee.digest());
    let predecessor = committee.descent().map(|descent| descent.predecessor.to_string());
    if let Some(predecessor) = &predecessor {
        text += &(row("epoch", committee.epoch()) + &row("predecessor", predecessor));
    }
    let mut replicas = Vec::new();
    for (index, Member { key, address, client_address, .. }) in
        committee.members().iter().enumerate()
    {
        let key = public_key_text(key);
        text += &row(&format!("replica {index}"), format!("{key}@{address},{client_address}"));
        replicas.push(
            json!({ "public_key": key, "address": address, "client_address": client_address }),
        );
    }
    let (digest, epoch) = (committee.digest().to_string(), committee.epoch());
    let result = json!({ "digest": digest, "epoch": epoch, "predecessor": predecessor, "replicas": replicas });
    Output::new(text + advice, &result)
}
