//! Turns the three files into rustls settings, and checks them as a peer would.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_proto::NodeId;
use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SigningKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{CertificateError as Flaw, ClientConfig, Error, RootCertStore, ServerConfig};

use super::algorithm::KeyKind;
use super::expiry::Expiry;
use super::explain::{flaw, is_authority_as_peer, unsupported_issuer};
use super::node_name::name;
use super::x509::{self, Certificate};
use super::{key, pem};
use crate::NetError;

const MAX_FILE_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct Files {
    pub(super) cert: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

/// Compared whole, since a file can be replaced with its size and time unchanged.
#[derive(PartialEq, Eq)]
pub(super) struct Contents {
    cert: Vec<u8>,
    key: Vec<u8>,
    ca: Vec<u8>,
}

fn blame(path: &Path, problem: impl ToString) -> NetError {
    NetError::Tls { path: path.into(), problem: problem.to_string() }
}

impl Files {
    pub(super) fn new(cert: &Path, key: &Path, ca: &Path) -> Files {
        Files { cert: cert.into(), key: key.into(), ca: ca.into() }
    }

    pub(super) fn read(&self) -> Result<Contents, NetError> {
        Ok(Contents { cert: read(&self.cert)?, key: read(&self.key)?, ca: read(&self.ca)? })
    }
}

fn read(path: &Path) -> Result<Vec<u8>, NetError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| blame(path, format_args!("cannot read it: {error}")))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(blame(path, "it is over 4 MiB, too large for a certificate or key"));
    }
    Ok(bytes)
}

pub(super) struct Credentials {
    pub(super) server: Arc<ServerConfig>,
    pub(super) client: Arc<ClientConfig>,
    pub(super) expiry: Expiry,
    own: Arc<CertifiedKey>,
    /// The kind of key that signed a part of the own chain, if no peer could check that.
    bad_issuer: Option<KeyKind>,
    of_servers: Arc<WebPkiServerVerifier>,
    of_clients: Arc<dyn ClientCertVerifier>,
}

impl Credentials {
    pub(super) fn new(files: &Files, contents: &Contents) -> Result<Credentials, NetError> {
        // Named, since rustls cannot pick a default once another crate turns on a second provider.
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but is a light build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chain = pem::certificates(&contents.cert).map_err(|why| blame(&files.cert, why))?;
        let key = pem::private_key(&contents.key).map_err(|why| blame(&files.key, why))?;
        let authorities = pem::certificates(&contents.ca).map_err(|why| blame(&files.ca, why))?;
        let all = [&chain[..], &authorities].concat();
        let key = key::load(&key, &Certificate::parse_all(&all), &provider)
            .map_err(|why| blame(&files.key, why))?;
        let own = Arc::new(pair(files, chain, key, &authorities)?);

        let (roots, authorities) = roots(files, authorities, &provider)?;
        let (chain, authorities) =
            (Certificate::parse_all(&own.cert), Certificate::parse_all(&authorities));
        let expiry = Expiry::new((&files.cert, &chain), (&files.ca, &authorities));
        let bad_issuer = bad_issuer(&chain, &authorities);

        let roots = Arc::new(roots);
        let of_servers =
            WebPkiServerVerifier::builder_with_provider(roots.clone(), provider.clone())
                .build()
                .map_err(|error| blame(&files.ca, error))?;
        let of_clients = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .build()
            .map_err(|error| blame(&files.ca, error))?;

        let resolver = Arc::new(SingleCertAndKey::from(own.clone()));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(NetError::other)?
            .with_client_cert_verifier(of_clients.clone())
            .with_cert_resolver(resolver.clone());
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .map_err(NetError::other)?
            .with_webpki_verifier(of_servers.clone())
            .with_client_cert_resolver(resolver);
        // A resumed session skips the certificate checks, so it could outlive a certificate.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        Ok(Credentials {
            server: server.into(),
            client: client.into(),
            expiry,
            own,
            bad_issuer,
            of_servers,
            of_clients,
        })
    }

    /// Checks that a peer with the same authorities would take the certificate for each of `nodes`.
    pub(super) fn check(
        &self,
        files: &Files,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Result<(), NetError> {
        let (leaf, rest) = self.own.cert.split_first().expect("it was paired with the key");
        let bad = |error| {
            let problem = match (&error, &self.bad_issuer) {
                // This is all that rustls says of an RSA key that is too short.
                (Error::InvalidCertificate(Flaw::BadSignature), Some(kind)) => {
                    unsupported_issuer(kind)
                }
                _ => flaw(&error),
            };
            blame(&files.cert, format_args!("the certificate {problem}"))
        };
        let now = UnixTime::now();
        self.of_clients.verify_client_cert(leaf, rest, now).map_err(bad)?;
        for id in nodes {
            self.of_servers.verify_server_cert(leaf, rest, &name(id), &[], now).map_err(bad)?;
        }
        Ok(())
    }
}

