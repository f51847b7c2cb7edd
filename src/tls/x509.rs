//! The few fields of a certificate that rustls does not show, in any version of X.509.

use std::time::Duration;

use rustls::CertificateError;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{UnixTime, alg_id};

use super::der::{BIT_STRING, GENERALIZED_TIME, INTEGER, OCTET_STRING, OID, Reader, SEQUENCE, UTC_TIME, context};

/// 1.3.6.1.5.5.7.3.1
pub(super) const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
/// 1.3.6.1.5.5.7.3.2
pub(super) const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];
/// 2.5.29.37.0
pub(super) const ANY_PURPOSE: &[u8] = &[0x55, 29, 37, 0];
/// 2.5.29.17
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 29, 17];
/// 2.5.29.37
const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 29, 37];
const BOOLEAN: u8 = 0x01;
const MIN_RSA_BITS: usize = 2048;
const MAX_RSA_BITS: usize = 8192;

/// Parsing says nothing about who signed it.
pub(super) struct Certificate<'a> {
    pub(super) issuer: &'a [u8],
    pub(super) subject: &'a [u8],
    /// The contents of `SubjectPublicKeyInfo`, which the next two fields divide.
    pub(super) key_info: &'a [u8],
    pub(super) key_algorithm: &'a [u8],
    pub(super) key: &'a [u8],
    pub(super) has_alt_names: bool,
    not_before: UnixTime,
    not_after: UnixTime,
    purposes: Option<Reader<'a>>,
}

impl<'a> Certificate<'a> {
    /// Follows RFC 5280, section 4.1.
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let mut fields = Reader(der).enter(SEQUENCE)?.enter(SEQUENCE)?;
        let _version = fields.take(context(0));
        let _serial_number = fields.take(INTEGER)?;
        let _signature_algorithm = fields.take(SEQUENCE)?;
        let issuer = fields.take(SEQUENCE)?;
        let mut validity = fields.enter(SEQUENCE)?;
        let (not_before, not_after) = (time(&mut validity)?, time(&mut validity)?);
        let subject = fields.take(SEQUENCE)?;
        let key_info = fields.take(SEQUENCE)?;
        let mut key_fields = Reader(key_info);
        let (key_algorithm, key) = (key_fields.take(SEQUENCE)?, key_fields.take(BIT_STRING)?.get(1..)?);

        let (mut has_alt_names, mut purposes) = (false, None);
        if let Some(mut tagged) = fields.enter(context(3)) {
            let mut extensions = tagged.enter(SEQUENCE)?;
            while let Some(mut extension) = extensions.enter(SEQUENCE) {
                let id = extension.take(OID)?;
                has_alt_names |= id == SUBJECT_ALT_NAME;
                if id == EXTENDED_KEY_USAGE {
                    let _critical = extension.take(BOOLEAN);
                    purposes = Some(extension.enter(OCTET_STRING)?.enter(SEQUENCE)?);
                }
            }
        }
        Some(Self { issuer, subject, key_info, key_algorithm, key, has_alt_names, not_before, not_after, purposes })
    }

    pub(super) fn check_dates(&self, time: UnixTime) -> Result<(), CertificateError> {
        if time > self.not_after {
            return Err(CertificateError::ExpiredContext { time, not_after: self.not_after });
        }
        if time < self.not_before {
            return Err(CertificateError::NotValidYetContext { time, not_before: self.not_before });
        }
        Ok(())
    }

    pub(super) fn is_in_date(&self) -> bool {
        self.check_dates(UnixTime::now()).is_ok()
    }

    pub(super) fn allows(&self, purpose: &[u8]) -> bool {
        self.purposes.is_none_or(|purposes| purposes.lists_any(&[purpose]))
    }

    /// Whether `other` names this one as its issuer, and is not simply self-signed.
    pub(super) fn is_issuer_of(&self, other: &Certificate<'_>) -> bool {
        self.subject == other.issuer && self.key_info != other.key_info
    }

    /// If `provider` cannot work with this key, what it is and what to do, worded to follow "has".
    pub(super) fn key_problem(&self, provider: &CryptoProvider) -> Option<String> {
        const REMEDY: &str = "make it again with a key of RSA-2048, P-256 or P-384";
        if let Some(bits) = self.rsa_bits().filter(|bits| !(MIN_RSA_BITS..=MAX_RSA_BITS).contains(bits)) {
            let size = if bits < MIN_RSA_BITS { "short to be safe" } else { "long" };
            return Some(format!("an RSA key of {bits} bits, which is too {size}; {REMEDY}"));
        }
        let algorithms = provider.signature_verification_algorithms.all;
        if algorithms.iter().any(|algorithm| *algorithm.public_key_alg_id() == *self.key_algorithm) {
            return None;
        }
        Some(if *alg_id::ECDSA_P521 == *self.key_algorithm {
            format!("a P-521 key, which needs the `aws-lc-rs` feature of halyard-ws; turn that on, or {REMEDY}")
        } else {
            format!("an unsupported kind of key, such as DSA, RSA-PSS, Ed448 or a rare curve; {REMEDY}")
        })
    }

    fn rsa_bits(&self) -> Option<usize> {
        if *alg_id::RSA_ENCRYPTION != *self.key_algorithm {
            return None;
        }
        let modulus = Reader(self.key).enter(SEQUENCE)?.take(INTEGER)?;
        Some(modulus.len() * 8 - modulus.first()?.leading_zeros() as usize)
    }
}

/// When a revocation list was issued (RFC 5280, section 5.1).
pub(super) fn revocation_list_date(der: &[u8]) -> Option<UnixTime> {
    let mut fields = Reader(der).enter(SEQUENCE)?.enter(SEQUENCE)?;
    let _version = fields.take(INTEGER);
    let (_signature_algorithm, _issuer) = (fields.take(SEQUENCE)?, fields.take(SEQUENCE)?);
    time(&mut fields)
}

/// A time before 1970 is read as the start of 1970.
fn time(validity: &mut Reader<'_>) -> Option<UnixTime> {
    let text = validity.take(UTC_TIME).or_else(|| validity.take(GENERALIZED_TIME))?;
    let digits = text.strip_suffix(b"Z").filter(|text| text.len() % 2 == 0 && text.iter().all(u8::is_ascii_digit))?;
    let pairs: Vec<i64> = digits.chunks(2).map(|pair| i64::from((pair[0] - b'0') * 10 + (pair[1] - b'0'))).collect();
    let (year, [month, day, hour, minute, second]) = pairs.split_last_chunk().map(|(year, rest)| (year, *rest))?;
    let year = match *year {
        [year @ ..50] => 2000 + year,
        [year] => 1900 + year,
        [century, year] => century * 100 + year,
        _ => return None,
    };
    const DAYS_BEFORE_MONTH: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let leap_days_through = |year: i64| year / 4 - year / 100 + year / 400;
    let leap_days = leap_days_through(if month > 2 { year } else { year - 1 }) - leap_days_through(1969);
    let days = (year - 1970) * 365 + leap_days + DAYS_BEFORE_MONTH.get(usize::try_from(month - 1).ok()?)? + day - 1;
    let seconds = ((days * 24 + hour) * 60 + minute) * 60 + second;
    Some(UnixTime::since_unix_epoch(Duration::from_secs(seconds.try_into().unwrap_or(0))))
}
