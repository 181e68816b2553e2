//! An HTTP client that makes one connection for each request, and tells how far a failed one got.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use serde_json::Value;

use super::{PATIENCE, wait_for, wait_until};

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) id: u64,
    pub(crate) address: SocketAddr,
    pub(crate) tls: Option<Arc<ClientConfig>>,
    pub(crate) timeout: Duration,
    headers: String,
    /// How many more redirects it follows.
    redirects: u8,
}

/// There was no answer.
#[derive(Debug)]
pub(crate) enum Lost {
    BeforeSending,
    AfterSending(#[expect(dead_code, reason = "shown when a test fails")] io::Error),
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) code: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Reply {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Reply> {
        let end = bytes.windows(4).position(|part| part == b"\r\n\r\n")?;
        let (head, body) = (str::from_utf8(&bytes[..end]).ok()?.to_owned(), &bytes[end + 4..]);
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let code = head.split(' ').nth(1)?.parse().ok()?;
        (length.unwrap_or("0") == body.len().to_string()).then(|| Reply {
            code,
            head: head.clone(),
            body: body.to_vec(),
        })
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub(crate) fn location(&self) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix("location: ")).unwrap()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub(crate) fn is(self, code: u16) -> Reply {
        assert_eq!(self.code, code, "{}", self.text());
        self
    }

    /// Checks the code, and that the cause is one line that holds `words`.
    #[track_caller]
    pub(crate) fn fails(self, code: u16, words: &str) {
        let cause = self.is(code).text();
        assert!(cause.contains(words) && cause.lines().count() == 1, "{cause:?} for {words:?}");
    }
}

impl Client {
    pub(crate) fn new(id: u64, address: SocketAddr) -> Client {
        Client { id, address, tls: None, timeout: PATIENCE, headers: String::new(), redirects: 50 }
    }

    /// The same client, but it takes a redirect for an answer.
    pub(crate) fn direct(&self) -> Client {
        Client { redirects: 0, ..self.clone() }
    }

    pub(crate) fn with_header(&self, name: &str, value: impl std::fmt::Display) -> Client {
        Client { headers: format!("{}{name}: {value}\r\n", self.headers), ..self.clone() }
    }

    pub(crate) fn in_session(&self, session: &str, sequence: u64) -> Client {
        self.with_header("Raft-Session", session).with_header("Raft-Sequence", sequence)
    }

    /// `line` is a method and a path.
    pub(crate) fn try_send(&self, line: &str, body: impl AsRef<[u8]>) -> Result<Reply, Lost> {
        let (headers, body) = (&self.headers, body.as_ref());
        let head = format!(
            "{line} HTTP/1.1\r\nHost: kv\r\nConnection: close\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        let reply = self.try_raw(&[head.as_bytes(), body].concat())?;
        if reply.code != 307 || self.redirects == 0 {
            return Ok(reply);
        }
        let url = reply.location().strip_prefix("http://").unwrap();
        let (address, target) = url.split_at(url.find('/').unwrap());
        let (address, redirects) = (address.parse().unwrap(), self.redirects - 1);
        let method = line.split_once(' ').unwrap().0;
        Client { address, redirects, ..self.clone() }.try_send(&format!("{method} {target}"), body)
    }

    pub(crate) fn try_raw(&self, request: &[u8]) -> Result<Reply, Lost> {
        let tcp = TcpStream::connect(self.address).map_err(|_| Lost::BeforeSending)?;
        tcp.set_nodelay(true).unwrap();
        tcp.set_read_timeout(Some(self.timeout)).unwrap();
        tcp.set_write_timeout(Some(self.timeout)).unwrap();
        let outcome = match &self.tls {
            Some(config) => {
                let name = format!("node-{}.raft", self.id).try_into().unwrap();
                let tls = ClientConnection::new(config.clone(), name).unwrap();
                exchange(StreamOwned::new(tls, tcp), request)
            }
            None => exchange(tcp, request),
        };
        outcome.map_err(Lost::AfterSending)
    }

    #[track_caller]
    pub(crate) fn send(&self, line: &str, body: impl AsRef<[u8]>) -> Reply {
        self.try_send(line, body).unwrap()
    }

    /// Repeats a request, which must be safe to repeat, until the answer is final.
    #[track_caller]
    pub(crate) fn insist(&self, line: &str, body: impl AsRef<[u8]>) -> Reply {
        wait_for(&format!("node {} to answer {line}", self.id), || {
            self.try_send(line, &body).ok().filter(|reply| !matches!(reply.code, 503 | 504))
        })
    }

    #[track_caller]
    pub(crate) fn put(&self, key: &str, value: impl AsRef<[u8]>) {
        self.insist(&format!("PUT /kv/{key}"), value).is(204);
    }

    #[track_caller]
    pub(crate) fn get(&self, key: &str) -> Option<String> {
        let reply = self.insist(&format!("GET /kv/{key}"), "");
        (reply.code != 404).then(|| reply.is(200).text())
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.insist("GET /status", "").is(200).json()
    }

    /// Waits until the node says why it cannot serve, in these words.
    #[track_caller]
    pub(crate) fn waits_because(&self, words: &str) {
        wait_until(&format!("node {} to wait because of {words:?}", self.id), || {
            self.status()["waiting"].as_str().is_some_and(|reason| reason.contains(words))
        });
    }

    /// The value of the first sample with this name.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let text = self.send("GET /metrics", "").is(200).text();
        let line = text.lines().find(|line| line.starts_with(&format!("{name}{{")));
        line.unwrap_or_else(|| panic!("no {name}")).rsplit(' ').next().unwrap().parse().unwrap()
    }
}

fn exchange(mut stream: impl Read + Write, request: &[u8]) -> io::Result<Reply> {
    stream.write_all(request)?;
    let mut bytes = Vec::new();
    let ended = stream.read_to_end(&mut bytes);
    Reply::parse(&bytes).ok_or_else(|| ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into()))
}
