//! Reading from a replica on this host.

use std::io::Read;
use std::time::Duration;

/// The body at `url`, unless the answer is an error or takes longer than `limit`. It blocks.
pub(super) fn get(url: &str, limit: Duration) -> Result<impl Read + use<>, ureq::Error> {
    let config =
        ureq::Agent::config_builder().proxy(None).max_redirects(0).timeout_global(Some(limit));
    Ok(config.build().new_agent().get(url).call()?.into_body().into_reader())
}
