//! A socket that stays tied to its connection's task, also after an upgrade has handed it to another.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

/// Reading it fails once the other half of `tether` is dropped, and that half sees when this is dropped.
pub(crate) struct Tethered<S> {
    socket: S,
    tether: Option<oneshot::Receiver<()>>,
}

impl<S> Tethered<S> {
    pub(crate) fn new(socket: S) -> (Self, oneshot::Sender<()>) {
        let (holder, tether) = oneshot::channel();
        (Self { socket, tether: Some(tether) }, holder)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Tethered<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        into: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { socket, tether } = self.get_mut();
        tether.take_if(|tether| Pin::new(tether).poll(context).is_ready());
        match tether {
            Some(_) => Pin::new(socket).poll_read(context, into),
            None => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
        }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Tethered<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.get_mut().socket).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().socket).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.get_mut().socket).poll_shutdown(context)
    }
}
