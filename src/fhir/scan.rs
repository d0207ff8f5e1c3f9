//! Finds where the values in JSON end. Every event pays for this, so it works on bytes and indices.

use std::num::NonZero;

/// One object or array.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Span {
    pub bytes: u32,
    /// How many others lie within it. In a list of spans they follow it.
    pub inner: u32,
    pub digest: Option<NonZero<u64>>,
}

/// How many levels the objects and arrays of these spans have.
pub fn depth_of(mut spans: &[Span]) -> usize {
    let mut depth = 0;
    while let [first, rest @ ..] = spans
        && let Some((inner, later)) = rest.split_at_checked(first.inner as usize)
    {
        (depth, spans) = (depth.max(1 + depth_of(inner)), later);
    }
    depth
}

/// The items of a well-formed array, or the names and values of such an object in turn.
#[derive(Clone)]
pub struct Pieces<'a> {
    text: &'a str,
    at: usize,
    /// Of the objects and arrays that are still to come, if those are known.
    spans: &'a [Span],
}

pub struct Piece<'a> {
    pub text: &'a str,
    pub spans: &'a [Span],
    /// It is a string with a backslash in it.
    pub is_escaped: bool,
}

impl<'a> Pieces<'a> {
    pub fn of(text: &'a str, spans: &'a [Span]) -> Self {
        Self { text, at: 1, spans: spans.get(1..).unwrap_or_default() }
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Piece<'a>> {
        let (bytes, mut start, mut spans) = (self.text.as_bytes(), self.at, &[][..]);
        while is_between(*bytes.get(start)?) {
            start += 1;
        }
        let (end, is_escaped) = match (bytes.get(start)?, self.spans.first()) {
            (b'"', _) => string_end(bytes, start)?,
            (b'}' | b']', _) => return None,
            (b'{' | b'[', Some(span)) => {
                (spans, self.spans) = self.spans.split_at_checked(1 + span.inner as usize)?;
                (start + span.bytes as usize, false)
            }
            (b'{' | b'[', None) => (container_end(bytes, start)?, false),
            _ => (literal_end(bytes, start), false),
        };
        self.at = end;
        Some(Piece { text: self.text.get(start..end)?, spans, is_escaped })
    }
}

/// Just past the number, boolean or `null` that begins at `start`.
pub fn literal_end(bytes: &[u8], start: usize) -> usize {
    start + bytes.iter().skip(start).take_while(|byte| !is_between(**byte) && !matches!(byte, b'}' | b']')).count()
}

/// Whether all of `text` is one number in JSON's syntax.
pub fn is_number(text: &str) -> bool {
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        text.get(text.iter().take_while(|it| it.is_ascii_digit()).count()..).filter(|rest| rest.len() < text.len())
    }
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    let mut rest = unsigned.strip_prefix(b"0").or_else(|| after_digits(unsigned));
    if let Some([b'.', fraction @ ..]) = rest {
        rest = after_digits(fraction);
    }
    if let Some([b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..]) = rest {
        rest = after_digits(exponent);
    }
    rest.is_some_and(<[u8]>::is_empty)
}

/// Just past the string whose opening quote is at `start`, and whether it has a backslash.
/// `None` if it does not end, or has a control character.
#[inline(always)]
pub fn string_end(bytes: &[u8], start: usize) -> Option<(usize, bool)> {
    let (mut at, mut is_escaped) = (start + 1, false);
    loop {
        at = plain_end(bytes, at);
        match bytes.get(at)? {
            b'"' => return Some((at + 1, is_escaped)),
            b'\\' => (at, is_escaped) = (at + 2, true),
            _ => return None,
        }
    }
}

/// Where the next quote, backslash or control character is, or else the end.
/// It tests eight bytes at a time: most strings here are too short to repay a call to `memchr`.
#[inline(always)]
pub fn plain_end(bytes: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    // The lowest bit that this sets is in the first byte that is below `limit`.
    let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
    while let Some(word) = bytes.get(at..at + 8).and_then(<[u8]>::first_chunk).copied().map(u64::from_le_bytes) {
        // Flipping this bit puts the quote next to the control characters, in place of the space.
        let found = below(word ^ (ONES * 2), b'!') | below(word ^ (ONES * u64::from(b'\\')), 1);
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    while bytes.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\' | ..b' ')) {
        at += 1;
    }
    at
}

fn is_between(byte: u8) -> bool {
    matches!(byte, b',' | b':' | ..=b' ')
}

fn container_end(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 0_usize;
    loop {
        match bytes.get(at)? {
            b'"' => at = string_end(bytes, at)?.0 - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth <= 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}
