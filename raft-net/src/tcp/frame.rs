//! Cuts a byte stream into frames: a length, a checksum and a payload.

pub(crate) const HEADER: usize = 8;

/// The least room offered to one read, so that one system call brings many small frames.
const READ_BYTES: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FrameError {
    #[error("a frame of {length} bytes is over the limit of {limit}")]
    TooLong { length: usize, limit: usize },
    #[error("a frame has a wrong checksum")]
    Checksum,
}

/// Appends a frame with the payload that `fill` appends. On an error, `out` is as it was.
pub(crate) fn write(
    out: &mut Vec<u8>,
    limit: usize,
    fill: impl FnOnce(&mut Vec<u8>),
) -> Result<(), FrameError> {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER]);
    fill(out);
    let (header, payload) = out[start..].split_at_mut(HEADER);
    let length = payload.len();
    let Some(claimed) = u32::try_from(length).ok().filter(|_| length <= limit) else {
        out.truncate(start);
        return Err(FrameError::TooLong { length, limit });
    };
    header[..4].copy_from_slice(&claimed.to_le_bytes());
    header[4..].copy_from_slice(&checksum(claimed, payload).to_le_bytes());
    Ok(())
}

/// It covers the length too, since otherwise a run of zeros would be a valid frame.
fn checksum(length: u32, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&length.to_le_bytes());
    hasher.update(payload);
    hasher.finalize()
}

/// What the front of a stream holds.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Parsed<T> {
    Whole(T),
    /// At least this many more bytes are needed.
    Missing(usize),
}

/// Finds the payload of the frame that starts `bytes`.
pub(crate) fn parse(bytes: &[u8], limit: usize) -> Result<Parsed<&[u8]>, FrameError> {
    let Some((&[a, b, c, d, expected @ ..], rest)) = bytes.split_first_chunk::<HEADER>() else {
        return Ok(Parsed::Missing(HEADER - bytes.len()));
    };
    let claimed = u32::from_le_bytes([a, b, c, d]);
    let length = claimed as usize;
    if length > limit {
        return Err(FrameError::TooLong { length, limit });
    }
    match rest.get(..length) {
        None => Ok(Parsed::Missing(length - rest.len())),
        Some(payload) if checksum(claimed, payload).to_le_bytes() == expected => {
            Ok(Parsed::Whole(payload))
        }
        Some(_) => Err(FrameError::Checksum),
    }
}

/// Buffers a stream. It grows with the bytes that arrive, never with the length that they claim.
pub(crate) struct FrameBuffer {
    bytes: Vec<u8>,
    parsed: usize,
    limit: usize,
}

impl FrameBuffer {
    pub(crate) fn new(limit: usize) -> FrameBuffer {
        FrameBuffer { bytes: Vec::new(), parsed: 0, limit }
    }

    /// Where to append the next bytes of the stream.
    pub(crate) fn room(&mut self) -> &mut Vec<u8> {
        self.bytes.drain(..std::mem::take(&mut self.parsed));
        self.bytes.reserve(READ_BYTES);
        &mut self.bytes
    }

    pub(crate) fn next_payload(&mut self) -> Result<Option<&[u8]>, FrameError> {
        let Parsed::Whole(payload) = parse(&self.bytes[self.parsed..], self.limit)? else {
            return Ok(None);
        };
        self.parsed += HEADER + payload.len();
        Ok(Some(payload))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framed(payload: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        write(&mut out, usize::MAX, |out| out.extend(payload)).unwrap();
        out
    }

    #[test]
    fn frames_survive_any_split_of_the_stream() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let sent: Vec<Vec<u8>> =
                (0..20).map(|_| (0..rng.usize(..=300)).map(|_| rng.u8(..)).collect()).collect();
            let stream: Vec<u8> = sent.iter().flat_map(|payload| framed(payload)).collect();
            let (mut buffer, mut received) = (FrameBuffer::new(300), Vec::new());
            for piece in stream.chunks(rng.usize(1..700)) {
                buffer.room().extend(piece);
                while let Some(payload) = buffer.next_payload().unwrap() {
                    received.push(payload.to_vec());
                }
            }
            assert_eq!(received, sent, "seed {seed}");
        }
    }

    #[test]
    fn no_flipped_bit_and_no_run_of_zeros_is_a_frame() {
        let good = framed(b"some payload");
        for bit in 0..good.len() * 8 {
            let mut bad = good.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(parse(&bad, 1 << 20), Ok(Parsed::Whole(_))), "bit {bit}");
        }
        assert_eq!(parse(&[0; 64], 1 << 20), Err(FrameError::Checksum));
    }

    #[test]
    fn a_claimed_length_allocates_nothing() {
        let mut buffer = FrameBuffer::new(1 << 30);
        buffer.room().extend([0, 0, 0, 0x40, 1, 2, 3, 4, 5]);
        assert_eq!(buffer.next_payload(), Ok(None));
        assert!(buffer.room().capacity() <= 2 * READ_BYTES);
    }

    #[test]
    fn the_limit_is_exact_on_both_sides() {
        let too_long = || FrameError::TooLong { length: 5, limit: 4 };
        let mut out = vec![9];
        assert_eq!(write(&mut out, 4, |out| out.extend(b"12345")), Err(too_long()));
        assert_eq!(out, [9]);
        assert_eq!(write(&mut out, 4, |out| out.extend(b"1234")), Ok(()));
        assert_eq!(parse(&out[1..], 4), Ok(Parsed::Whole(&b"1234"[..])));
        assert_eq!(parse(&framed(b"12345")[..HEADER], 4), Err(too_long()));
    }
}
