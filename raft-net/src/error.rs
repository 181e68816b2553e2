//! What can go wrong in setting up a network.

use std::error::Error;
use std::io;
use std::path::PathBuf;

use crate::text::printable;

/// A network could not be set up, or was given bad input.
///
/// A lost packet or a broken link is no error: see [`LinkEvent`](crate::LinkEvent).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    /// An address does not have the form that the network needs.
    #[error("bad address {address:?}: {problem}")]
    #[non_exhaustive]
    BadAddress {
        /// The address as given.
        address: String,
        /// What is wrong with it.
        problem: String,
    },
    /// A list of peers could not be parsed.
    #[error("bad peer list: {0}")]
    BadPeers(String),
    /// Something else listens at this address.
    #[error("address {} is already in use; stop what listens there, or choose another", printable(.0))]
    AddressInUse(String),
    /// Listening failed for another reason.
    #[error("cannot listen on {}: {error}", printable(address))]
    #[non_exhaustive]
    Listen {
        /// The address as given.
        address: String,
        /// What the operating system said.
        error: io::Error,
    },
    /// Plain TCP would go beyond loopback at this address, and that was not asked for.
    #[error(
        "{0} is beyond loopback, where anyone could read or forge plain TCP; \
         use TLS, or choose `insecure` on a network that you trust"
    )]
    BeyondLoopback(String),
    /// Settings contradict each other, or a network was started twice.
    #[error("{0}")]
    Settings(String),
    /// A certificate, key or authority file cannot be used.
    #[error("TLS file {}: {}", printable(&path.to_string_lossy()), printable(problem))]
    #[non_exhaustive]
    Tls {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// Bytes are not the encoding of a packet.
    #[error("malformed packet: {}; check that all nodes run compatible releases", printable(.0))]
    Malformed(String),
    /// An error of a network from another crate.
    #[error(transparent)]
    Other(Box<dyn Error + Send + Sync>),
}

impl NetError {
    /// Wraps an error, or a message, of your own [`Network`](crate::Network).
    pub fn other(error: impl Into<Box<dyn Error + Send + Sync>>) -> NetError {
        NetError::Other(error.into())
    }

    /// Says what is wrong with `address`, for [`check_address`](crate::Network::check_address).
    pub fn bad_address(address: impl ToString, problem: impl Into<String>) -> NetError {
        NetError::BadAddress { address: address.to_string(), problem: printable(&problem.into()) }
    }

    /// Says why listening at `address` failed.
    pub fn listen(address: impl ToString, error: io::Error) -> NetError {
        let address = address.to_string();
        match error.kind() {
            io::ErrorKind::AddrInUse => NetError::AddressInUse(address),
            _ => NetError::Listen { address, error },
        }
    }

    pub(crate) fn started_twice() -> NetError {
        NetError::Settings("this network was started before; make a new one for each start".into())
    }
}
