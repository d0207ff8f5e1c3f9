//! A hash that is equal for equal JSON values, however they are written. Every open and close pays for one.
//!
//! `1.50` is `1.5`, and a `null` member is absent. These are stored, so how they are made must not change.

use xxhash_rust::xxh3::xxh3_64;

use super::scan::{literal_end, next_start, string_end};

const NULL: u64 = 0;

/// `text` is well-formed.
pub fn digest(text: &str) -> u64 {
    Reader { rest: text, may_have_escapes: text.contains('\\') }.next().unwrap_or(NULL)
}

/// Reads the text once, from its start to its end.
struct Reader<'a> {
    rest: &'a str,
    may_have_escapes: bool,
}

impl<'a> Reader<'a> {
    /// The next name or value. `None` at the end of its object or array.
    fn next(&mut self) -> Option<u64> {
        self.take(next_start(self.rest)?)?;
        match self.rest.bytes().next()? {
            b'"' => self.take(string_end(self.rest.as_bytes(), 0)?).map(|it| self.of_string(it)),
            b'{' => {
                self.take(1)?;
                let members = std::iter::from_fn(|| Some((self.next()?, self.next()?)));
                Some(
                    members
                        .filter(|(_, value)| *value != NULL)
                        .map(|(name, value)| mix(name, value))
                        .fold(1, u64::wrapping_add),
                )
            }
            b'[' => self.take(1).map(|_| std::iter::from_fn(|| self.next()).fold(2, mix)),
            b'}' | b']' => self.take(1).and(None),
            _ => self.take(literal_end(self.rest).unwrap_or(self.rest.len())).map(of_literal),
        }
    }

    fn take(&mut self, bytes: usize) -> Option<&'a str> {
        let taken;
        (taken, self.rest) = self.rest.split_at_checked(bytes)?;
        Some(taken)
    }

    fn of_string(&self, quoted: &str) -> u64 {
        let unescaped =
            (self.may_have_escapes && quoted.contains('\\')).then(|| serde_json::from_str::<String>(quoted).ok());
        xxh3_64(unescaped.flatten().map(|it| format!("\"{it}\"")).as_deref().unwrap_or(quoted).as_bytes())
    }
}

fn of_literal(text: &str) -> u64 {
    match text {
        "null" => NULL,
        _ => text.parse::<f64>().map_or_else(|_| xxh3_64(text.as_bytes()), |number| mix(3, number.to_bits())),
    }
}

fn mix(first: u64, second: u64) -> u64 {
    xxh3_64(&(u128::from(first) << 64 | u128::from(second)).to_le_bytes())
}

#[test]
fn only_the_values_count() {
    let plain = digest(r#"{"a":[1.5,"é",{},true],"b":{"c":"\"x"}}"#);
    assert_eq!(plain, digest(r#" { "b": {"c": "\u0022x", "d": null}, "\u0061": [15.0e-1, "\u00e9", { }, true] } "#));
    let others = [
        r#"{"a":["é",1.5,{},true],"b":{"c":"\"x"}}"#,
        r#"{"b":[1.5,"é",{},true],"a":{"c":"\"x"}}"#,
        r#"{"a":[1.5,"é",{},true],"b":{}}"#,
    ];
    let small =
        ["1", r#""1""#, "[1]", "[[1]]", "[]", "{}", "[null]", "null", "true", "false", r#"{"a":"b"}"#, r#"{"b":"a"}"#];
    let all: std::collections::HashSet<_> = others.into_iter().chain(small).map(digest).chain([plain]).collect();
    assert_eq!(all.len(), others.len() + small.len() + 1);
}
