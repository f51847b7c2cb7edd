//! A session is resumed only for as long as a full handshake would succeed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use halyard_ws::tls::rustls::pki_types::pem::PemObject;
use halyard_ws::tls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use halyard_ws::tls::rustls::{ALL_VERSIONS, ClientConfig, HandshakeKind, RootCertStore, ServerConfig};
use halyard_ws::tls::rustls::{SupportedProtocolVersion, crypto};
use halyard_ws::tls::{ClientTls, Roots, ServerTls};
use halyard_ws::{Client, Server};
use tokio::io::duplex;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::pki::{Cert, HOST, Profile, ROLES, Role, authority, bundle, identity, leaf, now};

/// A plain rustls peer, which remembers its sessions, and our own side.
enum Pair {
    OurClient(Client, TlsAcceptor),
    OurServer(Server, TlsConnector),
}

impl Pair {
    #[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
    fn new(role: Role, version: &'static SupportedProtocolVersion, trusted: &str, chain: &[&Cert]) -> Self {
        let provider = Arc::new(crypto::ring::default_provider());
        let der = |certificate: &&Cert| CertificateDer::from_pem_slice(certificate.pem.as_bytes()).unwrap();
        let key = PrivateKeyDer::Pkcs8(chain[0].key.serialize_der().into());
        let chain = chain.iter().map(der).collect();
        if role == Role::Server {
            let config = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
            let config = config.with_no_client_auth().with_single_cert(chain, key).unwrap();
            return Self::OurClient(our_client(trusted), Arc::new(config).into());
        }
        let mut roots = RootCertStore::empty();
        roots.add(der(&&*OURS)).unwrap();
        let config = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
        let config = config.with_root_certificates(roots).with_client_auth_cert(chain, key).unwrap();
        Self::OurServer(our_server(trusted), Arc::new(config).into())
    }

    fn trust(&mut self, trusted: &str) {
        match self {
            Self::OurClient(client, _) => *client = our_client(trusted),
            Self::OurServer(server, _) => *server = our_server(trusted),
        }
    }

    /// How the TLS handshake went, if a WebSocket opened.
    async fn open(&self) -> Option<HandshakeKind> {
        let (near, far) = duplex(1 << 16);
        match self {
            Self::OurClient(client, peer) => {
                let serving = async {
                    let tls = peer.accept(far).await.ok()?;
                    tls.get_ref().1.handshake_kind().zip(halyard_ws::accept(tls).await.ok())
                };
                tokio::join!(client.connect_over(near, format!("wss://{HOST}")), serving).1.map(|(kind, _)| kind)
            }
            Self::OurServer(server, peer) => {
                let connecting = async {
                    let tls = peer.connect(HOST.try_into().unwrap(), near).await.ok()?;
                    let client = Client::builder().build().unwrap();
                    tls.get_ref().1.handshake_kind().zip(client.connect_over(tls, "ws://a.test").await.ok())
                };
                tokio::join!(server.accept(far), connecting).1.map(|(kind, _)| kind)
            }
        }
    }

    async fn resumes(&self) -> bool {
        [self.open().await, self.open().await] == [Some(HandshakeKind::Full), Some(HandshakeKind::Resumed)]
    }
}

static OURS: std::sync::LazyLock<Cert> = std::sync::LazyLock::new(|| leaf("ours").self_signed());

fn our_client(trusted: &str) -> Client {
    Client::builder().tls(ClientTls::new().no_system_roots().trust(Roots::from_pem(trusted).unwrap())).build().unwrap()
}

fn our_server(trusted: &str) -> Server {
    let tls = ServerTls::new(identity(&[&OURS])).require_client_certificate(Roots::from_pem(trusted).unwrap());
    Server::builder().tls(tls).build().unwrap()
}

/// Whether the peer still gets in after the certificate called `expiring` has expired.
async fn outlives(role: Role, version: &'static SupportedProtocolVersion, expiring: &str) -> bool {
    // Certificates follow the real clock, so a machine that is too slow for one lifetime gets a longer one.
    for lifetime in (1..).map(|power| 1 << power) {
        let not_after = now() + lifetime;
        let dated =
            |profile: Profile| if profile.name == expiring { Profile { not_after, ..profile } } else { profile };
        let root = dated(authority("root")).self_signed();
        let middle = dated(authority("middle")).under(&root);
        let (peer, device) = (dated(leaf("peer")).under(&middle), dated(leaf("device")).self_signed());
        let chain = if expiring == "device" { &[&device][..] } else { &[&peer, &middle] };
        let pair = Pair::new(role, version, &bundle(&[&root, &device]), chain);
        if !pair.resumes().await {
            assert!(now() > not_after, "{role:?} in {version:?} does not resume");
            continue;
        }
        while now() <= not_after {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        return pair.open().await.is_some();
    }
    unreachable!()
}

#[tokio::test]
async fn a_session_ends_with_the_first_certificate_of_its_chain_to_expire() {
    let mut cases = Vec::new();
    for role in ROLES {
        for &version in ALL_VERSIONS {
            cases.extend(["peer", "middle", "root", "device"].map(|expiring| async move {
                outlives(role, version, expiring).await.then_some((role, version, expiring))
            }));
        }
    }
    assert_eq!(Vec::from_iter(join_all(cases).await.into_iter().flatten()), []);
}

#[tokio::test]
async fn no_session_carries_over_to_new_roots_or_lists() {
    let root = authority("root").self_signed();
    let peer = leaf("peer").under(&root);
    for role in ROLES {
        for version in ALL_VERSIONS {
            for changed in [root.pem.clone() + &root.revokes(&[&peer]), authority("other").self_signed().pem] {
                let mut pair = Pair::new(role, version, &root.pem, &[&peer]);
                assert!(pair.resumes().await);
                pair.trust(&changed);
                assert_eq!(pair.open().await, None, "{role:?} in {version:?}");
            }
        }
    }
}
