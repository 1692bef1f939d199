//! `flashorder init`.

use std::path::PathBuf;

use flashorder_client::load::Payloads;
use flashorder_config::{Plan, Ports};

use crate::flags::NewCommittee;
use crate::output::{Failure, Outcome, Output};
use crate::{Plugins, shell, summary};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to write committee.toml and a directory for each replica; nothing is overwritten
    #[arg(long)]
    dir: PathBuf,

    /// The first port on 127.0.0.1; each replica takes three, for replicas, clients and HTTP
    #[arg(long, value_name = "P", default_value_t = 7000)]
    base_port: u16,

    /// One operator's public key and address, in place of --nodes; no key is made. Repeat it for
    /// each replica. Clients use the next port, unless ,HOST:PORT follows
    #[arg(long, value_name = "KEY@HOST:PORT", conflicts_with_all = ["nodes", "base_port"])]
    member: Vec<String>,

    #[command(flatten)]
    committee: NewCommittee,
}

pub(crate) fn run(args: Args, plugins: &Plugins) -> Outcome {
    if !args.member.is_empty() {
        return assemble(args, plugins);
    }
    let rules = args.committee.rules(plugins)?;
    let ports = Ports::consecutive(args.base_port, rules.params.nodes)
        .map_err(|cause| Failure::usage(format!("--base-port: {cause}")))?;
    let plan = Plan::new(rules, ports);
    let layout = flashorder_config::init(&args.dir, &plan)?;

    let command = |name: &str, flag: &str, file: &PathBuf| {
        format!("  {}\n", shell::command([name, flag, &file.to_string_lossy()]))
    };
    let mut text = format!("Created a committee: {}\n\n", summary::committee(&plan.rules));
    text += "Start each replica:\n";
    text.extend(layout.nodes.iter().map(|node| command("node", "--config", &node.config)));
    let (step, name) = match Payloads::among(&plugins.applications, &plan.rules.application, 0) {
        Ok(_) => ("send it load", "load"),
        Err(_) => ("send it payloads, one a line", "submit"),
    };
    text += &format!("\nThen {step}:\n{}", command(name, "--committee", &layout.committee));
    Output::new(text, &layout)
}

fn assemble(args: Args, plugins: &Plugins) -> Outcome {
    let parse = |(index, text): (usize, &String)| {
        flashorder_config::parse_member(text)
            .map_err(|cause| Failure::usage(format!("--member for replica {index}: {cause}")))
    };
    let members = args.member.iter().enumerate().map(parse).collect::<Result<Vec<_>, _>>()?;
    let rules = args.committee.with_nodes(members.len()).rules(plugins)?;
    let mut text = format!("Created a committee: {}\n\n", summary::committee(&rules));
    let layout = flashorder_config::assemble(&args.dir, rules, members.clone())?;
    text +=
        &format!("Give everyone {}, and each operator a node file:\n", layout.committee.display());
    for (member, node) in members.iter().zip(&layout.nodes) {
        text += &format!("  {}  {}\n", member.address, node.config.display());
    }
    text += "\nEach keeps that layout, and puts their key beside the node file, named key.\n";
    Output::new(text, &layout)
}
