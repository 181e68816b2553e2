use super::*;
use crate::support::assert_says;

/// Shows that `files` hold a working identity for node 1.
async fn assert_works(files: Files, ca: &Authority, form: &str) {
    let tls = files.load().unwrap_or_else(|error| panic!("{form}: {error}"));
    let (mut a, mut b) = (Node::start(1, network(tls)).await, ca.node(2).await);
    a.reach(&mut b, 0).await;
    b.reach(&mut a, 1).await;
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[tokio::test]
async fn pem_loads_as_editors_and_shells_leave_it() {
    type Form = fn(&str) -> Vec<u8>;
    let forms: [(&str, Form); 12] = [
        ("CRLF", |pem| pem.replace('\n', "\r\n").into()),
        ("CR", |pem| pem.replace('\n', "\r").into()),
        ("byte-order mark", |pem| format!("\u{feff}{pem}").into()),
        ("UTF-16LE", |pem| utf16(&format!("\u{feff}Zürich 東京\r\n{pem}"), u16::to_le_bytes)),
        ("UTF-16BE, unmarked", |pem| utf16(pem, u16::to_be_bytes)),
        ("text around", |pem| format!("# ours\nBag Attributes\n  id: 1\n{pem}\nbye").into()),
        ("Latin-1 before", |pem| [b"Z\xfcrich\n", pem.as_bytes()].concat()),
        ("indented", |pem| format!("\t{}", pem.replace('\n', "  \n\n    ")).into()),
        ("no-break spaces", |pem| pem.replace(' ', "\u{a0}").into()),
        ("one line", |pem| pem.replace('\n', " ").into()),
        ("from JSON", |pem| format!("{pem:?}").into()),
        ("twice, joined", |pem| format!("{}\u{feff}{pem}", pem.trim()).into()),
    ];
    let ca = Authority::new("ca");
    let Identity { cert, key } = ca.issue(1);
    for (name, form) in forms {
        assert_works(Files::new(form(&cert), form(&key), form(&ca.pem())), &ca, name).await;
    }
}

#[tokio::test]
async fn keys_load_in_each_format() {
    let ca = Authority::new("ca");
    let ed25519 = KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap().serialize_pem();
    let rsa = include_str!("../../fixtures/rsa-test-only.pkcs8.key");
    let ec = include_str!("../../fixtures/ec-test-only.pkcs8.key");
    for (name, pkcs8, key) in [
        ("RSA in PKCS#8", rsa, rsa),
        ("PKCS#1", rsa, include_str!("../../fixtures/rsa-test-only.key")),
        ("SEC1 after EC PARAMETERS", ec, include_str!("../../fixtures/ec-test-only.key")),
        ("Ed25519", &ed25519, &ed25519),
    ] {
        let cert = ca.sign(node_params(1), &KeyPair::from_pem(pkcs8).unwrap()).cert;
        assert_works(Files::new(cert, key, ca.pem()), &ca, name).await;
    }
}

#[tokio::test]
async fn a_chain_loads_in_any_order_and_beside_its_key() {
    let ca = Authority::new("ca");
    let middle = ca.intermediate();
    let (Identity { cert, key }, root, middle) = (middle.issue(1), ca.pem(), middle.pem());
    for all in [format!("{cert}{middle}{key}"), format!("{key}{root}{middle}{cert}")] {
        assert_works(Files::new(&all, &all, &root), &ca, "chain").await;
    }
}

#[tokio::test]
async fn an_authority_that_is_commented_out_is_not_trusted() {
    let (ca, retired) = (Authority::new("ca"), Authority::new("retired"));
    let files = Files::of(&retired.issue(1), &format!("# {}{}", retired.pem(), ca.pem()));
    let error = crate::support::start_error(1, network(files.load().unwrap())).await;
    assert_says(error, "not signed by a trusted authority");
}

#[test]
fn an_unusable_file_is_named_with_its_fault() {
    let authority = Authority::new("ca");
    let (Identity { cert, key }, ca) = (authority.issue(1), authority.pem());
    let other = authority.issue(1).key;
    let legacy = "KEY-----\nProc-Type: 4,ENCRYPTED\nDEK-Info: AES-128-CBC,00\n";
    let block = |label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    let der_key = KeyPair::generate().unwrap().serialize_der();
    for (files, words) in [
        (Files::new(&key, &cert, &ca), "cert.pem: it holds no certificate, only PRIVATE KEY"),
        (Files::new(&cert, &cert, &ca), "key.pem: it holds no private key, only CERTIFICATE"),
        (Files::new(&ca, &key, &cert), "those two are swapped"),
        (Files::new(&cert, &other, &ca), "key.pem: it does not match the certificate"),
        (Files::new(&cert, format!("{key}{other}"), &ca), "key.pem: it holds 2 private keys"),
        (Files::new(&cert, &key, "\u{feff}\n"), "ca.pem: it is empty"),
        (Files::new(&cert, &key, "hello"), "ca.pem: it is not PEM"),
        (Files::new(&cert, &key, format!("{}{ca}", &ca[..99])), "ca.pem: it is cut short"),
        (Files::new(&cert, &key, block("CERTIFICATE")), "ca.pem: its certificate 1 is damaged"),
        (Files::new(&cert, &key, vec![b' '; 5 << 20]), "ca.pem: it is over 4 MiB"),
        (Files::new(authority.0.der(), &key, &ca), "cert.pem: it is binary (DER"),
        (Files::new(&cert, der_key, &ca), "key.pem: it is binary (DER"),
        (Files::new(block("CERTIFICATE"), &key, &ca), "cert.pem: the certificate is damaged"),
        (Files::new(block("CERTIFICATE REQUEST"), &key, &ca), "only CERTIFICATE REQUEST"),
        (Files::new(cert.replacen("MI", "M!", 1), &key, &ca), "not valid base64"),
        (Files::new(&cert, block("PRIVATE KEY"), &ca), "key.pem: its key is damaged"),
        (Files::new(&cert, block("ENCRYPTED PRIVATE KEY"), &ca), "key.pem: its key is encrypted"),
        (Files::new(&cert, key.replacen("KEY-----", legacy, 1), &ca), "its key is encrypted"),
    ] {
        assert_says(files.load().unwrap_err(), words);
    }
    let files = Files::new(&cert, &key, &ca);
    fs::remove_file(files.0.path().join("key.pem")).unwrap();
    assert_says(files.load().unwrap_err(), "key.pem: cannot read it");
}
