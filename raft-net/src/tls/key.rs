//! Loads a private key, or says what is wrong with it.

use std::sync::Arc;

use der::asn1::AnyRef;
use der::{Encode, Tag, TagNumber, Tagged};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;

use super::algorithm::{KeyKind, SUPPORTED_KEYS};
use super::x509::{Certificate, fields_in};

const CURVE: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const PUBLIC_KEY: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(1) };

/// ring takes an ECDSA key only with its public part, which Java's `keytool` leaves out. So that of
/// each of `certificates` is tried in its place. ring checks that the two parts belong together.
pub(super) fn load(
    key: &PrivateKeyDer<'_>,
    certificates: &[Certificate<'_>],
    provider: &CryptoProvider,
) -> Result<Arc<dyn SigningKey>, String> {
    let load = |key| provider.key_provider.load_private_key(key).ok();
    if let Some(loaded) = load(key.clone_key()) {
        return Ok(loaded);
    }
    match (kind(key), secret(key)) {
        (Some(kind), _) if !kind.can_sign() => Err(format!(
            "its key is {kind}, which is not supported; make one that is {SUPPORTED_KEYS}, and \
             have a certificate issued for it"
        )),
        (Some(KeyKind::P256 | KeyKind::P384), Some(secret)) => certificates
            .iter()
            .find_map(|certificate| load(complete(secret, certificate)?))
            .ok_or_else(|| match certificates.first().and_then(Certificate::key_kind) {
                Some(kind) if !kind.can_sign() => {
                    format!("its certificate is for a key that is {kind}, which is not supported")
                }
                _ => "it does not match the certificate".into(),
            }),
        _ => Err(format!("its key is damaged, or is not {SUPPORTED_KEYS}")),
    }
}

/// The fields of the key itself, which PKCS#8 wraps.
fn inner<'a>(key: &'a PrivateKeyDer<'_>) -> Option<Vec<AnyRef<'a>>> {
    let outer = fields_in(key.secret_der())?;
    match key {
        PrivateKeyDer::Pkcs8(_) => fields_in(outer.get(2)?.value()),
        _ => Some(outer),
    }
}

/// The secret number of an ECDSA key.
fn secret<'a>(key: &'a PrivateKeyDer<'_>) -> Option<&'a [u8]> {
    Some(inner(key)?.get(1)?.value())
}

fn kind(key: &PrivateKeyDer<'_>) -> Option<KeyKind> {
    let modulus = || inner(key)?.get(1).copied();
    match key {
        PrivateKeyDer::Pkcs1(_) => KeyKind::rsa(modulus()?),
        PrivateKeyDer::Sec1(_) => {
            let curve = inner(key)?.into_iter().find(|field| field.tag() == CURVE)?;
            Some(KeyKind::on_curve(curve.value()))
        }
        _ => KeyKind::new(fields_in(key.secret_der())?.get(1)?.value(), modulus()),
    }
}

/// The key of RFC 5915 with this secret, and with the public part of `certificate`.
fn complete(secret: &[u8], certificate: &Certificate<'_>) -> Option<PrivateKeyDer<'static>> {
    // A point is a byte and two numbers of the secret's size. Some tools drop its leading zeros.
    let zeros = (certificate.public_key.raw_bytes().len() / 2).checked_sub(secret.len())?;
    let (secret, public) =
        ([&vec![0; zeros], secret].concat(), certificate.public_key.to_der().ok()?);
    let fields = [(Tag::Integer, &[1][..]), (Tag::OctetString, &secret), (PUBLIC_KEY, &public)];
    let fields: Vec<AnyRef<'_>> = fields
        .into_iter()
        .map(|(tag, value)| AnyRef::new(tag, value).ok())
        .collect::<Option<_>>()?;
    Some(PrivateKeyDer::Sec1(fields.to_der().ok()?.into()))
}
