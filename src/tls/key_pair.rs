//! Matches a private key with its certificate.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::{PrivateKeyDer, alg_id};
use rustls::sign::{CertifiedKey, SigningKey};

use super::der::{BIT_STRING, INTEGER, OCTET_STRING, Reader, SEQUENCE, context, element};
use super::pem::Pem;
use super::x509::Certificate;
use crate::error::ConfigError;

/// The chain, with the key's own certificate first. Whether that certificate is good enough is for the peer to say.
pub(super) fn assemble(chain_pem: &Pem, key_pem: &Pem) -> Result<CertifiedKey, ConfigError> {
    let provider = super::provider();
    let mut chain: Vec<_> = chain_pem.certificates()?.into_iter().map(|entry| entry.certificate).collect();
    let parsed = chain.iter().enumerate().map(|(index, der)| Certificate::parse(der).ok_or(index));
    let parsed = parsed.collect::<Result<Vec<_>, _>>().map_err(|index| chain_pem.damaged_certificate(index))?;
    let key_der = key_pem.private_key()?;
    let loaded = provider.key_provider.load_private_key(key_der.clone_key());

    // Bundles come in either order, and some keep last year's certificate for the same key.
    let matches = parsed.iter().enumerate().filter_map(|(index, certificate)| match &loaded {
        Ok(key) => belongs_to(&**key, certificate).then(|| (index, key.clone())),
        Err(_) => Some((index, load_with_point_of(certificate, &key_der, &provider)?)),
    });
    let is_out_of_date = |(index, _): &(usize, Arc<dyn SigningKey>)| !parsed[*index].is_in_date();
    let found = if loaded.as_ref().is_ok_and(|key| key.public_key().is_none()) {
        // A provider that hides the public key leaves only the file's order to go by.
        matches.min_by_key(|(index, _)| *index)
    } else {
        matches.min_by_key(is_out_of_date)
    };
    if let Some((index, key)) = found {
        chain[..=index].rotate_right(1);
        return Ok(CertifiedKey::new(chain, key));
    }

    let mismatch = key_pem.error(format_args!("the private key matches no certificate in {}", chain_pem.name()));
    let Err(error) = loaded else { return Err(mismatch) };
    let mut leaves = parsed.iter().filter(|issuer| !parsed.iter().any(|other| issuer.is_issuer_of(other)));
    let problem = match leaves.find_map(|leaf| leaf.key_problem(&provider)) {
        Some(problem) => key_pem.error(format_args!("the private key cannot be used: its certificate has {problem}")),
        None if ec_scalar(&key_der).is_some() => mismatch,
        None => key_pem.error("the private key is damaged, too short or of an unsupported kind"),
    };
    Err(problem.caused_by(error))
}

fn belongs_to(key: &dyn SigningKey, certificate: &Certificate<'_>) -> bool {
    key.public_key().is_none_or(|info| Reader(&info).take(SEQUENCE) == Some(certificate.key_info))
}

/// ring insists on an EC key's optional public point. It checks the point against the secret, so the point of
/// another key's certificate does not load.
fn load_with_point_of(
    certificate: &Certificate<'_>,
    key: &PrivateKeyDer<'_>,
    provider: &CryptoProvider,
) -> Option<Arc<dyn SigningKey>> {
    if ![alg_id::ECDSA_P256, alg_id::ECDSA_P384].iter().any(|curve| **curve == *certificate.key_algorithm) {
        return None;
    }
    // Some writers treat the secret as a number, and so drop or add leading zeros.
    let scalar = ec_scalar(key)?;
    let scalar = &scalar[scalar.iter().position(|&byte| byte != 0)?..];
    let padding = vec![0; (certificate.key.len() / 2).checked_sub(scalar.len())?];

    let point = element(context(1), &[&element(BIT_STRING, &[&[0], certificate.key])]);
    let sec1 = element(SEQUENCE, &[&[INTEGER, 1, 1], &element(OCTET_STRING, &[&padding, scalar]), &point]);
    let algorithm = element(SEQUENCE, &[certificate.key_algorithm]);
    let pkcs8 = element(SEQUENCE, &[&[INTEGER, 1, 0], &algorithm, &element(OCTET_STRING, &[&sec1])]);
    provider.key_provider.load_private_key(PrivateKeyDer::Pkcs8(pkcs8.into())).ok()
}

/// The secret of an `ECPrivateKey` (RFC 5915), bare or inside PKCS#8 (RFC 5208).
fn ec_scalar<'a>(key: &'a PrivateKeyDer<'_>) -> Option<&'a [u8]> {
    let mut fields = Reader(key.secret_der()).enter(SEQUENCE)?;
    if let PrivateKeyDer::Pkcs8(_) = key {
        let (_version, _algorithm) = (fields.take(INTEGER)?, fields.take(SEQUENCE)?);
        fields = fields.enter(OCTET_STRING)?.enter(SEQUENCE)?;
    }
    let _version = fields.take(INTEGER)?;
    fields.take(OCTET_STRING)
}
