//! Entry points for fuzzers. Each panics if a parser breaks its promises.
//!
//! The input is tried both as it is and inside a valid frame, since a fuzzer cannot guess a
//! checksum.

use std::fmt::Debug;

use crate::Packet;
use crate::tcp::frame::{self, FrameBuffer, Parsed};
use crate::tcp::handshake::{HandshakeMessage, Hello, MAGIC, Reply};

const LIMIT: usize = 1 << 20;

/// Parses `data` as what follows a handshake.
pub fn frames(data: &[u8]) {
    let piece = data.first().map_or(1, |first| usize::from(*first) + 1);
    for stream in [data, &seal(&[], data)] {
        assert_eq!(packets(stream, piece), packets(stream, usize::MAX));
    }
}

/// Parses `data` as each side's half of a handshake.
pub fn handshake(data: &[u8]) {
    for stream in [data, &seal(MAGIC, data)] {
        handshake_message::<Hello>(stream);
        handshake_message::<Reply>(stream);
    }
}

fn seal(prefix: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut stream = prefix.to_vec();
    frame::write(&mut stream, usize::MAX, |out| out.extend(payload)).expect("it is under 4 GiB");
    stream
}

/// The packets before the first fault, when the stream arrives `piece` bytes at a time.
fn packets(stream: &[u8], piece: usize) -> Vec<Packet> {
    let (mut buffer, mut packets) = (FrameBuffer::new(LIMIT), Vec::new());
    for piece in stream.chunks(piece) {
        buffer.room().extend(piece);
        while let Some(payload) = buffer.next_payload().transpose() {
            let Ok(Ok(packet)) = payload.map(Packet::decode) else { return packets };
            let mut again = Vec::new();
            packet.encode(&mut again);
            assert!(again.len() <= packet.size(), "{packet:?} is larger than it says");
            assert_eq!(Packet::decode(&again).ok().as_ref(), Some(&packet));
            packets.push(packet);
        }
    }
    packets
}

fn handshake_message<M: HandshakeMessage + Debug + PartialEq>(stream: &[u8]) {
    if let Ok(Parsed::Whole(message)) = M::parse(stream) {
        assert_eq!(M::parse(&message.encode()), Ok(Parsed::Whole(message)));
    }
}
