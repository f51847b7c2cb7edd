//! The fields of certificates and revocation lists that rustls does not show, in any version of X.509.

use std::time::Duration;

use rustls::CertificateError;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{UnixTime, alg_id};

use super::der::{BIT_STRING, BOOLEAN, GENERALIZED_TIME, INTEGER, OCTET_STRING, OID, Reader, SEQUENCE, UTC_TIME};
use super::der::{context, primitive_context};

/// 1.3.6.1.5.5.7.3.1
pub(super) const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
/// 1.3.6.1.5.5.7.3.2
pub(super) const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];
/// 2.5.29.37.0
pub(super) const ANY_PURPOSE: &[u8] = &[0x55, 29, 37, 0];

// The extensions under 2.5.29.
const KEY_USAGE: u8 = 15;
const BASIC_CONSTRAINTS: u8 = 19;
const LIST_NUMBER: u8 = 20;
const ISSUING_DISTRIBUTION_POINT: u8 = 28;
const AUTHORITY_KEY_ID: u8 = 35;
const EXTENDED_KEY_USAGE: u8 = 37;

// The bits of `keyUsage`.
pub(super) const DIGITAL_SIGNATURE: u8 = 0x80;
pub(super) const KEY_ENCIPHERMENT: u8 = 0x20;
pub(super) const KEY_AGREEMENT: u8 = 0x08;
pub(super) const KEY_CERT_SIGN: u8 = 0x04;

const MIN_RSA_BITS: usize = 2048;
const MAX_RSA_BITS: usize = 8192;

/// A certificate whose signature has not been checked.
#[derive(Clone, Copy)]
pub(super) struct Certificate<'a> {
    pub(super) signed: Signed<'a>,
    pub(super) serial_number: &'a [u8],
    pub(super) issuer: &'a [u8],
    pub(super) subject: &'a [u8],
    /// The contents of `SubjectPublicKeyInfo`, whose two parts are the next two fields.
    pub(super) key_info: &'a [u8],
    pub(super) key_algorithm: &'a [u8],
    pub(super) key: &'a [u8],
    pub(super) not_after: UnixTime,
    not_before: UnixTime,
    is_version_1: bool,
    extensions: Extensions<'a>,
}

impl<'a> Certificate<'a> {
    /// Follows RFC 5280, section 4.1.
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let (signed, mut fields) = Signed::parse(der)?;
        let is_version_1 = fields.take(context(0)).is_none();
        let serial_number = fields.take(INTEGER)?;
        let _signature_algorithm = fields.take(SEQUENCE)?;
        let issuer = fields.take(SEQUENCE)?;
        let mut validity = fields.enter(SEQUENCE)?;
        let (not_before, not_after) = (time(&mut validity)?, time(&mut validity)?);
        let subject = fields.take(SEQUENCE)?;
        let key_info = fields.take(SEQUENCE)?;
        let mut key_fields = Reader(key_info);
        let (key_algorithm, key) = (key_fields.take(SEQUENCE)?, key_fields.take(BIT_STRING)?.get(1..)?);
        let _unique_ids = (fields.take(primitive_context(1)), fields.take(primitive_context(2)));
        let extensions = Extensions::parse(fields, context(3))?;
        Some(Self {
            signed,
            serial_number,
            issuer,
            subject,
            key_info,
            key_algorithm,
            key,
            not_after,
            not_before,
            is_version_1,
            extensions,
        })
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

    /// Whether it has `CA:TRUE`, or is a root from before that mark existed.
    pub(super) fn is_authority(&self) -> bool {
        if self.is_version_1 {
            return self.is_self_issued();
        }
        matches!(self.basic_constraints().take(BOOLEAN), Some([1..=0xff]))
    }

    /// Whether it is an authority that also lists `keyCertSign`, as RFC 5280 asks. `openssl req -x509` gives a peer's
    /// own certificate only `CA:TRUE`.
    pub(super) fn is_meant_as_authority(&self) -> bool {
        self.is_authority() && self.extensions.get(KEY_USAGE).is_some() && self.allows_key_usage(KEY_CERT_SIGN)
    }

    /// How many authorities may stand between this one and a peer.
    pub(super) fn path_length(&self) -> usize {
        let mut fields = self.basic_constraints();
        let _is_authority = fields.take(BOOLEAN);
        match fields.take(INTEGER) {
            Some(&[length @ ..0x80]) => length.into(),
            Some([0x80..=0xff, ..]) => 0,
            _ => usize::MAX,
        }
    }

