//! The server's own certificate, the refused ones, and `packgate trust`.

use std::fs;
use std::sync::Arc;

use opcua::crypto::{PrivateKey, X509, X509Data};
use opcua::types::StatusCode;

use super::{Raw, config, sized};
use crate::support::{Folder, Gateway, Machine};

fn certificate(key: &PrivateKey, name: &str) -> X509 {
    let data = X509Data {
        key_size: 2048,
        common_name: name.to_owned(),
        organization: String::new(),
        organizational_unit: String::new(),
        country: String::new(),
        state: String::new(),
        alt_host_names: X509Data::alt_host_names("urn:test", None, true, false, true),
        certificate_duration_days: 1,
    };
    X509::from_pkey(key, &data).unwrap()
}

/// Starts to open a channel with a certificate, and returns the refusal.
fn present(gateway: &Gateway, certificate: &X509) -> StatusCode {
    let mut raw = Raw::connect(gateway);
    assert!(raw.hello());
    let policy = sized(b"http://opcfoundation.org/UA/SecurityPolicy#Basic256Sha256");
    raw.send(b"OPNF", &[vec![0; 4], policy, sized(&certificate.to_der().unwrap()), sized(&[0; 20])].concat());
    raw.error()
}

#[test]
fn only_the_newest_refused_certificates_are_kept_and_only_some_are_logged() {
    let gateway = Gateway::start(&config("", &Machine::filler()));
    let key = PrivateKey::new(2048).unwrap();
    for number in 0..105 {
        let status = present(&gateway, &certificate(&key, &format!("client {number}")));
        assert_eq!(status, StatusCode::BadCertificateUntrusted);
    }
    let listed = gateway.folder.run(&["trust", "packgate.toml"]).success();
    assert_eq!(listed.lines().count(), 100);
    assert!(listed.contains("client 104") && !listed.contains("client 0"), "{listed}");
    assert!(gateway.end("TERM").stderr.matches("refused an unknown").count() < 50);
}

#[test]
fn a_weak_key_is_refused_with_the_reason() {
    let gateway = Gateway::start(&config("", &Machine::filler()));
    let status = present(&gateway, &certificate(&PrivateKey::new(1024).unwrap(), "old"));
    assert_eq!(status, StatusCode::BadSecurityChecksFailed);
    gateway.wait_for_log("2048 to 4096 bits");
}

#[test]
fn trust_says_why_it_finds_no_certificate() {
    let folder = Folder::with_config(&config("", &Machine::filler()));
    for (wanted, cause) in [
        ("0123456789abcdef0123", "no certificate in"),
        ("0123", "at least 16 digits"),
        ("absent.der", "absent.der"),
        ("filler.xml", "not an X.509 certificate"),
    ] {
        folder.run(&["trust", "packgate.toml", wanted]).fails_with(&[cause]);
    }
}

#[test]
fn a_certificate_that_does_not_fit_the_key_stops_the_start_and_is_left_alone() {
    let folder = Arc::new(Folder::with_config(&config("", &Machine::filler())));
    Gateway::start_in(folder.clone()).end("TERM").success();
    let foreign = certificate(&PrivateKey::new(2048).unwrap(), "foreign").to_der().unwrap();
    let path = folder.write("data/pki/own/cert.der", &foreign);
    folder.run(&["run", "packgate.toml"]).fails_with(&["private.pem is not the key of", "cert.der"]);
    assert_eq!(fs::read(path).unwrap(), foreign);
}
