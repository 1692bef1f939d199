//! Submits a transaction, then follows the log from its position.
//!
//! ```sh
//! cargo run --bin client -- cluster/committee.toml "buy 5"
//! ```

use std::error::Error;
use std::time::Duration;

use flashorder_client::types::Transaction;
use flashorder_client::{Client, Fate, Follower, expires_in, load_committee};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let (file, payload) = args.next().zip(args.next()).ok_or("usage: client COMMITTEE PAYLOAD")?;
    let committee = load_committee(file.as_ref())?;

    let client = Client::connect(&committee).await?;
    let transaction = Transaction::new(payload, expires_in(Duration::from_secs(10)));
    let seq = match client.submit(transaction).await {
        Fate::Committed { seq, .. } => seq,
        other => return Err(format!("not confirmed: {other:?}").into()),
    };

    let mut follower = Follower::connect(&committee, seq).await?;
    loop {
        for entry in follower.next_batch().await? {
            let payload = entry.transaction.payload().escape_ascii();
            println!("{} {:?} {payload}", entry.seq, entry.outcome);
        }
    }
}
