//! Integers of variable length.
//!
//! A value up to 250 is one byte. Any other is a byte that gives its width, and then the value at
//! that width, little-endian. A signed value is first made unsigned by *zigzag*: 0, -1, 1, -2 and
//! so on become 0, 1, 2, 3.

use super::{CodecError, Fault};

const WIDTH_16: u8 = 251;
const WIDTH_32: u8 = 252;
const WIDTH_64: u8 = 253;
const WIDTH_128: u8 = 254;

#[inline]
pub(super) fn put(value: u64, out: &mut Vec<u8>) {
    match u8::try_from(value) {
        Ok(small) if small < WIDTH_16 => out.push(small),
        _ => put_with_width(value, out),
    }
}

fn put_with_width(value: u64, out: &mut Vec<u8>) {
    let (width, bytes) = match value {
        ..=0xffff => (WIDTH_16, 2),
        0x1_0000..=0xffff_ffff => (WIDTH_32, 4),
        _ => (WIDTH_64, 8),
    };
    // A copy of a fixed length needs no call.
    let mut whole = [width; 9];
    whole[1..].copy_from_slice(&value.to_le_bytes());
    let end = out.len() + 1 + bytes;
    out.extend_from_slice(&whole);
    out.truncate(end);
}

#[inline]
pub(super) fn put_wide(value: u128, out: &mut Vec<u8>) {
    match u64::try_from(value) {
        Ok(narrow) => put(narrow, out),
        Err(_) => {
            out.push(WIDTH_128);
            out.extend_from_slice(&value.to_le_bytes());
        }
    }
}

#[inline]
pub(super) fn take(input: &mut &[u8]) -> Result<u64, CodecError> {
    match take_array(input)? {
        [small @ ..WIDTH_16] => Ok(small.into()),
        [WIDTH_16] => Ok(u16::from_le_bytes(take_array(input)?).into()),
        [WIDTH_32] => Ok(u32::from_le_bytes(take_array(input)?).into()),
        [WIDTH_64] => Ok(u64::from_le_bytes(take_array(input)?)),
        _ => Err(Fault::OutOfRange.into()),
    }
}

#[inline]
pub(super) fn take_wide(input: &mut &[u8]) -> Result<u128, CodecError> {
    match input.strip_prefix(&[WIDTH_128]) {
        Some(rest) => {
            *input = rest;
            take_array(input).map(u128::from_le_bytes)
        }
        None => take(input).map(u128::from),
    }
}

#[inline]
pub(super) fn take_array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], CodecError> {
    let (taken, rest) = input.split_first_chunk().ok_or(Fault::CutShort)?;
    *input = rest;
    Ok(*taken)
}

#[inline]
pub(super) fn zigzag(value: i128) -> u128 {
    ((value << 1) ^ (value >> 127)).cast_unsigned()
}

#[inline]
pub(super) fn unzigzag(value: u128) -> i128 {
    (value >> 1).cast_signed() ^ -(value & 1).cast_signed()
}
