//! The system's store of roots.

use halyard_ws::tls::{ClientTls, Identity, ServerTls};
use halyard_ws::{Client, Server};

use crate::certs::TestCa;

#[tokio::test]
async fn a_partly_read_store_is_read_again_and_a_whole_one_is_kept() {
    // The store belongs to the process, so this runs in a process of its own.
    let Some(store) = std::env::var_os("SCRATCH_STORE") else {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        alone.env("SCRATCH_STORE", file.path()).env("SSL_CERT_FILE", file.path()).env_remove("SSL_CERT_DIR");
        let output = alone.arg("a_partly_read_store_is_read_again").output().unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        return assert!(report.contains("ok. 1 passed"), "{report}");
    };
    let (first, second) = (TestCa::new(), TestCa::new());
    let client = Client::builder().tls(ClientTls::new()).build().unwrap();
    let connects = async |tls: ServerTls| {
        let server = Server::builder().tls(tls).build().unwrap();
        let (near, far) = tokio::io::duplex(1 << 16);
        tokio::join!(client.connect_over(near, "wss://localhost"), server.accept(far)).0.is_ok()
    };

    std::fs::write(&store, [&first.pem, &second.pem[..200]].concat()).unwrap();
    assert_eq!((connects(first.server_tls()).await, connects(second.server_tls()).await), (true, false));
    // A device's own certificate may be put in the store too.
    let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let key = rcgen::KeyPair::generate().unwrap();
    let device = params.self_signed(&key).unwrap().pem();
    std::fs::write(&store, [&*first.pem, &second.pem, &device].concat()).unwrap();
    assert!(connects(ServerTls::new(Identity::from_pem(&device, key.serialize_pem()).unwrap())).await);
    assert!(connects(second.server_tls()).await);
    std::fs::write(&store, &first.pem).unwrap();
    assert!(connects(second.server_tls()).await);
}
