//! A transparent relay: messages, pings, pongs and closes pass between each client and the upstream unchanged.
//!
//! ```text
//! cargo run --example proxy -- 127.0.0.1:9002 ws://127.0.0.1:9001
//! ```
//!
//! A request's path and query are added to the upstream's URL. The upstream sees the client's `Origin` and
//! credentials, and decides whom to admit.

use std::collections::HashSet;
use std::error::Error as StdError;
use std::future::ready;
use std::process::ExitCode;

use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use halyard_ws::client::Target;
use halyard_ws::http::header::{
    AUTHORIZATION, CONTENT_TYPE, COOKIE, HeaderName, LOCATION, ORIGIN, RETRY_AFTER, SET_COOKIE, USER_AGENT,
    WWW_AUTHENTICATE,
};
use halyard_ws::http::{HeaderMap, Response, StatusCode, Uri};
use halyard_ws::server::Incoming;
use halyard_ws::{Bytes, Error, Event, Events, Server};
use url::Url;

const USAGE: &str = "usage: proxy ADDR UPSTREAM_URL";
const REQUEST_HEADERS: [HeaderName; 4] = [AUTHORIZATION, COOKIE, ORIGIN, USER_AGENT];
const RESPONSE_HEADERS: [HeaderName; 5] = [CONTENT_TYPE, LOCATION, RETRY_AFTER, SET_COOKIE, WWW_AUTHENTICATE];

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [address, upstream] => run(address, upstream).await,
        _ => Err(USAGE.into()),
    };
    outcome.inspect_err(|error| eprintln!("proxy: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run(address: &str, upstream: &str) -> Result<(), Box<dyn StdError>> {
    let upstream = Url::parse(upstream).ok().filter(|url| matches!(url.scheme(), "ws" | "wss"));
    let upstream = upstream.ok_or("UPSTREAM_URL must be a ws:// or wss:// URL")?;
    let server = Server::builder().allow_any_origin().build()?;
    let listener = server.bind(address).await?.shutdown_on(tokio::signal::ctrl_c());
    println!("listening on {}", listener.local_addr());
    listener.serve(move |incoming| relay(upstream_url(&upstream, incoming.request().uri()), incoming)).await;
    Ok(())
}

/// Adds the request's path and query to the upstream's URL. Gives `None` if `..` would lead out of that URL's path.
fn upstream_url(upstream: &Url, request: &Uri) -> Option<Url> {
    let (mut url, base) = (upstream.clone(), upstream.path().trim_end_matches('/'));
    if request.path() != "/" {
        url.set_path(&format!("{base}{}", request.path()));
        url.path().strip_prefix(base)?.strip_prefix('/')?;
    }
    let query: Vec<&str> = upstream.query().into_iter().chain(request.query()).collect();
    url.set_query(Some(query.join("&")).filter(|query| !query.is_empty()).as_deref());
    Some(url)
}

async fn relay(url: Option<Url>, mut incoming: Incoming) -> Result<(), Error> {
    let Some(url) = url else { return incoming.refuse(plain(StatusCode::BAD_REQUEST)).await };
    // A client may repeat a name, which `connect` would refuse.
    let mut seen = HashSet::new();
    let mut target =
        Target::new(url).subprotocols(incoming.offered_subprotocols().filter(move |name| seen.insert(*name)));
    for (name, value) in &pick_headers(incoming.request().headers(), &REQUEST_HEADERS) {
        target = target.header(name, value);
    }
    // Connect to the upstream before accepting, so that its refusal or its subprotocol can be passed on to the client.
    let upstream = match halyard_ws::connect(target).await {
        Ok(upstream) => upstream,
        Err(error) => return incoming.refuse(refusal(&error)).await,
    };
    if let Some(subprotocol) = upstream.subprotocol() {
        incoming.set_subprotocol(subprotocol)?;
    }
    if let Some(response) = upstream.response() {
        incoming.response_headers_mut().extend(pick_headers(response.headers(), &[SET_COOKIE]));
    }
    let (to_client, from_client) = incoming.accept().await?.into_events().transparent().split();
    let (to_upstream, from_upstream) = upstream.into_events().transparent().split();
    tokio::try_join!(pass_on(from_client, to_upstream), pass_on(from_upstream, to_client)).map(drop)
}

/// Forwards one direction. If `from` fails, this passes on all that came before and then fails too. Both connections
/// are then dropped, so the other peer also sees an unclean end. If `to` fails, the opposite direction reports that,
/// once it has read what is left.
async fn pass_on(from: SplitStream<Events>, mut to: SplitSink<Events, Event>) -> Result<(), Error> {
    let mut failure = None;
    let mut events = from.filter_map(|event| ready(event.map_err(|error| failure = Some(error)).ok().map(Ok)));
    let is_sent = to.send_all(&mut events).await.is_ok();
    if is_sent && failure.is_none() {
        let _ = to.close().await;
    }
    failure.map_or(Ok(()), Err)
}

fn refusal(error: &Error) -> Response<Bytes> {
    let answer = if let Error::Connect(error) = error { error.response() } else { None };
    let Some(answer) = answer else {
        eprintln!("proxy: {error}");
        return plain(StatusCode::BAD_GATEWAY);
    };
    let mut response = Response::new(answer.body().clone());
    (*response.status_mut(), *response.headers_mut()) =
        (answer.status(), pick_headers(answer.headers(), &RESPONSE_HEADERS));
    response
}

fn plain(status: StatusCode) -> Response<Bytes> {
    let mut response = Response::new(format!("{status}\n").into());
    *response.status_mut() = status;
    response
}

fn pick_headers(headers: &HeaderMap, names: &[HeaderName]) -> HeaderMap {
    let kept = headers.iter().filter(|(name, _)| names.contains(name));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}
