//! One pass over JSON, which checks it, measures it and notes where its objects and arrays end.

use serde::de::IgnoredAny;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Json, RawJson,
    scan::{Span, depth_of, is_number, literal_end, string_end},
};

/// The pass recurses. No setting allows JSON that nests deeper.
const MAX_DEPTH: usize = 1024;
/// The digest of `null`.
const ABSENT: u64 = 0;

/// A document whose views step over objects and arrays without reading them.
pub struct Outline {
    pub json: RawJson,
    pub shape: Shape,
    spans: Vec<Span>,
}

/// What a document would cost to take apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    /// How many levels of objects and arrays it has.
    pub depth: usize,
    pub values: usize,
    /// Of the object that has most.
    pub members: usize,
}

impl Outline {
    /// The error describes the syntax and never quotes the text.
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        Self::parse_with::<false>(text)
    }

    /// For a document of whose parts [`Json::digest`] will be asked.
    pub fn parse_with_digests(text: &str) -> serde_json::Result<Self> {
        Self::parse_with::<true>(text)
    }

    /// For a document into which `parts` were written, in this order. Those that have their spans are not read again,
    /// and only their depth counts in its shape.
    pub fn around(json: RawJson, parts: &[&RawJson]) -> Self {
        let known = Vec::from_iter(parts.iter().filter_map(|it| Some((it.text(), it.spans.as_deref()?))));
        Self::of(json.clone(), Pass::<false>::around(json.text(), &known))
    }

    pub fn view(&self) -> Json<'_> {
        Json::outlined(self.json.text(), &self.spans)
    }

    fn parse_with<const DIGESTS: bool>(text: &str) -> serde_json::Result<Self> {
        let pass = Pass::<DIGESTS>::over(text);
        if pass.is_none() {
            // serde_json has the last word on what is wrong, and says where.
            serde_json::from_str::<IgnoredAny>(text)?;
        }
        Ok(Self::of(RawJson::well_formed(text.trim_ascii()), pass))
    }

    fn of<const DIGESTS: bool>(json: RawJson, pass: Option<(Pass<'_, DIGESTS>, u64)>) -> Self {
        let too_deep = Shape { depth: MAX_DEPTH + 1, ..Shape::default() };
        let (shape, spans) = pass.map_or((too_deep, None), |(it, _)| (it.shape, it.spans));
        Self { json, shape, spans: spans.unwrap_or_default() }
    }
}

impl From<RawJson> for Outline {
    fn from(json: RawJson) -> Self {
        Self::around(json, &[])
    }
}

/// A hash that is equal for equal values, however they are written: `1.50` is `1.5`, and a `null` member is absent.
/// These are stored, so how they are made must not change.
pub(super) fn digest(text: &str) -> u64 {
    Pass::<true>::over(text).map_or_else(|| xxh3_64(text.as_bytes()), |(_, digest)| digest)
}

/// Each step gives the digest of what it read, or `None` if that is no JSON.
struct Pass<'a, const DIGESTS: bool> {
    text: &'a str,
    at: usize,
    shape: Shape,
    /// `None` once they would take more memory than the text. Views then read what they step over.
    spans: Option<Vec<Span>>,
    /// The objects that are still to come and have been read before.
    known: &'a [(&'a str, &'a [Span])],
}

impl<'a, const DIGESTS: bool> Pass<'a, DIGESTS> {
    fn over(text: &'a str) -> Option<(Self, u64)> {
        Self::around(text, &[])
    }

    fn around(text: &'a str, known: &'a [(&'a str, &'a [Span])]) -> Option<(Self, u64)> {
        // Room that is never written to takes no memory, whereas growing leaves copies behind.
        let room = if text.len() < 64 << 10 { (text.len() / 32).min(256) } else { max_spans(text) };
        let spans = u32::try_from(text.len()).ok().map(|_| Vec::with_capacity(room));
        let mut pass = Self { text, at: 0, shape: Shape::default(), spans, known };
        let digest = pass.value(1)?;
        pass.peek().is_none().then_some((pass, digest))
    }

