//! What differs between running a test natively and in a browser.
#![allow(dead_code, reason = "each test binary uses its own share of these")]

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use halyard_ws::{Error, Message, WebSocket};
pub use platform::*;

pub const MS: Duration = Duration::from_millis(1);

#[cfg(not(target_family = "wasm"))]
mod platform {
    pub use tokio::test;
    pub use tokio::time::sleep;

    pub fn server() -> String {
        static ADDRESS: std::sync::OnceLock<std::net::SocketAddr> = std::sync::OnceLock::new();
        ADDRESS.get_or_init(halyard_ws_browser::start).to_string()
    }
}

#[cfg(target_family = "wasm")]
mod platform {
    pub use wasm_bindgen_test::wasm_bindgen_test as test;

    pub fn server() -> String {
        option_env!("TEST_SERVER").map(String::from).expect("run these tests with .ci/browser")
    }

    /// Keeps time even while a test slows down `setTimeout`.
    pub async fn sleep(duration: std::time::Duration) {
        let timer = "new Promise((resolve) => (globalThis.promptTimeout ?? setTimeout)(resolve, MS))";
        let timer = js_sys::eval(&timer.replace("MS", &duration.as_millis().to_string())).unwrap();
        wasm_bindgen_futures::JsFuture::from(js_sys::Promise::from(timer)).await.unwrap();
    }
}

pub fn url(path: &str) -> String {
    format!("ws://{}/{path}", server())
}

pub async fn open(path: &str) -> WebSocket {
    halyard_ws::connect(url(path)).await.unwrap()
}

#[track_caller]
pub fn text(next: Option<Result<Message, Error>>) -> String {
    next.unwrap().unwrap().as_text().unwrap().to_owned()
}

/// The close code that the server got on the connection whose query was `name`.
pub async fn end_of(name: &str) -> u16 {
    text(open(&format!("end/{name}")).await.recv().await).parse().unwrap()
}

/// A loopback URL that nothing listens on.
pub async fn dead_url() -> String {
    format!("ws://{}", text(open("closed-port").await.recv().await))
}

pub async fn within<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    match select(pin!(future), pin!(sleep(limit))).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}
