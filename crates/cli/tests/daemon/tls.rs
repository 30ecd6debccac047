//! The API on TCP.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::process::*;

/// Writes `AUTHORITY.pem`, and a certificate with its key for each of `holders`.
pub(crate) fn issue(router: &Router, authority: &str, holders: &[&str]) {
    let mut params = CertificateParams::new([]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    std::fs::write(router.path(&format!("{authority}.pem")), issuer.pem()).unwrap();
    for holder in holders {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new(["127.0.0.1".to_owned()])
            .unwrap()
            .signed_by(&key, &issuer)
            .unwrap();
        std::fs::write(router.path(&format!("{holder}.pem")), certificate.pem()).unwrap();
        std::fs::write(router.path(&format!("{holder}.key")), key.serialize_pem()).unwrap();
    }
}

#[test]
fn only_a_client_with_the_right_certificate_gets_in() {
    let address = format!("127.0.0.1:{}", free_port());
    let api = format!(
        "[api]\nlisten = [\"{address}\"]\ncertificate = \"server.pem\"\nkey = \"server.key\"\nclient-ca = \"ours.pem\""
    );
    let mut router = Router::prepare(&format!("{BARE}{api}"));
    router.fails(RUN, 1, "cannot read server.pem");
    issue(&router, "ours", &["server", "friend"]);
    issue(&router, "other", &["stranger"]);
    router.start();
    let call = |authority: &str, holder: &str| {
        format!(
            "show router --api {address} --tls-ca {authority}.pem --tls-cert {holder}.pem --tls-key {holder}.key"
        )
    };
    assert!(router.ok(&call("ours", "friend")).contains("10.0.0.1"));
    for line in
        [call("ours", "stranger"), call("other", "friend"), format!("show router --api {address}")]
    {
        router.fails(&line, 1, "error: ");
    }
    router.fails(&format!("show router --api {address} --tls-ca ours.pem"), 2, "--tls-key");
}

#[test]
fn plain_tcp_is_for_loopback() {
    let address = format!("127.0.0.1:{}", free_port());
    let router = Router::new(&format!("{BARE}[api]\nlisten = [\"{address}\"]"));
    assert_eq!(router.json(&format!("show router --api {address}"))["asn"], 65000);
}
