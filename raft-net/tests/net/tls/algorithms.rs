//! Keys and certificates as other tools make them. Each fixture serves as all three files.

use super::*;
use crate::support::*;

const KEYTOOL_P256: &str = include_str!("../../fixtures/keytool-p256.pem");
const SIGNED_SHA512: &str = include_str!("../../fixtures/signed-ecdsa-sha512.pem");

fn load(all: &str) -> Result<Tls, NetError> {
    Files::new(all, all, all).load()
}

#[tokio::test]
async fn a_key_with_no_public_part_works() {
    for all in [
        KEYTOOL_P256,
        include_str!("../../fixtures/keytool-p384.pem"),
        include_str!("../../fixtures/sec1-no-public.pem"),
    ] {
        let mut a = Node::start(1, network(load(all).unwrap())).await;
        a.reach(&mut Node::start(2, network(load(all).unwrap())).await, 0).await;
    }
}

#[test]
fn a_key_with_no_public_part_fits_no_other_certificate() {
    let ca = Authority::new("ca");
    let error = Files::new(ca.issue(1).cert, KEYTOOL_P256, ca.pem()).load().unwrap_err();
    assert_says(error, "key.pem: it does not match the certificate");
}

#[test]
fn a_key_that_is_not_supported_is_named_with_the_remedy() {
    for (all, kind) in [
        (include_str!("../../fixtures/key-p521.pem"), "ECDSA P-521"),
        (include_str!("../../fixtures/key-rsa1024.pem"), "RSA of 1024 bits"),
        (include_str!("../../fixtures/key-explicit.pem"), "ECDSA on a curve that is not named"),
    ] {
        let words = format!("key.pem: its key is {kind}, which is not supported; make one that is");
        assert_says(load(all).unwrap_err(), &words);
    }
    let error = load(include_str!("../../fixtures/key-compressed.pem")).unwrap_err();
    assert_says(error, "ECDSA P-256 in compressed form, which is not supported");
}

#[tokio::test]
async fn a_signature_that_is_not_supported_is_named_with_the_remedy() {
    for (all, cause) in [
        (SIGNED_SHA512, "is signed with ECDSA and SHA-512"),
        (include_str!("../../fixtures/signed-rsa-sha1.pem"), "is signed with RSA and SHA-1"),
        (include_str!("../../fixtures/authority-p521.pem"), "whose key is ECDSA P-521"),
        (include_str!("../../fixtures/authority-rsa1024.pem"), "whose key is RSA of 1024 bits"),
    ] {
        let files = Files::new(all, all, all);
        let error = start_error(1, network(files.load().unwrap())).await;
        assert_says(error, &format!("{cause}, which is not supported; have it issued"));
    }
}

#[tokio::test]
async fn a_clients_signature_that_is_not_supported_is_named_too() {
    let (ca, port) = (Authority::new("ca"), Port::new());
    let tls = Files::of(&ca.issue(1), &(ca.pem() + SIGNED_SHA512)).load().unwrap();
    let caller =
        client(&ca, Some(&Identity { cert: SIGNED_SHA512.into(), key: SIGNED_SHA512.into() }));
    let listener = port.listen().await;
    let calling = caller
        .connect("node-1.raft".try_into().unwrap(), TcpStream::connect(port.socket).await.unwrap());
    let (accepted, _called) = tokio::join!(tls.accept(listener.accept().await.unwrap().0), calling);
    assert_says(accepted.err().unwrap(), "is signed with ECDSA and SHA-512");
}

#[tokio::test]
async fn a_trusted_namesake_with_another_kind_of_key_is_not_the_issuer() {
    let key = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap();
    let namesake = Authority(CertifiedIssuer::self_signed(authority_params("ca"), key).unwrap());
    let files = Files::of(&Authority::new("ca").issue(1), &namesake.pem());
    let tls = files.load().unwrap();
    assert_says(start_error(1, network(tls)).await, "not signed by a trusted authority");
}