    fn basic_constraints(&self) -> Reader<'a> {
        self.extensions.get(BASIC_CONSTRAINTS).and_then(|mut value| value.enter(SEQUENCE)).unwrap_or(Reader(&[]))
    }

    /// Whether its `extendedKeyUsage` is absent or lists `purpose`.
    pub(super) fn allows(&self, purpose: &[u8]) -> bool {
        let purposes = self.extensions.get(EXTENDED_KEY_USAGE);
        purposes.is_none_or(|mut value| value.enter(SEQUENCE).is_some_and(|purposes| purposes.lists_any(&[purpose])))
    }

    /// Whether its key may be put to at least one of `usages`.
    pub(super) fn allows_key_usage(&self, usages: u8) -> bool {
        let listed = self.extensions.get(KEY_USAGE);
        listed.is_none_or(|mut value| matches!(value.take(BIT_STRING), Some([_, bits, ..]) if bits & usages != 0))
    }

    pub(super) fn issuer_key_id(&self) -> Option<&'a [u8]> {
        self.extensions.issuer_key_id()
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.subject == self.issuer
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

/// What a revocation list says of itself. webpki reads its entries.
pub(super) struct ListHeader<'a> {
    pub(super) signed: Signed<'a>,
    pub(super) issued: UnixTime,
    extensions: Extensions<'a>,
}

impl<'a> ListHeader<'a> {
    /// Follows RFC 5280, section 5.1.
    pub(super) fn parse(der: &'a [u8]) -> Option<Self> {
        let (signed, mut fields) = Signed::parse(der)?;
        let _version = fields.take(INTEGER);
        let (_signature_algorithm, _issuer) = (fields.take(SEQUENCE)?, fields.take(SEQUENCE)?);
        let issued = time(&mut fields)?;
        let (_next_update, _entries) = (time(&mut fields), fields.take(SEQUENCE));
        Some(Self { signed, issued, extensions: Extensions::parse(fields, context(0))? })
    }

    /// Its `crlNumber` in big-endian bytes, which are empty if it has none.
    pub(super) fn number(&self) -> &'a [u8] {
        self.extensions.get(LIST_NUMBER).and_then(|mut value| value.take(INTEGER)).unwrap_or_default()
    }

    /// Which of its authority's certificates it covers, if the authority divides them among lists.
    pub(super) fn scope(&self) -> Option<&'a [u8]> {
        self.extensions.get(ISSUING_DISTRIBUTION_POINT).map(|value| value.0)
    }

    pub(super) fn issuer_key_id(&self) -> Option<&'a [u8]> {
        self.extensions.issuer_key_id()
    }
}

/// The signature of a certificate or a revocation list, and the bytes that it covers.
#[derive(Clone, Copy)]
pub(super) struct Signed<'a> {
    message: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Signed<'a> {
    /// Also gives the fields that are signed.
    fn parse(der: &'a [u8]) -> Option<(Self, Reader<'a>)> {
        let mut parts = Reader(der).enter(SEQUENCE)?;
        let (message, algorithm) = (parts.take_whole(SEQUENCE)?, parts.take(SEQUENCE)?);
        let signature = parts.take(BIT_STRING)?.get(1..)?;
        Some((Self { message, algorithm, signature }, Reader(message).enter(SEQUENCE)?))
    }

    /// False also if `provider` lacks the algorithm.
    pub(super) fn is_by(&self, signer: &Certificate<'_>, provider: &CryptoProvider) -> bool {
        provider.signature_verification_algorithms.all.iter().any(|algorithm| {
            *algorithm.signature_alg_id() == *self.algorithm
                && *algorithm.public_key_alg_id() == *signer.key_algorithm
                && algorithm.verify_signature(signer.key, self.message, self.signature).is_ok()
        })
    }
}

/// The extensions of a certificate or a revocation list. `parse` checks all of them, so that a damaged one cannot hide
/// those after it.
#[derive(Clone, Copy)]
struct Extensions<'a>(Reader<'a>);

impl<'a> Extensions<'a> {
    /// Takes the last of the signed fields, which may be left out.
    fn parse(mut fields: Reader<'a>, tag: u8) -> Option<Self> {
        let list = if fields.0.is_empty() { fields } else { fields.enter(tag)?.enter(SEQUENCE)? };
        let mut rest = Self(list);
        while !rest.0.0.is_empty() {
            rest.take()?;
        }
        Some(Self(list))
    }

    /// The next one's identifier and value.
    fn take(&mut self) -> Option<(&'a [u8], Reader<'a>)> {
        let mut extension = self.0.enter(SEQUENCE)?;
        let (id, _is_critical) = (extension.take(OID)?, extension.take(BOOLEAN));
        Some((id, extension.enter(OCTET_STRING)?))
    }

    fn get(mut self, number: u8) -> Option<Reader<'a>> {
        std::iter::from_fn(|| self.take()).find(|(id, _)| *id == [0x55, 29, number]).map(|(_, value)| value)
    }

    fn issuer_key_id(self) -> Option<&'a [u8]> {
        self.get(AUTHORITY_KEY_ID)?.enter(SEQUENCE)?.take(primitive_context(0))
    }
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
