//! The DNS name that binds a certificate to a node id.

use raft_proto::NodeId;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;

use super::explain;

/// The name in the certificate of node `id`.
pub(crate) fn name(id: NodeId) -> ServerName<'static> {
    ServerName::try_from(format!("node-{id}.raft")).expect("it is a valid DNS name")
}

/// Checks that a certificate, whose chain has been verified, is node `id`'s.
pub(crate) fn check_name(certificate: Option<&CertificateDer>, id: NodeId) -> Result<(), String> {
    let certificate = certificate.ok_or(format!("node {id} showed no certificate"))?;
    ParsedCertificate::try_from(certificate)
        .and_then(|parsed| rustls::client::verify_server_name(&parsed, &name(id)))
        .map_err(|error| format!("the certificate shown by node {id} {}", explain::flaw(&error)))
}
