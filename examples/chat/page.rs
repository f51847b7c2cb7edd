//! Answers plain HTTP requests with the page's files.

use halyard_ws::Bytes;
use halyard_ws::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use halyard_ws::http::{HeaderValue, Request, Response, StatusCode};

pub(crate) fn respond(request: &Request<()>) -> Response<Bytes> {
    match request.uri().path() {
        "/" => response("text/html; charset=utf-8", include_str!("index.html")),
        "/chat.css" => response("text/css; charset=utf-8", include_str!("chat.css")),
        "/chat.js" => response("text/javascript; charset=utf-8", include_str!("chat.js")),
        _ => plain(StatusCode::NOT_FOUND, "not found\n"),
    }
}

pub(crate) fn plain(status: StatusCode, text: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = response("text/plain; charset=utf-8", text);
    *response.status_mut() = status;
    response
}

fn response(content_type: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'self'"));
    response
}
