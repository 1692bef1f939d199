//! Running a batch's calls together. One at a time, each transaction would wait for a commit of its own.

use futures_util::{StreamExt, stream};
use jsonrpsee::server::middleware::rpc::{Batch, BatchEntry, Notification, RpcServiceT};
use jsonrpsee::server::{BatchResponseBuilder, MethodResponse};
use jsonrpsee::types::Request;

use super::MAX_RESPONSE_BYTES;

/// How many of a batch's calls are under way at once. They begin, and are answered, in order.
const AT_ONCE: usize = 256;

#[derive(Clone)]
pub(super) struct Together<S>(pub(super) S);

impl<S> RpcServiceT for Together<S>
where
    S: RpcServiceT<MethodResponse = MethodResponse, NotificationResponse = MethodResponse>
        + Clone
        + Send
        + Sync
        + 'static,
{
    type MethodResponse = MethodResponse;
    type NotificationResponse = MethodResponse;
    type BatchResponse = MethodResponse;

    fn call<'a>(&self, request: Request<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        self.0.call(request)
    }

    fn notification<'a>(
        &self,
        notification: Notification<'a>,
    ) -> impl Future<Output = MethodResponse> + Send + 'a {
        self.0.notification(notification)
    }

    fn batch<'a>(&self, batch: Batch<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        let (mut calls, mut has_notifications) = (Vec::new(), false);
        for entry in batch {
            let service = self.0.clone();
            let request = match entry {
                Ok(BatchEntry::Call(request)) => Ok(request),
                Ok(BatchEntry::Notification(_)) => {
                    has_notifications = true;
                    continue;
                }
                Err(invalid) => Err(invalid.into_parts()),
            };
            calls.push(async move {
                match request {
                    Ok(request) => service.call(request).await,
                    Err((error, id)) => MethodResponse::error(id, error),
                }
            });
        }
        async move {
            if calls.is_empty() && has_notifications {
                return MethodResponse::notification();
            }
            let mut response = BatchResponseBuilder::new_with_limit(MAX_RESPONSE_BYTES as usize);
            let mut answers = stream::iter(calls).buffered(AT_ONCE);
            while let Some(answer) = answers.next().await {
                if let Err(too_large) = response.append(answer) {
                    return too_large;
                }
            }
            MethodResponse::from_batch(response.finish())
        }
    }
}
