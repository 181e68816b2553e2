//! Puts rustls errors in words that say what to do.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Flaw, Error};

use super::algorithm::{self, KeyKind, SUPPORTED_KEYS};
use crate::text::printable;

const UNTRUSTED: &str =
    "is not signed by a trusted authority; check the CA file and any intermediate certificates";

/// Why one side refused the other, if `error` came from TLS and not from the socket.
pub(crate) fn refusal(error: &io::Error) -> Option<String> {
    let error = error.get_ref()?.downcast_ref::<Error>()?;
    Some(match error {
        Error::InvalidCertificate(_) => format!("its certificate {}", flaw(error)),
        Error::NoCertificatesPresented => "it showed no certificate".into(),
        Error::InvalidMessage(_) => {
            "this node uses TLS and it does not; give TLS to all or none".into()
        }
        Error::AlertReceived(Alert::CertificateExpired) => {
            "it finds this node's certificate expired or not yet valid; check it and the clocks"
                .into()
        }
        // An authority with the same name and another key shows as a bad signature.
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "it does not trust the authority of this node's certificate".into()
        }
        Error::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown),
        ) => format!("it does not accept this node's certificate ({alert:?})"),
        _ => format!("TLS failed: {error}"),
    })
}

/// rustls passes this on with no variant of its own.
pub(super) fn is_authority_as_peer(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(Flaw::Other(other)) if other.to_string() == "CaUsedAsEndEntity")
}

/// Completes a sentence about a certificate that a key of this kind has signed.
pub(super) fn unsupported_issuer(kind: &KeyKind) -> String {
    format!(
        "comes from an authority whose key is {kind}, which is not supported; have it issued by \
         one whose key is {SUPPORTED_KEYS}"
    )
}

/// Completes a sentence about a certificate, if rustls would print an algorithm's raw bytes.
pub(super) fn unsupported_algorithm(error: &Error) -> Option<String> {
    match error {
        Error::InvalidCertificate(Flaw::UnsupportedSignatureAlgorithmContext {
            signature_algorithm_id: id,
            ..
        }) => Some(format!(
            "or one in its chain is signed with {}, which is not supported; have it issued again \
             with SHA-256 or SHA-384, by an authority whose key is {SUPPORTED_KEYS}",
            algorithm::signature(id)
        )),
        Error::InvalidCertificate(Flaw::UnsupportedSignatureAlgorithmForPublicKeyContext {
            public_key_algorithm_id: id,
            ..
        }) => Some(match KeyKind::new(id, None).filter(|kind| !kind.can_be_verified()) {
            Some(kind) => unsupported_issuer(&kind),
            // A trusted authority has the issuer's name, and a key of another kind.
            None => UNTRUSTED.into(),
        }),
        _ => None,
    }
}

/// Completes a sentence about a certificate.
pub(super) fn flaw(error: &Error) -> String {
    if let Some(words) = unsupported_algorithm(error) {
        return words;
    }
    let Error::InvalidCertificate(flaw) = error else { return format!("cannot be used: {error}") };
    let words = match flaw {
        Flaw::Expired | Flaw::ExpiredContext { .. } => "has expired; renew it, or check the clock",
        Flaw::NotValidYet | Flaw::NotValidYetContext { .. } => "is not yet valid; check the clock",
        Flaw::UnknownIssuer | Flaw::BadSignature => UNTRUSTED,
        Flaw::NotValidForNameContext { expected, presented } => {
            // A peer chose these names, and they go into logs.
            let mut names = presented.join(", ").replace("DnsName", "").replace(['(', ')'], "");
            names.truncate(names.floor_char_boundary(200));
            let names = printable(&names);
            let names = if names.is_empty() { "none" } else { &names };
            let expected = expected.to_str();
            return format!(
                "is not for this node id: it needs the subjectAltName DNS:{expected}, and \
                 has {names}"
            );
        }
        Flaw::InvalidPurpose | Flaw::InvalidPurposeContext { .. } => {
            "must have both serverAuth and clientAuth in its extendedKeyUsage"
        }
        Flaw::BadEncoding => "is damaged",
        _ if is_authority_as_peer(error) => {
            "is an authority's own; issue one for the node, with basicConstraints CA:FALSE"
        }
        // rustls passes these on with no variant of its own.
        Flaw::Other(other) => match format!("{other:?}") {
            text if text.contains("UnsupportedCertVersion") => {
                "has no extensions (X.509 v1); issue it with subjectAltName DNS:node-<id>.raft"
            }
            _ => return format!("cannot be used: {other}"),
        },
        _ => return format!("cannot be used: {flaw}"),
    };
    words.into()
}
