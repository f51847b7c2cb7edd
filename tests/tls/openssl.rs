//! Certificates made by the `openssl` command, and a server on OpenSSL that presents them.

use std::path::PathBuf;
use std::process::Command;

use halyard_ws::tls::{ClientTls, Identity, Roots};
use halyard_ws::{Client, Error, Message};
use tempfile::TempDir;

use crate::programs::{self, Process};

pub(crate) const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
pub(crate) const P384: &str = "ec -pkeyopt ec_paramgen_curve:P-384";
pub(crate) const P521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";
pub(crate) const LOCALHOST: &str = "-addext subjectAltName=DNS:localhost";
/// Copies the request's names, which makes the certificate version 3.
pub(crate) const V3: &str = "-copy_extensions copy";

/// Greets each client with the name in its certificate. The lowest security level lets it present anything.
const SERVER: &str = "
    const [name, maxVersion, clients] = process.argv.slice(1), read = require('fs').readFileSync;
    const server = require('https').createServer({
        cert: read(`${name}.pem`), key: read(`${name}.key`), ciphers: 'DEFAULT@SECLEVEL=0', maxVersion,
        ...(clients && { ca: read(clients), requestCert: true }),
    });
    new (require('ws').WebSocketServer)({ server }).on('connection', (ws, { socket }) => {
        ws.on('error', () => {}).send(socket.getPeerCertificate().subject?.CN ?? 'anonymous');
    });
    server.listen(0, '127.0.0.1', () => console.log(`${server.address().port}`));
";

/// A directory in which the certificate called `name` is `name.pem`, with its key in `name.key`.
pub(crate) struct Openssl(TempDir);

impl Openssl {
    pub(crate) fn new() -> Option<Self> {
        programs::program("openssl", "openssl").map(|_| Self(TempDir::new().unwrap()))
    }

    pub(crate) fn run(&self, arguments: &str) {
        let output = Command::new("openssl").args(arguments.split_whitespace()).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        let words = Vec::from_iter(arguments.split_whitespace());
        let made = words.windows(2).filter(|pair| pair[0].ends_with("out")).map(|pair| self.path(pair[1]));
        crate::corpus::keep_pem(&Vec::from_iter(made.flat_map(std::fs::read).flatten()));
    }

    pub(crate) fn self_sign(&self, name: &str, key: &str, options: &str) {
        self.run(&format!(
            "req -x509 -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
        ));
    }

    pub(crate) fn issue(&self, name: &str, key: &str, ca: &str, options: &str) {
        self.run(&format!("req -newkey {key} -nodes -subj /CN={name} {LOCALHOST} -keyout {name}.key -out request"));
        self.run(&format!("x509 -req -in request -CA {ca}.pem -CAkey {ca}.key -out {name}.pem {options}"));
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub(crate) fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap()
    }

    pub(crate) fn identity(&self, name: &str) -> Result<Identity, Error> {
        Identity::from_pem_files(self.path(&format!("{name}.pem")), self.path(&format!("{name}.key")))
    }

    pub(crate) fn roots(&self, name: &str) -> Roots {
        Roots::from_pem_file(self.path(&format!("{name}.pem"))).unwrap()
    }

    pub(crate) fn trusting(&self, name: &str) -> ClientTls {
        ClientTls::new().no_system_roots().trust(self.roots(name))
    }

    /// Takes the certificate's name, the highest TLS version, and optionally a file of authorities for clients.
    pub(crate) async fn serve(&self, arguments: &[&str]) -> Option<Peer> {
        let mut process = Process::spawn(programs::node()?.current_dir(&self.0).args(["-e", SERVER]).args(arguments));
        Some(Peer { port: process.read_line().await.parse().unwrap(), _process: process })
    }
}

pub(crate) struct Peer {
    port: u16,
    _process: Process,
}

impl Peer {
    /// The server's greeting, or the text of the error.
    pub(crate) async fn greet(&self, tls: ClientTls, host: &str) -> Result<Message, String> {
        let client = Client::builder().tls(tls).build().unwrap();
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        let mut ws = client.connect_over(socket, format!("wss://{host}")).await.map_err(|error| error.to_string())?;
        Ok(ws.recv().await.unwrap().unwrap())
    }
}
