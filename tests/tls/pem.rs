//! PEM files as people have them.

use std::path::Path;

use halyard_ws::Error;
use halyard_ws::tls::{Identity, Roots};

use crate::certs::TestCa;
use crate::openssl::Openssl;

fn problem<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    match result {
        Err(Error::Config(error)) => error.to_string(),
        other => panic!("expected a configuration error, got {other:?}"),
    }
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_way_of_saving_pem_loads() {
    let issued = TestCa::new().localhost();
    let both = format!("{}{}", issued.key_pem, issued.cert_pem);
    let windows = format!("\u{feff}{}", both.replace('\n', "\r\n"));
    let saved: [(&str, Vec<u8>); 11] = [
        ("key and chain in one file", both.clone().into()),
        ("a byte-order mark and CRLF", windows.clone().into()),
        ("UTF-16 from PowerShell", utf16(&windows, u16::to_le_bytes)),
        ("big-endian UTF-16 with no mark", utf16(&both, u16::to_be_bytes)),
        ("UTF-16 appended to UTF-8", [issued.key_pem.as_bytes(), &utf16(&issued.cert_pem, u16::to_le_bytes)].concat()),
        ("CR alone", both.replace('\n', "\r").into()),
        ("indented in YAML", format!("pem: |\n  {}", both.replace('\n', " \n\t  ")).into()),
        ("pasted from a page", both.replace('\n', "\u{a0}\n\n").into()),
        ("escaped in JSON", both.replace('\n', "\\r\\n").into()),
        ("on one line", both.replace('\n', "").into()),
        ("among other text", [b"Bag Attributes\n  friendlyName: caf\xe9\n", both.as_bytes(), b"-- \nbye"].concat()),
    ];
    for (how, bytes) in saved {
        crate::corpus::keep_pem(&bytes);
        Identity::from_pem(&bytes, &bytes).unwrap_or_else(|error| panic!("{how}: {error}"));
        Roots::from_pem(&bytes).unwrap_or_else(|error| panic!("{how}: {error}"));
    }
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let issued = TestCa::new().localhost();
    let key = &issued.key_pem;
    let cases: [(Vec<u8>, &str); 11] = [
        (b" \n".into(), "is empty"),
        (b"<html>Not found</html>".into(), "is not PEM"),
        (issued.cert_pem.clone().into(), "holds no private key, only CERTIFICATE"),
        (key[..100].into(), "no END line"),
        (key.replacen("KEY-----", "KEY", 1).into(), "damaged BEGIN line"),
        (key.replacen('M', "!", 1).into(), "not valid base64"),
        (key.replacen('M', "A", 1).into(), "damaged, too short or of an unsupported kind"),
        (key.repeat(2).into(), "more than one private key"),
        (key.replace("PRIVATE", "OPENSSH PRIVATE").into(), "OPENSSH PRIVATE KEY is not supported"),
        (TestCa::new().localhost().key_pem.into(), "matches no certificate in"),
        (vec![b' '; (16 << 20) + 1], "larger than 16 MiB"),
    ];
    for (contents, cause) in cases {
        std::fs::write(&issued.key_path, contents).unwrap();
        let message = problem(Identity::from_pem_files(&issued.cert_path, &issued.key_path));
        assert!(message.contains(issued.key_path.to_str().unwrap()) && message.contains(cause), "{cause}: {message}");
        assert!(!message.contains(&key[30..50]), "{message}");
    }
}

#[test]
fn bad_certificates_are_named() {
    let issued = TestCa::new().localhost();
    let swapped = problem(Identity::from_pem_files(&issued.key_path, &issued.cert_path));
    assert!(swapped.contains("key.pem: holds no CERTIFICATE block, only PRIVATE KEY"), "{swapped}");

    let damaged = issued.cert_pem.replacen("MII", "AII", 1);
    assert!(problem(Identity::from_pem(&damaged, &issued.key_pem)).contains("the chain: certificate 1 is damaged"));
    assert!(problem(Roots::from_pem(issued.cert_pem + &damaged)).contains("certificate 2 is damaged"));
}

