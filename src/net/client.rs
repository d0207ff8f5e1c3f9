//! Requests and WebSockets that the sidecar begins itself.

use std::{sync::Arc, time::Duration};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::Empty;
use hyper::{Request, Response, StatusCode, Uri, client::conn::http1, header, http::request};
use hyper_util::{client::proxy::matcher::Matcher, rt::TokioIo};
use reqwest::{NoProxy, RequestBuilder, redirect::Policy};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use super::{Stream, accept_key};

const AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
/// Load balancers close a connection that has been idle for a minute.
const MAX_IDLE: Duration = Duration::from_secs(50);

#[derive(Clone)]
pub struct Proxy {
    pub url: Url,
    /// The hosts that are reached without it, as in `NO_PROXY`.
    pub except: String,
}

/// It talks to the host that it is asked to, and to its proxy. It follows no redirect, and no variable.
pub struct Client {
    pub http: reqwest::Client,
    tls: TlsConnector,
    proxy: Matcher,
}

/// What came of asking for a connection to be switched to another protocol.
pub enum Switch {
    Made(Stream),
    /// Without its body.
    Refused(Response<Vec<u8>>),
}

impl Client {
    pub fn new(tls: rustls::ClientConfig, proxy: Option<&Proxy>) -> Result<Self, String> {
        let mut http = reqwest::Client::builder().tls_backend_preconfigured(tls.clone()).no_proxy();
        let mut matcher = Matcher::builder();
        if let Some(Proxy { url, except }) = proxy {
            http =
                http.proxy(reqwest::Proxy::all(url.clone()).map_err(describe)?.no_proxy(NoProxy::from_string(except)));
            matcher = matcher.all(url.as_str()).no(except);
        }
        let http = http.redirect(Policy::none()).user_agent(AGENT).pool_idle_timeout(MAX_IDLE);
        Ok(Self { http: http.build().map_err(describe)?, tls: Arc::new(tls).into(), proxy: matcher.build() })
    }

    /// Makes the handshake of a WebSocket. `url` is `http` or `https`.
    pub async fn open_websocket(&self, url: &Url) -> Result<Switch, String> {
        let key = BASE64_STANDARD.encode(uuid::Uuid::new_v4());
        let request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
            .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, "13")
            .header(header::SEC_WEBSOCKET_KEY, &key);
        let is_made = |reply: &Response<_>| {
            let proof = reply.headers().get(header::SEC_WEBSOCKET_ACCEPT);
            reply.status() == StatusCode::SWITCHING_PROTOCOLS && proof.is_some_and(|it| *it == accept_key(&key))
        };
        switch(self.connect(url).await?, request, is_made).await
    }

    async fn connect(&self, url: &Url) -> Result<Stream, String> {
        let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or("its URL has no host")?;
        let origin: Uri = url.origin().ascii_serialization().parse().map_err(text)?;
        let stream = match self.proxy.intercept(&origin) {
            None => dial(host, port).await?,
            Some(proxy) => {
                let dialled = dial(proxy.uri().host().unwrap_or_default(), proxy.uri().port_u16().unwrap_or(80)).await;
                let request = Request::connect(format!("{host}:{port}")).header(header::HOST, format!("{host}:{port}"));
                let login = proxy.basic_auth().into_iter();
                let request = login.fold(request, |request, it| request.header(header::PROXY_AUTHORIZATION, it));
                match switch(dialled?, request, |reply| reply.status().is_success()).await? {
                    Switch::Made(tunnel) => tunnel,
                    Switch::Refused(reply) => return Err(format!("the proxy answered {}", reply.status())),
                }
            }
        };
        if url.scheme() != "https" {
            return Ok(stream);
        }
        let name = host.trim_matches(['[', ']']).to_owned().try_into().map_err(text)?;
        self.tls.connect(name, stream).await.map(Stream::new).map_err(text)
    }
}

/// Sends a request and reads a reply of at most `max_bytes`.
pub async fn fetch(request: RequestBuilder, max_bytes: usize) -> Result<Response<Vec<u8>>, String> {
    let mut incoming = request.send().await.map_err(describe)?;
    let mut reply = Response::new(Vec::new());
    *reply.status_mut() = incoming.status();
    *reply.headers_mut() = std::mem::take(incoming.headers_mut());
    while let Some(chunk) = incoming.chunk().await.map_err(describe)? {
        if reply.body().len() + chunk.len() > max_bytes {
            return Err(format!("the reply has more than {max_bytes} bytes"));
        }
        reply.body_mut().extend_from_slice(&chunk);
    }
    Ok(reply)
}

async fn dial(host: &str, port: u16) -> Result<Stream, String> {
    let tcp = TcpStream::connect((host.trim_matches(['[', ']']), port)).await.map_err(text)?;
    tcp.set_nodelay(true).map_err(text)?;
    Ok(Stream::new(tcp))
}

async fn switch(
    stream: Stream,
    request: request::Builder,
    is_made: impl Fn(&Response<hyper::body::Incoming>) -> bool,
) -> Result<Switch, String> {
    let request = request.header(header::USER_AGENT, AGENT).body(Empty::<Bytes>::new()).map_err(text)?;
    let (mut sender, connection) =
        http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await.map_err(text)?;
    let _driving = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection.with_upgrades()));
    let reply = sender.send_request(request).await.map_err(text)?;
    if !is_made(&reply) {
        return Ok(Switch::Refused(reply.map(|_| Vec::new())));
    }
    Ok(Switch::Made(Stream::new(TokioIo::new(hyper::upgrade::on(reply).await.map_err(text)?))))
}

/// The root cause, without the URL: that may hold a topic.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
