//! Decides whom a network may talk to, and wraps connections in TLS if it has that.

use std::net::SocketAddr;
use std::pin::Pin;

use raft_proto::NodeId;
use tokio::io::{AsyncRead, AsyncWrite};

use super::handshake::Failure;
use crate::NetError;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

pub(super) type Stream = Pin<Box<dyn Duplex>>;

#[derive(Clone, Debug, Default)]
pub(super) struct Security {
    pub(super) insecure: bool,
    #[cfg(feature = "tls")]
    pub(super) tls: Option<crate::Tls>,
}

/// What the side that dialled has shown of who it is.
#[derive(Default)]
pub(super) struct PeerCertificate {
    #[cfg(feature = "tls")]
    certificate: Option<rustls::pki_types::CertificateDer<'static>>,
}

#[cfg_attr(not(feature = "tls"), expect(unused_variables))]
impl Security {
    pub(super) fn is_plain(&self) -> bool {
        #[cfg(feature = "tls")]
        if self.tls.is_some() {
            return false;
        }
        true
    }

    /// Whether `socket` may be listened on or dialled.
    pub(super) fn permit(&self, socket: SocketAddr) -> Result<(), NetError> {
        if self.is_plain() && !self.insecure && !socket.ip().to_canonical().is_loopback() {
            return Err(NetError::BeyondLoopback(socket.to_string()));
        }
        Ok(())
    }

    /// Whether the application's streams may be used. Any of them might leave loopback.
    pub(super) fn permit_streams(&self) -> Result<(), NetError> {
        if self.is_plain() && !self.insecure {
            let problem = "the node cannot tell who can read or open the streams that it is given; \
                           use TLS, or choose `insecure` if only the cluster's nodes can";
            return Err(NetError::Settings(problem.into()));
        }
        Ok(())
    }

    /// Checks the settings for node `id`, and returns the work that keeps them current.
    pub(super) async fn start(
        &self,
        id: NodeId,
    ) -> Result<impl Future<Output = ()> + use<>, NetError> {
        if self.insecure && !self.is_plain() {
            let problem = "TLS and `insecure` contradict each other; choose one";
            return Err(NetError::Settings(problem.into()));
        }
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            tls.serve_as(id).await?;
        }
        #[cfg(feature = "tls")]
        let watch = self.tls.clone().map(|tls| tls.watch(id));
        Ok(async move {
            #[cfg(feature = "tls")]
            if let Some(watch) = watch {
                watch.await;
            }
        })
    }

    pub(super) async fn connect(&self, raw: Stream, peer: NodeId) -> Result<Stream, Failure> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return Ok(Box::pin(tls.connector().connect(crate::tls::name(peer), raw).await?));
        }
        Ok(raw)
    }

    /// On failure the stream comes back, so that it can stay open until the peer has read why.
    pub(super) async fn accept(
        &self,
        raw: Stream,
    ) -> Result<(Stream, PeerCertificate), (Failure, Stream)> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return match tls.acceptor().accept(raw).into_fallible().await {
                Ok(stream) => {
                    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                    let shown = PeerCertificate { certificate: chain.first().cloned() };
                    Ok((Box::pin(stream), shown))
                }
                Err((error, raw)) => Err((error.into(), raw)),
            };
        }
        Ok((raw, PeerCertificate::default()))
    }

    /// Checks that the side that dialled may speak as node `claimed`.
    pub(super) fn verify(&self, shown: &PeerCertificate, claimed: NodeId) -> Result<(), String> {
        #[cfg(feature = "tls")]
        if self.tls.is_some() {
            return crate::tls::check_name(shown.certificate.as_ref(), claimed);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_tcp_stays_on_loopback_unless_insecure() {
        let insecure = Security { insecure: true, ..Security::default() };
        for near in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(Security::default().permit(near.parse().unwrap()).is_ok(), "{near}");
        }
        for far in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[2001:db8::1]:1", "[::ffff:192.0.2.1]:1"]
        {
            let refusal = Security::default().permit(far.parse().unwrap());
            assert!(matches!(refusal, Err(NetError::BeyondLoopback(_))), "{far}");
            assert!(insecure.permit(far.parse().unwrap()).is_ok(), "{far}");
        }
    }
}