#[test]
fn a_missing_file_is_named_and_keeps_its_source() {
    let error = Roots::from_pem_file("no-such-roots.pem").unwrap_err();
    assert!(error.to_string().contains("no-such-roots.pem: cannot be read"), "{error}");
    let source = std::error::Error::source(&error).unwrap().downcast_ref::<std::io::Error>().unwrap();
    assert_eq!(source.kind(), std::io::ErrorKind::NotFound);
}

#[test]
fn keys_stay_out_of_errors_and_debug() {
    let issued = TestCa::new().localhost();
    let message = problem(Identity::from_pem_files(&issued.cert_path, &issued.key_pem));
    assert_eq!(message, "`Identity::from_pem_files`: takes a path but was given PEM text; use `from_pem`");
    assert_eq!(format!("{:?}", issued.identity()), "Identity { certificates: 1, .. }");
}

#[test]
fn what_openssl_writes_loads_or_is_named() {
    let Some(directory) = Openssl::new() else { return };
    let openssl = |arguments| directory.run(arguments);
    let path = |name| directory.path(name);
    let load = |key: &Path| Identity::from_pem_files(path("cert"), key);

    for (generate, label) in [
        ("genrsa -traditional -out key 2048", "BEGIN RSA PRIVATE KEY"),
        ("genpkey -algorithm ed25519 -out key", "BEGIN PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1 -out key", "BEGIN EC PRIVATE KEY"),
    ] {
        openssl(generate);
        assert!(std::fs::read_to_string(path("key")).unwrap().contains(label));
        openssl("req -x509 -key key -subj /CN=localhost -addext subjectAltName=DNS:localhost -text -out cert");
        load(&path("key")).unwrap_or_else(|error| panic!("{label}: {error}"));
    }
    for (convert, cause) in [
        ("pkcs8 -topk8 -in key -passout pass:test -out other", "is encrypted"),
        ("ec -in key -aes128 -passout pass:test -out other", "is encrypted"),
        ("pkey -in key -outform der -out other", "binary DER"),
        ("x509 -in cert -outform der -out other", "binary DER"),
        ("pkcs12 -export -in cert -inkey key -passout pass: -out other", "PKCS#12"),
    ] {
        openssl(convert);
        let message = problem(load(&path("other")));
        assert!(message.contains(cause), "{convert}: {message}");
    }
}

#[test]
fn no_change_to_a_certificate_or_key_makes_loading_panic() {
    use base64::prelude::{BASE64_STANDARD, Engine};

    let issued = TestCa::new().localhost();
    let changed = |pem: &str| {
        let lines: Vec<&str> = pem.lines().collect();
        let [begin, body @ .., end] = &lines[..] else { panic!("{pem}") };
        let der = BASE64_STANDARD.decode(body.concat()).unwrap();
        let changes = (0..der.len()).flat_map(|at| [0, b'9', 0x84, 0xff].map(|byte| (at, byte)));
        let ders = changes.map(|(at, byte)| [&der[..at], &[byte], &der[at + 1..]].concat());
        Vec::from_iter(ders.map(|der| format!("{begin}{}{end}", BASE64_STANDARD.encode(der))))
    };
    let chains = changed(&issued.cert_pem).into_iter().map(|chain| Identity::from_pem(chain, &issued.key_pem));
    let keys = changed(&issued.key_pem).into_iter().map(|key| Identity::from_pem(&issued.cert_pem, key));
    let problems: Vec<String> = chains.chain(keys).filter(Result::is_err).map(problem).collect();
    for cause in ["certificate 1 is damaged", "matches no certificate", "the private key is damaged"] {
        assert!(problems.iter().any(|problem| problem.contains(cause)), "{cause}");
    }
}
