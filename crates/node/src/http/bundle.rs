//! The signed evidence, streamed as an audit bundle.

use std::io::{self, BufWriter, Write};

use axum::body::{Body, Bytes};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::header;
use axum::response::IntoResponse;
use flashorder_audit::ExportError;
use flashorder_http::Failure;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use tokio::sync::mpsc;

use crate::service::{Service, Unserved};

/// A slow client holds this many pieces of about this size, and the export waits for it.
const PIECES: usize = 4;
const PIECE: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    from: Option<u64>,
    to: Option<u64>,
}

struct Pipe(mpsc::Sender<Result<Bytes, Failure>>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self.0.blocking_send(Ok(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) async fn export(
    State(api): State<Service>,
    wanted: Result<Query<Wanted>, QueryRejection>,
) -> Result<impl IntoResponse, Failure> {
    let Query(Wanted { from, to }) = wanted?;
    let place = api.scan("exports")?;
    // Everything written so far must be readable.
    api.router.read_log(u64::MAX, 0).await;
    let (sender, mut pieces) = mpsc::channel(PIECES);
    tokio::task::spawn_blocking(move || {
        let _place = place;
        let mut out = BufWriter::with_capacity(PIECE, Pipe(sender));
        let range = from.unwrap_or(0)..to.unwrap_or(u64::MAX);
        match flashorder_audit::export(&api.disk, &api.router.committee, range, &mut out) {
            // The client may have gone, which is all that can fail here.
            Ok(_) => drop(out.flush()),
            Err(error) => {
                let failure = match error {
                    ExportError::Pruned { oldest, .. } => Failure::pruned(oldest),
                    _ if error.is_usage() => Failure::malformed(error),
                    _ => Failure::unavailable(error),
                };
                let _ = out.into_parts().0.0.blocking_send(Err(failure));
            }
        }
    });
    let first = pieces.recv().await.ok_or(Unserved::Silent)??;
    // A later failure breaks the connection, so that part of a bundle cannot pass for the whole.
    let rest = stream::poll_fn(move |context| pieces.poll_recv(context));
    let rest =
        rest.map(|piece| piece.map_err(|failure| io::Error::other(failure.body.to_string())));
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok(([(header::CONTENT_TYPE, "application/octet-stream")], body))
}
