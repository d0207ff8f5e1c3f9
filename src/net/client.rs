//! Requests that the sidecar makes itself.

use hyper::Response;
use reqwest::{Client, RequestBuilder, redirect::Policy};

/// A client that talks to the host it is asked to and no other: no redirect, no proxy.
pub fn http_client(tls: rustls::ClientConfig) -> Result<Client, String> {
    let agent = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
    let builder = Client::builder().tls_backend_preconfigured(tls).redirect(Policy::none()).no_proxy();
    builder.user_agent(agent).build().map_err(describe)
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

/// The root cause, without the URL: that may hold a topic.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
