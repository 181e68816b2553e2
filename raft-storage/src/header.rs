//! The checksummed, versioned block that starts every file.

use std::path::Path;

use raft_proto::codec;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::StorageError;
use crate::disk::File;
use crate::error::{Context, Result, undecodable};

/// The version of the disk format.
pub const FORMAT_VERSION: u32 = 1;

/// The version of the files that only a host writes. It is far above [`FORMAT_VERSION`], so that
/// either can be raised, and so that a release that knows no hosts refuses their directories.
pub const HOST_VERSION: u32 = 1001;

pub(crate) type Magic = [u8; 8];

const PREFIX_BYTES: usize = 20;
/// The largest membership fits.
const MAX_BODY_BYTES: usize = 1 << 20;

pub(crate) fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"))
}

pub(crate) fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

pub(crate) fn encode(magic: &Magic, body: &impl Serialize) -> Vec<u8> {
    encode_as(magic, FORMAT_VERSION, body)
}

pub(crate) fn encode_as(magic: &Magic, version: u32, body: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(96);
    codec::encode(body, &mut bytes).expect("a header is plain data");
    frame(magic, version, &bytes)
}

pub(crate) fn frame(magic: &Magic, version: u32, body: &[u8]) -> Vec<u8> {
    let (version, length) = (version.to_le_bytes(), (body.len() as u32).to_le_bytes());
    let sum = checksum(&[magic, &version, &length, body]).to_le_bytes();
    [&magic[..], &version, &length, &sum, body].concat()
}

/// The body of the header at `offset`, and the offset after it.
pub(crate) fn read_at<T: DeserializeOwned>(
    file: &dyn File,
    offset: u64,
    path: &Path,
    magic: &Magic,
) -> Result<(T, u64)> {
    read_as(file, offset, path, magic, FORMAT_VERSION)
}

/// As [`read_at`], for a file whose latest known version is `newest`.
pub(crate) fn read_as<T: DeserializeOwned>(
    file: &dyn File,
    offset: u64,
    path: &Path,
    magic: &Magic,
    newest: u32,
) -> Result<(T, u64)> {
    let (version, body) = read_frame(file, offset, path, magic)?;
    if version > newest {
        return Err(StorageError::newer_format(path, version));
    }
    let end = offset + (PREFIX_BYTES + body.len()) as u64;
    Ok((codec::decode(&body).map_err(|error| undecodable(path, error))?, end))
}

/// The version and the encoded body of the header at `offset`.
pub(crate) fn read_frame(
    file: &dyn File,
    offset: u64,
    path: &Path,
    magic: &Magic,
) -> Result<(u32, Vec<u8>)> {
    let corrupt = |detail: &str| StorageError::corrupt(path, detail);
    let mut prefix = [0; PREFIX_BYTES];
    file.read_at(offset, &mut prefix).expecting(path)?;
    let (version, length) = (word(&prefix, 8), word(&prefix, 12) as usize);
    if prefix[..8] != *magic || length > MAX_BODY_BYTES {
        return Err(corrupt("it does not start as a file of its kind does"));
    }
    let mut body = vec![0; length];
    file.read_at(offset + PREFIX_BYTES as u64, &mut body).expecting(path)?;
    // The checksum comes first, so that a flipped bit is not taken for a newer format.
    if checksum(&[&prefix[..16], &body]) != word(&prefix, 16) || version == 0 {
        return Err(corrupt("its header fails its checksum"));
    }
    Ok((version, body))
}
