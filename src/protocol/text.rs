//! Bytes to text, and the checks that every name shares.

use std::{borrow::Cow, sync::Arc};

use super::Error;

/// Names are copied into small tables that no byte limit covers.
const MAX_NAME_BYTES: usize = 1024;

/// Reads UTF-8 with or without a byte-order mark, or UTF-16 with one.
pub fn decode_text(body: &[u8]) -> Result<Cow<'_, str>, Error> {
    let text = match body {
        [0xFF, 0xFE, 0, 0, ..] | [0, _, ..] | [_, 0, ..] => None,
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).ok().map(Cow::Borrowed),
    };
    text.ok_or_else(|| {
        Error::invalid(
            "the body's text encoding is neither valid UTF-8 nor UTF-16 with a byte-order mark; \
             send it as UTF-8",
        )
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Cow<'static, str>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

/// A topic, id or name that must be present and short. `field` is for the error.
pub fn checked_name(field: &str, value: &str) -> Result<Arc<str>, Error> {
    if value.trim().is_empty() {
        Err(Error::invalid(format!("{field} is required, as a string that is not empty")))
    } else if value.len() > MAX_NAME_BYTES {
        Err(Error::invalid(format!("{field} must be at most {MAX_NAME_BYTES} bytes long")))
    } else {
        Ok(value.into())
    }
}
