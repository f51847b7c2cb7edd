//! Certificates and revocation lists written field by field, including ones that no tool would issue.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};
use halyard_ws::{Client, Server};
use rcgen::{KeyPair, PublicKeyData, SigningKey};

use crate::certs::TestCa;

pub(crate) const HOST: &str = "www.site.test";
pub(crate) const DAY: i64 = 86_400;

// Bits of `keyUsage`.
pub(crate) const SIGNS: u8 = 0x80;
pub(crate) const SIGNS_CERTIFICATES: u8 = 0x04;
pub(crate) const SIGNS_LISTS: u8 = 0x02;

pub(crate) const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
pub(crate) const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];

/// The role of the peer whose certificate is judged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Server,
    Client,
}

pub(crate) const ROLES: [Role; 2] = [Role::Server, Role::Client];

/// What a certificate says. `None` leaves an extension out.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) serial: u32,
    /// Seconds since 1970.
    pub(crate) not_before: i64,
    pub(crate) not_after: i64,
    pub(crate) is_version_1: bool,
    pub(crate) is_ca: Option<bool>,
    pub(crate) path_length: Option<u8>,
    pub(crate) key_usage: Option<u8>,
    pub(crate) purpose: Option<&'static [u8]>,
    pub(crate) host: Option<&'static str>,
    pub(crate) permitted_domain: Option<&'static str>,
    pub(crate) has_key_ids: bool,
    /// Made by [`extension`].
    pub(crate) extra: Option<Vec<u8>>,
}

pub(crate) fn leaf(name: &str) -> Profile {
    static SERIAL: AtomicU32 = AtomicU32::new(1);
    Profile {
        name: name.into(),
        serial: SERIAL.fetch_add(1, Ordering::Relaxed),
        not_before: now() - 30 * DAY,
        not_after: now() + 30 * DAY,
        is_version_1: false,
        is_ca: Some(false),
        path_length: None,
        key_usage: None,
        purpose: None,
        host: Some(HOST),
        permitted_domain: None,
        has_key_ids: true,
        extra: None,
    }
}

pub(crate) fn authority(name: &str) -> Profile {
    Profile { is_ca: Some(true), host: None, ..leaf(name) }
}

impl Profile {
    pub(crate) fn self_signed(self) -> Cert {
        self.sign(new_key(), None)
    }

    pub(crate) fn under(self, issuer: &Cert) -> Cert {
        self.sign(new_key(), Some(issuer))
    }

    pub(crate) fn sign(self, key: Arc<KeyPair>, issuer: Option<&Cert>) -> Cert {
        let (issuer, signer) = issuer.map_or((&self, &key), |issuer| (&issuer.profile, &issuer.key));
        let flag = |is_set| if is_set { element(1, &[0xff]) } else { Vec::new() };
        let length = self.path_length.map(|length| element(2, &[length])).unwrap_or_default();
        let extensions = [
            self.is_ca.map(|is_ca| standard(19, true, &sequence(&[flag(is_ca), length]))),
            self.key_usage.map(|bits| standard(15, true, &element(3, &[bits.trailing_zeros() as u8, bits]))),
            self.purpose.map(|purpose| standard(37, false, &sequence(&[element(6, purpose)]))),
            self.host.map(|host| standard(17, false, &sequence(&[element(0x82, host.as_bytes())]))),
            self.permitted_domain.map(|domain| {
                standard(30, true, &sequence(&[element(0xa0, &sequence(&[element(0x82, domain.as_bytes())]))]))
            }),
            self.has_key_ids.then(|| standard(14, false, &element(4, key_id(&key)))),
            self.has_key_ids.then(|| authority_key_id(signer)),
            self.extra.clone(),
        ];
        let extensions = Vec::from_iter(extensions.into_iter().flatten());
        let in_version_3 = |field| if self.is_version_1 { Vec::new() } else { field };
        let fields = [
            in_version_3(element(0xa0, &element(2, &[2]))),
            integer(self.serial),
            signature_algorithm(),
            name(&issuer.name),
            sequence(&[time(self.not_before), time(self.not_after)]),
            name(&self.name),
            key.subject_public_key_info(),
            in_version_3(if extensions.is_empty() { Vec::new() } else { element(0xa3, &sequence(&extensions)) }),
        ];
        Cert { pem: signed("CERTIFICATE", &fields, signer), profile: self, key }
    }
}

#[derive(Clone)]
pub(crate) struct Cert {
    pub(crate) profile: Profile,
    pub(crate) key: Arc<KeyPair>,
    pub(crate) pem: String,
}

impl Cert {
    /// As a `TRUSTED CERTIFICATE` that is trusted, or else rejected, for both roles.
    pub(crate) fn with_trust_settings(&self, is_trusted: bool) -> String {
        let text = String::from_iter(self.pem.lines().filter(|line| !line.starts_with('-')));
        let purposes = [element(6, SERVER_AUTH), element(6, CLIENT_AUTH)].concat();
        let settings = sequence(&[element(if is_trusted { 0x30 } else { 0xa0 }, &purposes)]);
        pem("TRUSTED CERTIFICATE", &[STANDARD.decode(text).unwrap(), settings].concat())
    }