    #[inline(always)]
    fn value(&mut self, level: usize) -> Option<u64> {
        self.shape.values += 1;
        match self.peek()? {
            b'"' => self.string(),
            b'{' if !DIGESTS && !self.known.is_empty() && self.skip_known(level) => Some(ABSENT),
            b'{' => self.container::<b'}'>(level),
            b'[' => self.container::<b']'>(level),
            _ => self.literal(),
        }
    }

    fn container<const END: u8>(&mut self, level: usize) -> Option<u64> {
        self.shape.depth = self.shape.depth.max(Some(level).filter(|it| *it <= MAX_DEPTH)?);
        let (start, index) = (self.at, self.begin_span());
        let (mut digest, mut count) = (u64::from(END), 0);
        self.at += 1;
        while self.peek()? != END {
            if count > 0 {
                self.skip(b',')?;
            }
            count += 1;
            digest = if END == b'}' {
                digest.wrapping_add(self.member(level)?)
            } else {
                Self::mix(digest, self.value(level + 1)?)
            };
        }
        self.at += 1;
        if END == b'}' {
            self.shape.members = self.shape.members.max(count);
        }
        if let Some([span, inner @ ..]) = self.spans.as_mut().and_then(|it| it.get_mut(index..)) {
            *span = Span { bytes: (self.at - start) as u32, inner: inner.len() as u32, digest: Self::kept(digest) };
        }
        Some(digest)
    }

    /// Returns whether the next known object is here.
    fn skip_known(&mut self, level: usize) -> bool {
        let is_here = |text: &str| self.text.get(self.at..).is_some_and(|rest| rest.starts_with(text));
        let Some(((text, spans), later)) = self.known.split_first().filter(|((text, _), _)| is_here(text)) else {
            return false;
        };
        (self.at, self.known) = (self.at + text.len(), later);
        self.shape.depth = self.shape.depth.max(level - 1 + depth_of(spans));
        self.spans.iter_mut().for_each(|all| all.extend_from_slice(spans));
        true
    }

    #[inline(always)]
    fn member(&mut self, level: usize) -> Option<u64> {
        self.peek().filter(|byte| *byte == b'"')?;
        let name = self.string()?;
        self.skip(b':')?;
        self.value(level + 1).map(|value| if value == ABSENT { ABSENT } else { Self::mix(name, value) })
    }

    #[inline(always)]
    fn string(&mut self) -> Option<u64> {
        let (end, is_escaped) = string_end(self.text.as_bytes(), self.at)?;
        let quoted = std::mem::replace(&mut self.at, end)..end;
        if is_escaped {
            return Self::escaped(self.text.get(quoted)?);
        }
        Some(if DIGESTS { xxh3_64(self.text.as_bytes().get(quoted)?) } else { ABSENT })
    }

    #[cold]
    fn escaped(quoted: &str) -> Option<u64> {
        let IgnoredAny = serde_json::from_str(quoted).ok()?;
        let plain = DIGESTS.then(|| serde_json::from_str::<String>(quoted).ok()).flatten();
        Some(xxh3_64(plain.map(|it| format!("\"{it}\"")).as_deref().unwrap_or(quoted).as_bytes()))
    }

    fn literal(&mut self) -> Option<u64> {
        let end = literal_end(self.text.as_bytes(), self.at);
        let text = self.text.get(std::mem::replace(&mut self.at, end)..end)?;
        (is_number(text) || matches!(text, "true" | "false" | "null")).then_some(())?;
        let of_number = |number: f64| Self::mix(3, number.to_bits());
        let is_counted = DIGESTS && text != "null";
        Some(if is_counted { text.parse().map_or_else(|_| xxh3_64(text.as_bytes()), of_number) } else { ABSENT })
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                byte @ b'!'.. => return Some(byte),
                b' ' | b'\n' | b'\r' | b'\t' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline(always)]
    fn skip(&mut self, expected: u8) -> Option<()> {
        (self.peek()? == expected).then(|| self.at += 1)
    }

    /// Returns the new span's index.
    fn begin_span(&mut self) -> usize {
        self.spans.take_if(|it| it.len() >= max_spans(self.text));
        self.spans.as_mut().map_or(0, |spans| {
            spans.push(Span::default());
            spans.len() - 1
        })
    }

