//! Reads PEM as editors, shells and certificate authorities leave it.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use super::der::{Reader, SEQUENCE, context};
use super::x509::{ANY_PURPOSE, CLIENT_AUTH, Certificate, SERVER_AUTH};
use crate::error::ConfigError;

const MAX_FILE_SIZE: u64 = 16 << 20;
const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";

/// The blocks of one file, and what to call it in errors.
pub(super) struct Pem {
    setting: &'static str,
    name: String,
    blocks: Vec<Block>,
}

/// A certificate, and which peers it may vouch for if it is a root.
pub(super) struct Entry {
    pub(super) certificate: CertificateDer<'static>,
    pub(super) for_servers: bool,
    pub(super) for_clients: bool,
}

struct Block {
    label: String,
    body: String,
}

impl Pem {
    pub(super) fn read(setting: &'static str, path: &Path) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        if name.contains(BEGIN) {
            // Naming this "file" would put a private key in the error.
            return Err(ConfigError::new(setting, "takes a path but was given PEM text; use `from_pem`"));
        }
        let mut bytes = Vec::new();
        if let Err(error) = File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)) {
            return Err(ConfigError::new(setting, format!("{name}: cannot be read: {error}")).caused_by(error));
        }
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(ConfigError::new(setting, format!("{name}: is larger than {} MiB", MAX_FILE_SIZE >> 20)));
        }
        Self::parse(setting, name, &bytes)
    }

    pub(super) fn parse(setting: &'static str, name: impl Into<String>, bytes: &[u8]) -> Result<Self, ConfigError> {
        let mut pem = Self { setting, name: name.into(), blocks: Vec::new() };
        let text = ascii_text(bytes);
        let mut sections = text.split(BEGIN);
        pem.check_between_blocks(sections.next().unwrap_or_default())?;
        for section in sections {
            let Some((label, rest)) = section.split_once(DASHES).filter(|(label, _)| is_label(label)) else {
                return Err(pem.error("has a damaged BEGIN line"));
            };
            let Some((body, after)) = rest.split_once(&format!("-----END {label}-----")) else {
                return Err(pem.error(format_args!("has a {label} block with no END line; is the file cut short?")));
            };
            pem.check_between_blocks(after)?;
            pem.blocks.push(Block { label: label.to_owned(), body: body.to_owned() });
        }
        if pem.blocks.is_empty() {
            return Err(pem.error(match bytes {
                [0x30, 0x81..=0x84, ..] | [0x30, _, 0x02, 0x01, ..] => {
                    "is binary DER or PKCS#12, not PEM; convert it with `openssl x509 -inform der`, \
                     `openssl pkey -inform der` or `openssl pkcs12 -nodes`"
                }
                _ if text.trim().is_empty() => "is empty",
                _ => "is not PEM: it has no \"-----BEGIN\" line",
            }));
        }
        Ok(pem)
    }

    /// Any text may stand between blocks, except the remains of a damaged block, which would otherwise be skipped
    /// silently.
    fn check_between_blocks(&self, text: &str) -> Result<(), ConfigError> {
        let has_marker =
            ["-----END ", "BEGIN CERTIFICATE", "END CERTIFICATE"].iter().any(|marker| text.contains(marker));
        // A comment may speak of the markers, but has no line of base64.
        let has_body =
            text.split(|c: char| !c.is_ascii_alphanumeric() && c != '+' && c != '/').any(|run| run.len() >= 60);
        let is_cut = text.rfind("-----B").is_some_and(|start| BEGIN.starts_with(text[start..].trim_end()));
        if is_cut || (has_marker && has_body) {
            return Err(self.error("has a block with a missing or damaged BEGIN line"));
        }
        Ok(())
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    /// At least one certificate, in the file's order. A block that might hold another is an error.
    pub(super) fn certificates(&self) -> Result<Vec<Entry>, ConfigError> {
        let mut certificates = Vec::new();
        for block in &self.blocks {
            match &*block.label {
                "CERTIFICATE" | "X509 CERTIFICATE" | "X.509 CERTIFICATE" => {
                    certificates.push(Entry {
                        certificate: self.decode(block)?.into(),
                        for_servers: true,
                        for_clients: true,
                    });
                }
                "TRUSTED CERTIFICATE" => certificates.push(self.trusted_certificate(block, certificates.len())?),
                label @ ("PKCS7" | "CMS" | "PKCS #7 SIGNED DATA") => {
                    let remedy = "unpack it with `openssl pkcs7 -print_certs`";
                    return Err(self.error(format_args!("has a {label} block; {remedy}")));
                }
                label if ["KEY", "PARAMETERS", "REQUEST", "CRL"].iter().any(|kind| label.ends_with(kind)) => {}
                label if self.may_hold_certificate(block) => {
                    return Err(self.error(format_args!("has a {label} block, which is not understood; remove it")));
                }
                _ => {}
            }
        }
        if certificates.is_empty() { Err(self.lacks("CERTIFICATE block")) } else { Ok(certificates) }
    }

    fn may_hold_certificate(&self, block: &Block) -> bool {
        ["CERT", "PKCS"].iter().any(|word| block.label.contains(word))
            || self.decode(block).is_ok_and(|der| Certificate::parse(&der).is_some())
    }

    /// OpenSSL's own format: a certificate, followed by what it is trusted and distrusted for.
    fn trusted_certificate(&self, block: &Block, index: usize) -> Result<Entry, ConfigError> {
        let der = self.decode(block)?;
        let mut rest = Reader(&der);
        let certificate = rest.take_whole(SEQUENCE).ok_or_else(|| self.damaged_certificate(index))?.to_vec().into();
        let settings = if rest.0.is_empty() { Some(rest) } else { rest.enter(SEQUENCE) };
        let mut settings = settings.ok_or_else(|| self.damaged_certificate(index))?;
        let (trusted, rejected) = (settings.enter(SEQUENCE), settings.enter(context(0)));
        let allows = |purpose| {
            let is_listed = |purposes: Reader<'_>| purposes.lists_any(&[purpose, ANY_PURPOSE]);
            trusted.is_none_or(is_listed) && !rejected.is_some_and(is_listed)
        };
        Ok(Entry { certificate, for_servers: allows(SERVER_AUTH), for_clients: allows(CLIENT_AUTH) })
    }

    pub(super) fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>, ConfigError> {
        let lists = self.blocks.iter().filter(|block| block.label.ends_with("CRL"));
        lists.map(|block| self.decode(block).map(Into::into)).collect()
    }

    pub(super) fn private_key(&self) -> Result<PrivateKeyDer<'static>, ConfigError> {
        let mut keys = self.blocks.iter().filter(|block| block.label.ends_with("PRIVATE KEY"));
        let key = keys.next().ok_or_else(|| self.lacks("private key"))?;
        if keys.next().is_some() {
            return Err(self.error("holds more than one private key"));
        }
        if key.label == "ENCRYPTED PRIVATE KEY" || key.body.contains("4,ENCRYPTED") {
            return Err(self.error("the private key is encrypted; decrypt it with `openssl pkey`"));
        }
        match &*key.label {
            "PRIVATE KEY" => Ok(PrivateKeyDer::Pkcs8(self.decode(key)?.into())),
            "RSA PRIVATE KEY" => Ok(PrivateKeyDer::Pkcs1(self.decode(key)?.into())),
            "EC PRIVATE KEY" => Ok(PrivateKeyDer::Sec1(self.decode(key)?.into())),
            other => Err(self.error(format_args!("{other} is not supported; use PKCS#8, PKCS#1 or SEC1"))),
        }
    }

    pub(super) fn error(&self, problem: impl Display) -> ConfigError {
        ConfigError::new(self.setting, format!("{}: {problem}", self.name))
    }

    pub(super) fn damaged_certificate(&self, index: usize) -> ConfigError {
        self.error(format_args!("certificate {} is damaged", index + 1))
    }

    fn lacks(&self, wanted: &str) -> ConfigError {
        let mut labels: Vec<&str> = self.blocks.iter().map(|block| &*block.label).collect();
        labels.sort_unstable();
        labels.dedup();
        self.error(format_args!("holds no {wanted}, only {}", labels.join(", ")))
    }

    fn decode(&self, block: &Block) -> Result<Vec<u8>, ConfigError> {
        // Line ends stay escaped when PEM passes through JSON or an environment variable.
        let digits: String = block.body.replace("\\n", "").replace("\\r", "").split_whitespace().collect();
        // The decoder's error is left out because it quotes a byte of what may be a key.
        STANDARD.decode(digits).map_err(|_| self.error(format_args!("a {} block is not valid base64", block.label)))
    }
}

/// PEM is ASCII, so dropping NULs and all other bytes reads it out of UTF-8, UTF-16, UTF-32 and any code page, with
/// or without byte-order marks, even where files in different encodings were joined.
fn ascii_text(bytes: &[u8]) -> String {
    bytes.iter().filter(|byte| matches!(byte, 1..=0x7f)).map(|&byte| char::from(byte)).collect()
}

/// Labels are quoted in errors, so a run of key material must not pass for one.
fn is_label(label: &str) -> bool {
    label.len() <= 40 && label.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b' ' | b'#' | b'.'))
}
