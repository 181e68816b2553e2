//! Parses `host:port` addresses and lists of peers.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use raft_proto::{Address, NodeId};

use crate::NetError;
use crate::text::is_unprintable;

/// A well-formed `host:port`. Two spellings of one address are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HostPort {
    Ip(SocketAddr),
    Name(String, u16),
}

impl HostPort {
    /// Parses an address to listen on, where a wildcard and port 0 have a meaning.
    pub(crate) fn to_listen(text: &str) -> Result<HostPort, NetError> {
        parse(text).map_err(|problem| NetError::bad_address(text, problem))
    }

    /// Parses an address that others will connect to.
    pub(crate) fn to_dial(text: &str) -> Result<HostPort, NetError> {
        let problem = match HostPort::to_listen(text)? {
            HostPort::Ip(socket) if !is_one_host(socket.ip()) => {
                "peers cannot connect to a wildcard or a group; give the host's own name or address"
            }
            parsed if parsed.port() == 0 => "peers cannot connect to port 0; give the real port",
            parsed => return Ok(parsed),
        };
        Err(NetError::bad_address(text, problem))
    }

    pub(crate) fn port(&self) -> u16 {
        match self {
            HostPort::Ip(socket) => socket.port(),
            HostPort::Name(_, port) => *port,
        }
    }
}

/// What every network asks of an address, since addresses go into logs.
pub(crate) fn check_printable(address: &str) -> Result<(), NetError> {
    if address.contains(is_unprintable) {
        return Err(NetError::bad_address(address, "it has a line break or a control character"));
    }
    Ok(())
}

/// Checks an address whose meaning only the application knows, such as a URL.
pub(crate) fn check_opaque(address: &str) -> Result<(), NetError> {
    match address.len() {
        0 => Err(NetError::bad_address(address, "it is empty")),
        1..=Address::MAX_LEN => check_printable(address),
        _ => Err(NetError::bad_address(address, "it is too long")),
    }
}

pub(crate) fn is_one_host(ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    !ip.is_unspecified() && !ip.is_multicast()
}

fn parse(text: &str) -> Result<HostPort, &'static str> {
    if text.len() > Address::MAX_LEN {
        return Err("it is too long");
    }
    if let Ok(socket) = text.parse() {
        return Ok(HostPort::Ip(socket));
    }
    if text.contains('/') {
        return Err("write host:port, with no scheme or path");
    }
    if text.contains(char::is_whitespace) {
        return Err("write host:port, with no spaces");
    }
    let brackets = "write an IPv6 address in brackets with a port, as in [::1]:7001";
    if text.parse::<Ipv6Addr>().is_ok() || text.ends_with(']') {
        return Err(brackets);
    }
    let (host, port) = text.rsplit_once(':').ok_or("it has no port; write host:port")?;
    let Some(port) = digits(port) else {
        return Err("the port must be a number up to 65535");
    };
    if host.is_empty() {
        return Err("it has no host; write host:port, as in 127.0.0.1:7001");
    }
    if host.contains([':', '[', ']']) {
        return Err(brackets);
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    if name.len() > 253 || !name.split('.').all(is_label) {
        return Err("a host name is letters, digits, '-' and '_', with dots between its parts");
    }
    // A resolver would read "0" as the wildcard and "010.0.0.1" as octal.
    if name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Err("an IPv4 address is four numbers up to 255, with no leading zeros");
    }
    Ok(HostPort::Name(host.to_ascii_lowercase(), port))
}

/// `parse` alone would take a leading `+`.
fn digits<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text.bytes().all(|byte| byte.is_ascii_digit()))
}

/// Parses a list of peers of the form `1=host:port,2=host:port`, keeping its order.
///
/// Spaces around the parts, line breaks and a trailing comma are allowed. An empty list, and an id
/// or address that comes twice, are errors. Names are not resolved.
///
/// ```
/// let peers = raft_net::parse_peers("1=db-1.example:7001, 2 = [::1]:7002,")?;
/// assert_eq!(peers, [(1.into(), "db-1.example:7001".into()), (2.into(), "[::1]:7002".into())]);
/// # Ok::<(), raft_net::NetError>(())
/// ```
pub fn parse_peers(text: &str) -> Result<Vec<(NodeId, Address)>, NetError> {
    parse_list(text).map_err(NetError::BadPeers)
}

fn parse_list(text: &str) -> Result<Vec<(NodeId, Address)>, String> {
    let mut peers: Vec<(NodeId, &str, HostPort)> = Vec::new();
    let items = text.trim_start_matches('\u{feff}').split([',', '\n', '\r']).map(str::trim);
    for item in items.filter(|item| !item.is_empty()) {
        let Some((id, address)) = item.split_once('=') else {
            return Err(format!("{item:?} has no id; write id=host:port, as in 1=127.0.0.1:7001"));
        };
        let (id, address) = (id.trim(), address.trim());
        if address.contains('=') {
            return Err(format!("{item:?} has more than one '='; put commas between peers"));
        }
        let id = digits(id).map(NodeId).ok_or_else(|| {
            format!("the id {id:?} in {item:?} must be a whole number that fits in 64 bits")
        })?;
        let parsed = HostPort::to_dial(address).map_err(|error| format!("node {id}: {error}"))?;
        if peers.iter().any(|(other, ..)| *other == id) {
            return Err(format!("node {id} is listed twice"));
        }
        if let Some((other, ..)) = peers.iter().find(|(.., other)| *other == parsed) {
            return Err(format!("nodes {other} and {id} have the same address, {address}"));
        }
        peers.push((id, address, parsed));
    }
    if peers.is_empty() {
        return Err("it is empty; write 1=host:port,2=host:port and so on".into());
    }
    Ok(peers.into_iter().map(|(id, address, _)| (id, address.into())).collect())
}