    /// A current revocation list.
    pub(crate) fn revokes(&self, revoked: &[&Cert]) -> String {
        self.list(revoked, now() - DAY, 1)
    }

    /// A revocation list whose next update is due a week after it was `issued`.
    pub(crate) fn list(&self, revoked: &[&Cert], issued: i64, number: u32) -> String {
        let entries = Vec::from_iter(revoked.iter().map(|it| sequence(&[integer(it.profile.serial), time(issued)])));
        let key_id = if self.profile.has_key_ids { authority_key_id(&self.key) } else { Vec::new() };
        let fields = [
            element(2, &[1]),
            signature_algorithm(),
            name(&self.profile.name),
            time(issued),
            time(issued + 7 * DAY),
            if entries.is_empty() { Vec::new() } else { sequence(&entries) },
            element(0xa0, &sequence(&[key_id, standard(20, false, &integer(number))])),
        ];
        signed("X509 CRL", &fields, &self.key)
    }
}

pub(crate) fn bundle(certificates: &[&Cert]) -> String {
    certificates.iter().map(|certificate| &*certificate.pem).collect()
}

pub(crate) fn identity(chain: &[&Cert]) -> Identity {
    Identity::from_pem(bundle(chain), chain[0].key.serialize_pem()).unwrap()
}

/// Whether a side whose roots are `trusted` lets in a peer that presents `chain`, or else that side's error.
pub(crate) async fn judge(role: Role, trusted: &str, chain: &[&Cert]) -> Result<(), String> {
    static CA: std::sync::LazyLock<(ClientTls, ServerTls)> = std::sync::LazyLock::new(|| {
        let ca = TestCa::new();
        (ca.client_tls(), ServerTls::new(ca.issue(&[HOST]).identity()))
    });
    crate::corpus::keep_chain(trusted, &bundle(chain));
    let (roots, (client, server)) = (Roots::from_pem(trusted).unwrap(), CA.clone());
    let (client, server) = match role {
        Role::Server => (ClientTls::new().no_system_roots().trust(roots), ServerTls::new(identity(chain))),
        Role::Client => (client.identity(identity(chain)), server.require_client_certificate(roots)),
    };
    let (client, server) = (Client::builder().tls(client).build().unwrap(), Server::builder().tls(server).build());
    let (server, (near, far)) = (server.unwrap(), tokio::io::duplex(1 << 17));
    let (near, far) = tokio::join!(client.connect_over(near, format!("wss://{HOST}")), server.accept(far));
    assert_eq!(near.is_ok(), far.is_ok(), "the two sides disagree");
    if role == Role::Server { near.map(drop) } else { far.map(drop) }.map_err(|error| error.to_string())
}

pub(crate) fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64
}

pub(crate) fn extension(id: &[u8], is_critical: bool, value: &[u8]) -> Vec<u8> {
    sequence(&[element(6, id), if is_critical { element(1, &[0xff]) } else { Vec::new() }, element(4, value)])
}

/// An extension under 2.5.29.
fn standard(number: u8, is_critical: bool, value: &[u8]) -> Vec<u8> {
    extension(&[0x55, 29, number], is_critical, value)
}

fn new_key() -> Arc<KeyPair> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap().into()
}

fn key_id(key: &KeyPair) -> &[u8] {
    &key.public_key_raw()[1..21]
}

fn authority_key_id(key: &KeyPair) -> Vec<u8> {
    standard(35, false, &sequence(&[element(0x80, key_id(key))]))
}

/// ECDSA with SHA-256.
fn signature_algorithm() -> Vec<u8> {
    sequence(&[element(6, &[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2])])
}

fn signed(label: &str, fields: &[Vec<u8>], key: &KeyPair) -> String {
    let contents = sequence(fields);
    let signature = element(3, &[vec![0], key.sign(&contents).unwrap()].concat());
    pem(label, &sequence(&[contents, signature_algorithm(), signature]))
}

fn pem(label: &str, der: &[u8]) -> String {
    let text = STANDARD.encode(der);
    let lines = Vec::from_iter(text.as_bytes().chunks(64).map(|line| str::from_utf8(line).unwrap()));
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

fn name(common_name: &str) -> Vec<u8> {
    sequence(&[element(0x31, &sequence(&[element(6, &[0x55, 4, 3]), element(0x0c, common_name.as_bytes())]))])
}

fn time(seconds: i64) -> Vec<u8> {
    let time = rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds as u64);
    let parts = [(time.year() % 100) as u8, time.month().into(), time.day(), time.hour(), time.minute(), time.second()];
    element(0x17, (parts.map(|part| format!("{part:02}")).concat() + "Z").as_bytes())
}

/// A leading 1 keeps any number positive and in its shortest form.
fn integer(number: u32) -> Vec<u8> {
    element(2, &[&[1][..], &number.to_be_bytes()].concat())
}

fn sequence(parts: &[Vec<u8>]) -> Vec<u8> {
    element(0x30, &parts.concat())
}

fn element(tag: u8, contents: &[u8]) -> Vec<u8> {
    let head = match u16::try_from(contents.len()).unwrap().to_be_bytes() {
        [0, low @ ..0x80] => vec![tag, low],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&head, contents].concat()
}
