//! Accepting connections, and sharing them between callers.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use axum::routing::get;
use flashorder_config::Roster;
use flashorder_network::{Place, Places};
use flashorder_types::client::Sender;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tower_http::cors::{AllowOrigin, CorsLayer};

use crate::tether::Tethered;
use crate::{Caller, Failure, Tls};

/// The most connections at once, if the limit on open files allows. More are told 429 and closed.
pub const MAX_CONNECTIONS: usize = 512;
/// The most bytes of request line and headers.
const MAX_HEAD: usize = 16 << 10;
/// How long a client has to send its headers, then its body, and how long a connection may idle.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// How long a client may leave what we send unread.
const STALL: Duration = Duration::from_secs(30);

const BUSY: &[u8] = b"HTTP/1.1 429 Too Many Requests\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: application/json\r\ncontent-length: 32\r\n\r\n{\"error\":\"too many connections\"}";

/// What the operator and the system allow.
#[derive(Clone)]
pub struct Settings {
    /// How many connections at once.
    pub connections: usize,
    /// The web origins whose pages may use the API.
    pub origins: Vec<String>,
    /// The bearer tokens that make a caller a listed sender.
    pub roster: Option<Roster>,
    /// The certificate, if connections are to use TLS.
    pub tls: Option<Tls>,
}

/// Adds what every server has. `contract` is its OpenAPI document.
fn complete(routes: Router, contract: &'static str, origins: &[String]) -> Router {
    let contract = ([(header::CONTENT_TYPE, "application/json")], contract);
    let unknown = || Failure::new(StatusCode::NOT_FOUND, "no such route; see /v1/openapi.json");
    let wrong =
        || Failure::new(StatusCode::METHOD_NOT_ALLOWED, "wrong method; see /v1/openapi.json");
    let routes = routes
        .route("/v1/openapi.json", get(async move || contract))
        .route("/healthz", get(async || "ok\n"))
        .fallback(async move || unknown())
        .method_not_allowed_fallback(async move || wrong());
    let listed: Arc<[String]> = origins.into();
    let routes = routes.layer(middleware::from_fn(move |request: Request, next: Next| {
        let is_foreign = is_foreign_socket(&request, &listed);
        async move {
            match is_foreign {
                true => Failure::new(StatusCode::FORBIDDEN, "pages of that origin are not allowed")
                    .into_response(),
                false => next.run(request).await,
            }
        }
    }));
    if origins.is_empty() { routes } else { routes.layer(cors(origins)) }
}

/// Browsers do not apply CORS to a WebSocket, so the server must.
fn is_foreign_socket(request: &Request, allowed: &[String]) -> bool {
    let text = |name| request.headers().get(name).map(|it| it.to_str().unwrap_or_default());
    let (Some(_), Some(origin)) = (text(header::UPGRADE), text(header::ORIGIN)) else {
        return false;
    };
    let is_own = origin.split_once("://").map(|(_, host)| host) == text(header::HOST);
    !is_own && allowed.iter().all(|it| it != "*" && it != origin)
}

fn cors(origins: &[String]) -> CorsLayer {
    let allowed = match origins.iter().any(|origin| origin == "*") {
        true => AllowOrigin::any(),
        false => AllowOrigin::list(origins.iter().flat_map(|origin| origin.parse())),
    };
    let resume = header::HeaderName::from_static("last-event-id");
    CorsLayer::new()
        .allow_origin(allowed)
        .allow_methods([Method::GET, Method::POST])
        .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE, resume])
        .expose_headers([header::RETRY_AFTER])
        .max_age(Duration::from_secs(600))
}

/// Serves `routes` until this task is dropped, which also ends every connection.
pub async fn serve(
    listener: TcpListener,
    routes: Router,
    contract: &'static str,
    settings: Settings,
) {
    let (routes, settings) = (complete(routes, contract, &settings.origins), Arc::new(settings));
    let (places, mut connections) = (Places::new(settings.connections), JoinSet::new());
    loop {
        // A displaced connection keeps its descriptor until its task has ended.
        while connections.len() > settings.connections {
            connections.join_next().await;
        }
        let Ok((socket, from)) = listener.accept().await else {
            // Most likely out of file descriptors, which only time can mend.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let caller = Caller::new(Sender::at(from.ip()));
        if let Some(place) = caller.take(&places) {
            let (routes, settings) = (routes.clone(), settings.clone());
            connections.spawn(Connection { routes, settings, caller, place }.run(socket));
        } else if let (None, Ok(mut socket)) = (&settings.tls, socket.into_std()) {
            let _ = std::io::Write::write(&mut socket, BUSY);
        }
    }
}

struct Connection {
    routes: Router,
    settings: Arc<Settings>,
    caller: Caller,
    place: Place,
}

impl Connection {
    async fn run(self, socket: TcpStream) {
        // Neither is needed to serve, so failures are ignored.
        let _ = socket.set_nodelay(true);
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(STALL));
        let served = async {
            match &self.settings.tls {
                Some(Tls(acceptor)) => {
                    self.converse(timeout(PATIENCE, acceptor.accept(socket)).await??).await
                }
                None => self.converse(socket).await,
            }
        };
        tokio::select! {
            served = served => if let Err(error) = served {
                tracing::debug!(%error, "an HTTP connection failed");
            },
            () = self.caller.displaced.notified() => {}
        }
    }

    async fn converse(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> std::io::Result<()> {
        let (Self { settings, caller, place, .. }, routes) =
            (self, TowerToHyperService::new(self.routes.clone()));
        let service = service_fn(|mut request: hyper::Request<_>| {
            let listed =
                settings.roster.as_ref().and_then(|it| caller.listed(it, request.headers()));
            listed.iter().for_each(|listed| place.transfer(listed.sender));
            request.extensions_mut().insert(listed.unwrap_or_else(|| caller.clone()));
            routes.call(request)
        });
        let (socket, mut tether) = Tethered::new(socket);
        let served = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(MAX_HEAD)
            .serve_connection(TokioIo::new(socket), service)
            .with_upgrades();
        served.await.map_err(std::io::Error::other)?;
        // A WebSocket keeps the place, and can be displaced like any other connection.
        tether.closed().await;
        Ok(())
    }
}
