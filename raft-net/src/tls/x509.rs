//! Reads the few fields of a certificate that rustls does not show. It verifies nothing.

use der::asn1::{AnyRef, BitStringRef, GeneralizedTime, UtcTime};
use der::{DateTime, Decode, Tagged};
use rustls::pki_types::CertificateDer;

use super::algorithm::KeyKind;

pub(super) struct Certificate<'a> {
    issuer: AnyRef<'a>,
    subject: AnyRef<'a>,
    pub(super) not_after: DateTime,
    key_algorithm: AnyRef<'a>,
    pub(super) public_key: BitStringRef<'a>,
}

/// The fields of a DER sequence.
pub(super) fn fields(sequence: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    sequence.decode_as().ok()
}

/// The fields of the DER sequence that fills `bytes`.
pub(super) fn fields_in(bytes: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    fields(AnyRef::from_der(bytes).ok()?)
}

impl<'a> Certificate<'a> {
    /// The layout is that of RFC 5280, section 4.1.
    fn parse(der: &'a [u8]) -> Option<Certificate<'a>> {
        let signed = fields(*fields_in(der)?.first()?)?;
        let has_version = signed.first()?.tag().is_context_specific();
        let [_serial, _signature, issuer, validity, subject, key, ..] =
            signed[usize::from(has_version)..]
        else {
            return None;
        };
        let end = *fields(validity)?.get(1)?;
        let not_after = match end.decode_as::<UtcTime>() {
            Ok(time) => time.to_date_time(),
            Err(_) => end.decode_as::<GeneralizedTime>().ok()?.to_date_time(),
        };
        let [key_algorithm, public_key] = fields(key)?[..] else { return None };
        let public_key = public_key.decode_as().ok()?;
        Some(Certificate { issuer, subject, not_after, key_algorithm, public_key })
    }

    /// Leaves out those that cannot be read. It is for rustls to refuse them.
    pub(super) fn parse_all(all: &'a [CertificateDer<'_>]) -> Vec<Certificate<'a>> {
        all.iter().filter_map(|der| Certificate::parse(der)).collect()
    }

    pub(super) fn key_kind(&self) -> Option<KeyKind> {
        let modulus = || fields_in(self.public_key.raw_bytes())?.first().copied();
        match (KeyKind::new(self.key_algorithm.value(), modulus())?, self.public_key.raw_bytes()) {
            (kind @ (KeyKind::P256 | KeyKind::P384), [2 | 3, ..]) => {
                Some(KeyKind::Other(format!("{kind} in compressed form")))
            }
            (kind, _) => Some(kind),
        }
    }

    /// Whether `other` names this certificate's subject as its issuer.
    pub(super) fn issued(&self, other: &Certificate<'_>) -> bool {
        self.subject == other.issuer
    }
}

/// The first certificate of `chain`, then the intermediate ones that lead from it to an authority.
/// A file may hold others besides, which no peer looks at.
pub(super) fn path<'c, 'a>(
    chain: &'c [Certificate<'a>],
    authorities: &[Certificate<'_>],
) -> Vec<&'c Certificate<'a>> {
    let issuer = |below: &&Certificate<'_>| {
        let anchored = authorities.iter().any(|authority| authority.issued(below));
        let issuers = chain[1..].iter().filter(|above| !anchored && above.issued(below));
        issuers.max_by_key(|above| above.not_after)
    };
    // Certificates can name each other in a ring.
    std::iter::successors(chain.first(), issuer).take(chain.len()).collect()
}