    fn mix(first: u64, second: u64) -> u64 {
        if DIGESTS { xxh3_64(&(u128::from(first) << 64 | u128::from(second)).to_le_bytes()) } else { ABSENT }
    }

    fn kept(digest: u64) -> Option<std::num::NonZero<u64>> {
        digest.try_into().ok().filter(|_| DIGESTS)
    }
}

fn max_spans(text: &str) -> usize {
    1024 + text.len() / size_of::<Span>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_values_count_in_a_digest() {
        let plain = digest(r#"{"a":[1.5,"é",{},true],"b":{"c":"\"x"}}"#);
        let respelled = r#" { "b": {"c": "\u0022x", "d": null}, "\u0061": [15.0e-1, "\u00e9", { }, true] } "#;
        assert_eq!(plain, digest(respelled));
        assert_eq!(plain, Outline::parse_with_digests(respelled).unwrap().view().digest());
        assert_eq!(plain, Outline::parse(respelled).unwrap().view().digest());
        let others = [
            r#"{"a":["é",1.5,{},true],"b":{"c":"\"x"}}"#,
            r#"{"b":[1.5,"é",{},true],"a":{"c":"\"x"}}"#,
            r#"{"a":[1.5,"é",{},true],"b":{}}"#,
            r#"{"a":"b"}"#,
            r#"{"b":"a"}"#,
        ];
        let small = ["1", r#""1""#, "[1]", "[[1]]", "[]", "{}", "[null]", "null", "true", "false"];
        let all: std::collections::HashSet<_> = others.into_iter().chain(small).map(digest).chain([plain]).collect();
        assert_eq!(all.len(), others.len() + small.len() + 1);
    }

    #[test]
    fn brackets_inside_strings_are_no_part_of_the_shape() {
        let shape = |text: &str| Outline::parse(text).unwrap().shape;
        assert_eq!(shape(r#"[["[[\"{{[["]]"#), Shape { depth: 2, values: 3, members: 0 });
        assert_eq!(shape(r#"[["\\",{"a":1,"b":{}}]]"#), Shape { depth: 4, values: 6, members: 2 });
        assert!(shape(&("[".repeat(100_000) + &"]".repeat(100_000))).depth > MAX_DEPTH);
    }

    #[test]
    fn a_part_that_is_not_read_again_gives_the_same_outline() {
        let padding = "x".repeat(200);
        let part = Outline::parse(&format!(r#"{{"a":[{{"b":[]}},{{"c":"{padding}"}}],"d":{{}}}}"#)).unwrap();
        let part = part.json.share_outlined(part.view());
        assert!(part.spans.is_some());
        let whole = Outline::parse(&format!(r#"[{{"a":[]}},{{"r":{0},"s":[{0}]}},[1]]"#, part.text())).unwrap();
        let spliced = Outline::around(whole.json.clone(), &[&part, &part]);
        assert_eq!((&spliced.spans, spliced.shape.depth), (&whole.spans, whole.shape.depth));
        assert!(spliced.shape.values < whole.shape.values);
    }

    #[test]
    fn a_pass_takes_exactly_what_serde_json_takes() {
        let sound = r#" {"a":[1,-0.5e+3,true,null,"x\n\u00e9é"], "long enough name" : {"":[[],{}]}} "#;
        let mut random = fastrand::Rng::with_seed(1);
        let letters: Vec<_> = "{}[]\",:\\ \n\t\u{0}\u{c}\u{1f}\u{7f}019-+.eEutrné".chars().collect();
        let mut taken = 0;
        for _ in 0..20_000 {
            let mut text: Vec<_> = sound.chars().collect();
            for _ in 0..random.usize(1..3) {
                let at = random.usize(..text.len());
                text.splice(
                    at..at + random.usize(..2),
                    random.choice(&letters).copied().filter(|_| random.u8(..4) > 0),
                );
            }
            let text = String::from_iter(text);
            let is_json = serde_json::from_str::<IgnoredAny>(&text).is_ok();
            let verdicts = [Pass::<false>::over(&text).is_some(), Pass::<true>::over(&text).is_some()];
            assert_eq!(verdicts, [is_json; 2], "{text:?}");
            taken += usize::from(is_json);
        }
        assert!((2000..18_000).contains(&taken), "{taken}");
    }
}