fn bad_issuer(chain: &[Certificate<'_>], authorities: &[Certificate<'_>]) -> Option<KeyKind> {
    let path = x509::path(chain, authorities);
    let (top, intermediates) = (*path.last()?, path[1..].iter().copied());
    let issuers = intermediates.chain(authorities.iter().filter(|above| above.issued(top)));
    issuers.filter_map(Certificate::key_kind).find(|kind| !kind.can_be_verified())
}

/// Picks out the authorities among `certificates`, and returns them in both forms.
///
/// rustls lets every certificate in its store sign others, so a node's own, in a combined file or a
/// careless bundle, would let that node speak as any other. Shown as a peer's, an authority's is
/// refused for being one, which tells the two apart.
fn roots(
    files: &Files,
    certificates: Vec<CertificateDer<'static>>,
    provider: &Arc<CryptoProvider>,
) -> Result<(RootCertStore, Vec<CertificateDer<'static>>), NetError> {
    let mut all = RootCertStore::empty();
    for (number, certificate) in (1..).zip(&certificates) {
        let bad = |error| blame(&files.ca, format!("its certificate {number} {}", flaw(&error)));
        all.add(certificate.clone()).map_err(bad)?;
    }
    let verifier =
        WebPkiClientVerifier::builder_with_provider(all.clone().into(), provider.clone())
            .build()
            .map_err(|error| blame(&files.ca, error))?;
    let is_authority = |certificate| {
        let verify = |time| verifier.verify_client_cert(certificate, &[], time).err();
        // The dates are checked first, and would hide the answer.
        let error = match verify(UnixTime::now()) {
            Some(Error::InvalidCertificate(
                Flaw::ExpiredContext { not_after: time, .. }
                | Flaw::NotValidYetContext { not_before: time, .. },
            )) => verify(time),
            error => error,
        };
        // A version 1 certificate says nothing of itself, and is no peer's.
        error.as_ref().is_some_and(is_authority_as_peer)
            || ParsedCertificate::try_from(certificate).is_err()
    };
    let roots = all.roots.into_iter().zip(&certificates).filter(|(_, found)| is_authority(found));
    let (roots, authorities): (Vec<_>, Vec<_>) =
        roots.map(|(root, found)| (root, found.clone())).unzip();
    if roots.is_empty() {
        return Err(blame(
            &files.ca,
            "it holds no authority's certificate, only a node's or a client's",
        ));
    }
    Ok((RootCertStore { roots }, authorities))
}

/// Puts the certificate of `key` first, wherever in the chain it was.
fn pair(
    files: &Files,
    mut chain: Vec<CertificateDer<'static>>,
    key: Arc<dyn SigningKey>,
    authorities: &[CertificateDer<'static>],
) -> Result<CertifiedKey, NetError> {
    let fits = |certificate: &CertificateDer<'static>| {
        CertifiedKey::new(vec![certificate.clone()], key.clone()).keys_match().is_ok()
    };
    if let Some(leaf) = chain.iter().position(fits) {
        chain[..=leaf].rotate_right(1);
        return Ok(CertifiedKey::new(chain, key));
    }
    let (cert, ca) = (files.cert.display(), files.ca.display());
    Err(if authorities.iter().any(fits) {
        let problem = format!(
            "it matches a certificate in {ca} and none in {cert}; those two are swapped, or this \
             is the authority's key"
        );
        blame(&files.key, problem)
    } else if let Err(error) = ParsedCertificate::try_from(&chain[0]) {
        blame(&files.cert, format_args!("the certificate {}", flaw(&error)))
    } else {
        blame(&files.key, format_args!("it does not match the certificate in {cert}"))
    })
}
