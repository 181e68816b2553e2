//! Authorities and certificates made for each test.

mod algorithms;
mod expiry;
mod files;
mod identity;
mod peers;
mod rotation;

use std::fs;
use std::sync::Arc;

use raft_net::{NetError, TcpNetwork, Tls};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::{Node, hello, soon};

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

#[derive(Clone)]
struct Identity {
    cert: String,
    key: String,
}

fn authority_params(name: &str) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

fn node_params(id: u64) -> CertificateParams {
    CertificateParams::new(["db.example".into(), format!("node-{id}.raft")]).unwrap()
}

impl Authority {
    pub(crate) fn new(name: &str) -> Authority {
        let key = KeyPair::generate().unwrap();
        Authority(CertifiedIssuer::self_signed(authority_params(name), key).unwrap())
    }

    fn intermediate(&self) -> Authority {
        let (params, key) = (authority_params("intermediate"), KeyPair::generate().unwrap());
        Authority(CertifiedIssuer::signed_by(params, key, &self.0).unwrap())
    }

    fn pem(&self) -> String {
        self.0.pem()
    }

    fn sign(&self, params: CertificateParams, key: &KeyPair) -> Identity {
        Identity { cert: params.signed_by(key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }

    fn issue_with(&self, id: u64, edit: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut params = node_params(id);
        edit(&mut params);
        self.sign(params, &KeyPair::generate().unwrap())
    }

    fn issue(&self, id: u64) -> Identity {
        self.issue_with(id, |_| ())
    }

    fn expired(&self, id: u64) -> Identity {
        self.issue_with(id, |params| params.not_after = date_time_ymd(2001, 1, 1))
    }

    pub(crate) fn tls(&self, id: u64) -> Tls {
        Files::of(&self.issue(id), &self.pem()).load().unwrap()
    }

    async fn node(&self, id: u64) -> Node {
        Node::start(id, network(self.tls(id))).await
    }
}

struct Files(TempDir);

impl Files {
    fn new(cert: impl AsRef<[u8]>, key: impl AsRef<[u8]>, ca: impl AsRef<[u8]>) -> Files {
        let files = Files(tempfile::tempdir().unwrap());
        files.write("cert.pem", cert);
        files.write("key.pem", key);
        files.write("ca.pem", ca);
        files
    }

    fn of(identity: &Identity, ca: &str) -> Files {
        Files::new(&identity.cert, &identity.key, ca)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn replace(&self, identity: &Identity) {
        self.write("cert.pem", &identity.cert);
        self.write("key.pem", &identity.key);
    }

    fn load(&self) -> Result<Tls, NetError> {
        let [cert, key, ca] =
            ["cert.pem", "key.pem", "ca.pem"].map(|name| self.0.path().join(name));
        Tls::from_files(cert, key, ca)
    }
}

fn network(tls: Tls) -> TcpNetwork {
    TcpNetwork::new("127.0.0.1:0").tls(tls)
}

/// A client that trusts `ca` and, unlike a node, does not check its own certificate.
fn client(ca: &Authority, identity: Option<&Identity>) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    roots.add(ca.0.der().clone()).unwrap();
    #[allow(deprecated, reason = "it is the provider that the crate uses")]
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some(Identity { cert, key }) => {
            let chain = vec![CertificateDer::from_pem_slice(cert.as_bytes()).unwrap()];
            let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
            builder.with_client_auth_cert(chain, key).unwrap()
        }
    };
    Arc::new(config).into()
}

/// Connects to `node` and says hello as node `from`.
async fn call(client: &TlsConnector, from: u64, node: &Node) -> TlsStream<TcpStream> {
    let tcp = TcpStream::connect(node.address.as_str()).await.unwrap();
    let name = format!("node-{}.raft", node.id).try_into().unwrap();
    let mut stream = soon(client.connect(name, tcp)).await.unwrap();
    stream.write_all(&hello(from, node.id)).await.unwrap();
    stream.flush().await.unwrap();
    stream
}
