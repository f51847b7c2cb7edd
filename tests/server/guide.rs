//! The blocks of docs/deployment.md, run as they are printed but for their addresses.

use std::fs;
use std::net::SocketAddr;

use tempfile::TempDir;

use crate::programs::{Process, free_address, program};

pub(crate) struct Proxy {
    pub(crate) address: SocketAddr,
    _process: Process,
    _directory: TempDir,
}

impl Proxy {
    pub(crate) async fn nginx(servers: [SocketAddr; 2]) -> Option<Self> {
        let (mut nginx, address) = (program("nginx", "nginx")?, free_address());
        let changes = [
            ("listen 80;", format!("listen {address};")),
            ("127.0.0.1:9001 ", format!("{} ", servers[0])),
            ("127.0.0.1:9002 ", format!("{} ", servers[1])),
        ];
        let (main, site) = (block("worker_connections"), changed(block("proxy_pass"), changes));
        let temporary =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr crit; {main}
            http {{ access_log off; {} {site} }}",
            temporary.concat()
        );
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("nginx.conf"), config).unwrap();
        nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(directory.path());
        Some(Self { address, _process: Process::listening(&mut nginx, address).await, _directory: directory })
    }

    /// `version` is the keyword for a version of the PROXY protocol.
    pub(crate) async fn haproxy(servers: [SocketAddr; 2], version: &str) -> Option<Self> {
        let (mut haproxy, address) = (program("haproxy", "haproxy")?, free_address());
        let changes = [
            ("bind :443", format!("bind {address}")),
            ("10.0.0.11:9001", servers[0].to_string()),
            ("10.0.0.12:9001", servers[1].to_string()),
            ("send-proxy-v2", version.to_owned()),
        ];
        let directory = TempDir::new().unwrap();
        let file = directory.path().join("haproxy.cfg");
        fs::write(&file, changed(block("listen websockets"), changes)).unwrap();
        haproxy.args(["-db", "-q", "-f"]).arg(file);
        Some(Self { address, _process: Process::listening(&mut haproxy, address).await, _directory: directory })
    }
}

/// Checks that a test's `source` has the guide's function that starts with `signature`, word for word.
#[cfg(feature = "axum")]
pub(crate) fn expect_printed(signature: &str, source: &str) {
    let words = |text: &str| Vec::from_iter(text.split_whitespace()).join(" ");
    let block = block(signature);
    let function = &block[block.find(signature).unwrap()..];
    assert!(words(source).contains(&words(function)), "the guide has:\n{function}");
}

/// The block of code that holds `text`.
fn block(text: &str) -> String {
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/deployment.md")).unwrap();
    let block = page.split("```").skip(1).step_by(2).find(|block| block.contains(text)).expect(text);
    block.split_once('\n').unwrap().1.to_owned()
}

fn changed<const N: usize>(block: String, changes: [(&str, String); N]) -> String {
    changes.into_iter().fold(block, |block, (printed, tested)| {
        assert!(block.contains(printed), "{printed}");
        block.replace(printed, &tested)
    })
}
