//! Names the kinds of key and signature, so that an error can say which one is not supported.

use std::fmt;

use der::asn1::{AnyRef, ObjectIdentifier, UintRef};
use der::{Decode, SliceReader};

pub(super) const SUPPORTED_KEYS: &str =
    "ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum KeyKind {
    P256,
    P384,
    Ed25519,
    Rsa { bits: usize },
    Other(String),
}

/// The object identifiers at the start of an algorithm identifier's contents, in dotted form.
fn identifiers(algorithm: &[u8]) -> Vec<String> {
    let Ok(mut reader) = SliceReader::new(algorithm) else { return Vec::new() };
    let next = || <ObjectIdentifier>::decode(&mut reader).ok().map(|id| id.to_string());
    std::iter::from_fn(next).take(2).collect()
}

impl KeyKind {
    /// `algorithm` is the contents of an algorithm identifier. Only RSA needs the `modulus`.
    pub(super) fn new(algorithm: &[u8], modulus: Option<AnyRef<'_>>) -> Option<KeyKind> {
        let identifiers = identifiers(algorithm);
        let other = |name: &str| Some(KeyKind::Other(name.into()));
        match identifiers.first()?.as_str() {
            "1.2.840.10045.2.1" => Some(KeyKind::on_named_curve(identifiers.get(1))),
            "1.2.840.113549.1.1.1" => KeyKind::rsa(modulus?),
            "1.3.101.112" => Some(KeyKind::Ed25519),
            "1.3.101.113" => other("Ed448"),
            "1.2.840.113549.1.1.10" => other("RSA-PSS"),
            "1.2.840.10040.4.1" => other("DSA"),
            unknown => other(&format!("of algorithm {unknown}")),
        }
    }

    /// `parameters` is the encoding of an ECDSA key's parameters.
    pub(super) fn on_curve(parameters: &[u8]) -> KeyKind {
        KeyKind::on_named_curve(identifiers(parameters).first())
    }

    fn on_named_curve(identifier: Option<&String>) -> KeyKind {
        match identifier.map(String::as_str) {
            Some("1.2.840.10045.3.1.7") => KeyKind::P256,
            Some("1.3.132.0.34") => KeyKind::P384,
            Some("1.3.132.0.35") => KeyKind::Other("ECDSA P-521".into()),
            Some("1.3.132.0.10") => KeyKind::Other("ECDSA secp256k1".into()),
            Some(unknown) => KeyKind::Other(format!("ECDSA on curve {unknown}")),
            None => KeyKind::Other("ECDSA on a curve that is not named".into()),
        }
    }

    pub(super) fn rsa(modulus: AnyRef<'_>) -> Option<KeyKind> {
        let modulus = modulus.decode_as::<UintRef>().ok()?.as_bytes();
        Some(KeyKind::Rsa { bits: 8 * modulus.len() - modulus.first()?.leading_zeros() as usize })
    }

    /// Whether a node can sign with a key of this kind.
    pub(super) fn can_sign(&self) -> bool {
        self.can_be_verified() && !matches!(self, KeyKind::Rsa { bits: 4097.. })
    }

    /// Whether a node can check what a key of this kind has signed.
    pub(super) fn can_be_verified(&self) -> bool {
        !matches!(self, KeyKind::Other(_) | KeyKind::Rsa { bits: ..2048 | 8193.. })
    }
}

impl fmt::Display for KeyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            KeyKind::P256 => f.write_str("ECDSA P-256"),
            KeyKind::P384 => f.write_str("ECDSA P-384"),
            KeyKind::Ed25519 => f.write_str("Ed25519"),
            KeyKind::Rsa { bits } => write!(f, "RSA of {bits} bits"),
            KeyKind::Other(name) => f.write_str(name),
        }
    }
}

/// Names a signature that is not supported, from the contents of its algorithm identifier.
pub(super) fn signature(algorithm: &[u8]) -> String {
    let identifiers = identifiers(algorithm);
    let name = match identifiers.first().map(String::as_str) {
        Some("1.2.840.10045.4.1") => "ECDSA and SHA-1",
        Some("1.2.840.10045.4.3.1") => "ECDSA and SHA-224",
        Some("1.2.840.10045.4.3.4") => "ECDSA and SHA-512",
        Some("1.2.840.113549.1.1.4") => "RSA and MD5",
        Some("1.2.840.113549.1.1.5") => "RSA and SHA-1",
        Some("1.2.840.113549.1.1.14") => "RSA and SHA-224",
        Some("1.2.840.113549.1.1.10") => "RSA-PSS and a salt that is not as long as the digest",
        Some("2.16.840.1.101.3.4.3.2") => "DSA",
        Some("1.3.101.113") => "Ed448",
        Some(unknown) => return format!("algorithm {unknown}"),
        None => "an unknown algorithm",
    };
    name.into()
}
