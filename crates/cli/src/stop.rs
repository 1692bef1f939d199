//! Requests to stop.

use std::io;

use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use crate::output::Failure;

/// Completes on SIGINT or SIGTERM. Both are caught from this call on, not from the first poll.
#[cfg(unix)]
pub(crate) fn signal(runtime: &Runtime) -> Result<impl Future<Output = ()> + use<>, Failure> {
    use tokio::signal::unix::{SignalKind, signal};

    let _context = runtime.enter();
    let catch = |kind| {
        signal(kind).map_err(|cause| Failure::failed(format!("cannot catch signals: {cause}")))
    };
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut terminate = catch(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Completes on Ctrl-C.
#[cfg(not(unix))]
pub(crate) fn signal(_: &Runtime) -> Result<impl Future<Output = ()> + use<>, Failure> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

/// Completes when standard input closes, as it does when the process that holds it dies.
pub(crate) async fn end_of_input() {
    let (open, closed) = oneshot::channel::<()>();
    // A read on the runtime's own blocking pool would keep it from shutting down.
    std::thread::spawn(move || {
        let _ = io::copy(&mut io::stdin().lock(), &mut io::sink());
        drop(open);
    });
    let _ = closed.await;
}

/// Says why a runtime could not be built.
pub(crate) fn no_runtime(cause: io::Error) -> Failure {
    Failure::failed(format!("cannot start threads: {cause}"))
}
