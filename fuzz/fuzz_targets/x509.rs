//! Any bytes can be read as DER, as a certificate and as a revocation list, and what is read agrees with webpki.
#![no_main]
#![allow(dead_code, reason = "the library uses the rest of these files")]

#[path = "../../src/tls/der.rs"]
mod der;
#[path = "../../src/tls/x509.rs"]
mod x509;

use std::sync::LazyLock;

use der::{Reader, element};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use webpki::{EndEntityCert, Error, KeyUsage};
use x509::{Certificate, KEY_CERT_SIGN, ListHeader, SERVER_AUTH};

#[allow(deprecated, reason = "rustls deprecates ring for lacking post-quantum key exchange")]
static PROVIDER: LazyLock<CryptoProvider> = LazyLock::new(rustls::crypto::ring::default_provider);

fn compare_with_webpki(ours: &Certificate<'_>, data: &[u8]) {
    let der = CertificateDer::from(data);
    let Ok(theirs) = EndEntityCert::try_from(&der) else { return };
    assert_eq!((ours.subject, ours.issuer, ours.serial_number), (theirs.subject(), theirs.issuer(), theirs.serial()));
    assert_eq!(element(der::SEQUENCE, &[ours.key_info]), *theirs.subject_public_key_info());

    // With no authority to find, webpki stops after the checks of the certificate itself.
    match theirs.verify_for_usage(&[], &[], &[], ours.not_after, KeyUsage::server_auth(), None, None).err() {
        Some(Error::UnknownIssuer) => {
            assert!(!ours.is_authority() && ours.allows(SERVER_AUTH) && ours.check_dates(ours.not_after).is_ok());
        }
        Some(Error::CaUsedAsEndEntity) => assert!(ours.is_authority()),
        Some(Error::RequiredEkuNotFoundContext(_)) => assert!(!ours.allows(SERVER_AUTH)),
        Some(Error::CertExpired { .. } | Error::CertNotValidYet { .. }) => panic!("the dates are read differently"),
        _ => {}
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&tag, contents)) = data.split_first() else { return };
    assert_eq!(Reader(&element(tag, &[contents])).take(tag), Some(contents));
    let mut reader = Reader(data);
    assert_eq!([reader.take_whole(tag).unwrap_or_default(), reader.0].concat(), data);

    if let Some(list) = ListHeader::parse(data) {
        std::hint::black_box((list.number(), list.scope(), list.issuer_key_id()));
    }
    if let Some(ours) = Certificate::parse(data) {
        std::hint::black_box((ours.path_length(), ours.allows_key_usage(KEY_CERT_SIGN), ours.issuer_key_id()));
        std::hint::black_box((ours.is_authority(), ours.allows(SERVER_AUTH), ours.key_problem(&PROVIDER)));
        compare_with_webpki(&ours, data);
    }
});
