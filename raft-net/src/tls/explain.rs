//! Puts rustls errors in words that say what to do.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Flaw, Error};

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

/// Completes a sentence about a certificate.
pub(super) fn flaw(error: &Error) -> String {
    let Error::InvalidCertificate(flaw) = error else { return format!("cannot be used: {error}") };
    let words = match flaw {
        Flaw::Expired | Flaw::ExpiredContext { .. } => "has expired; renew it, or check the clock",
        Flaw::NotValidYet | Flaw::NotValidYetContext { .. } => "is not yet valid; check the clock",
        Flaw::UnknownIssuer | Flaw::BadSignature => {
            "is not signed by a trusted authority; check the CA file and any intermediate \
             certificates"
        }
        Flaw::NotValidForNameContext { expected, presented } => {
            // A peer chose these names, and they go into logs.
            let mut names = presented.join(", ").replace("DnsName", "").replace(['(', ')'], "");
            names.truncate(names.floor_char_boundary(200));
            let names = names.replace(char::is_control, "?");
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
