//! Finds where the values in JSON end. serde_json has checked the text, so nothing is checked here.

/// One object or array.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    bytes: u32,
    /// How many others lie within it. In a list of spans they follow it.
    inner: u32,
}

/// A value's text, with the spans of its objects and arrays if those are known.
pub type Piece<'a> = (&'a str, &'a [Span]);

/// The spans of `text` in the order in which they begin, and how deep they nest.
pub fn spans(text: &str) -> (Vec<Span>, usize) {
    let (mut spans, mut open, mut depth) = (Vec::with_capacity(64), Vec::with_capacity(16), 0);
    for (at, opens) in brackets(text) {
        if opens {
            open.push((spans.len(), at));
            spans.push(Span { bytes: 0, inner: 0 });
            depth = depth.max(open.len());
        } else if let Some((index, start)) = open.pop()
            && let Some([span, inner @ ..]) = spans.get_mut(index..)
        {
            *span = Span { bytes: (at + 1 - start) as u32, inner: inner.len() as u32 };
        }
    }
    (if u32::try_from(text.len()).is_ok() { spans } else { Vec::new() }, depth)
}

/// The items of an array, or the names and values of an object in turn.
pub fn pieces<'a>((text, spans): Piece<'a>) -> impl Iterator<Item = Piece<'a>> {
    let (mut rest, mut spans) = (text.get(1..).unwrap_or_default(), spans.get(1..).unwrap_or_default());
    std::iter::from_fn(move || {
        rest = rest.get(next_start(rest)?..)?;
        let (bytes, count) = match (rest.bytes().next()?, spans.first()) {
            (b'}' | b']', _) => return None,
            (b'{' | b'[', Some(span)) => (span.bytes as usize, 1 + span.inner as usize),
            (b'{' | b'[', None) => (container_end(rest)?, 0),
            (b'"', _) => (string_end(rest.as_bytes(), 0)?, 0),
            _ => (literal_end(rest)?, 0),
        };
        let (value, own);
        ((value, rest), (own, spans)) = (rest.split_at_checked(bytes)?, spans.split_at_checked(count)?);
        Some((value, own))
    })
}

/// Where the next name, value or closing bracket is.
pub fn next_start(text: &str) -> Option<usize> {
    text.bytes().position(|byte| !is_between(byte))
}

/// Just past the number, boolean or `null` that `text` begins with, unless nothing follows it.
pub fn literal_end(text: &str) -> Option<usize> {
    text.bytes().position(|byte| is_between(byte) || matches!(byte, b'}' | b']'))
}

fn is_between(byte: u8) -> bool {
    matches!(byte, b',' | b':' | ..=b' ')
}

fn container_end(text: &str) -> Option<usize> {
    let mut depth = 0;
    brackets(text).find_map(|(at, opens)| {
        depth += if opens { 1 } else { -1_isize };
        (depth == 0).then_some(at + 1)
    })
}

/// Where each bracket outside a string is, and whether it opens.
fn brackets(text: &str) -> impl Iterator<Item = (usize, bool)> {
    let (bytes, mut at) = (text.as_bytes(), 0);
    std::iter::from_fn(move || {
        loop {
            let (here, byte) = (at, *bytes.get(at)?);
            at = if byte == b'"' { string_end(bytes, here)? } else { here + 1 };
            if matches!(byte, b'{' | b'[' | b'}' | b']') {
                return Some((here, matches!(byte, b'{' | b'[')));
            }
        }
    })
}

/// Just past the string whose opening quote is at `start`.
pub fn string_end(bytes: &[u8], start: usize) -> Option<usize> {
    let mut at = start + 1;
    loop {
        at += quote_or_backslash(bytes.get(at..)?)?;
        if bytes.get(at) == Some(&b'"') {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// Tests eight bytes at a time. Most strings here are too short to repay a call to `memchr`.
fn quote_or_backslash(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // The lowest bit that this sets is in the first byte that equals `byte`.
    let equal = |word: u64, byte: u8| {
        let difference = word ^ (ONES * u64::from(byte));
        difference.wrapping_sub(ONES) & !difference & (ONES << 7)
    };
    let (words, rest) = bytes.as_chunks();
    for (index, word) in words.iter().copied().map(u64::from_le_bytes).enumerate() {
        let found = equal(word, b'"') | equal(word, b'\\');
        if found != 0 {
            return Some(8 * index + found.trailing_zeros() as usize / 8);
        }
    }
    Some(8 * words.len() + rest.iter().position(|byte| matches!(byte, b'"' | b'\\'))?)
}
