//! Writes JSON around raw values without parsing them.

use super::{Json, Object, RawJson};

/// Builds an object member by member.
#[derive(Default)]
#[must_use]
pub struct ObjectWriter(String);

impl ObjectWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes))
    }

    /// Starts from `object`, less the members named.
    pub fn without(object: &Object<'_>, names: &[&str]) -> Self {
        Self::default().members_except(object, names)
    }

    pub fn members_except(self, object: &Object<'_>, names: &[&str]) -> Self {
        let kept = object.members().filter(|(name, _)| !names.contains(name));
        kept.fold(self, |writer, (name, value)| writer.json(name, value))
    }

    pub fn json(mut self, name: &str, value: Json<'_>) -> Self {
        self.begin(name);
        self.0.push_str(value.text());
        self
    }

    pub fn raw(self, name: &str, value: &RawJson) -> Self {
        self.json(name, value.view())
    }

    pub fn string(mut self, name: &str, value: &str) -> Self {
        self.begin(name);
        self.quote(value);
        self
    }

    pub fn optional(self, name: &str, value: Option<&str>) -> Self {
        match value {
            Some(value) => self.string(name, value),
            None => self,
        }
    }

    pub fn finish(mut self) -> RawJson {
        self.0.push_str(if self.0.is_empty() { "{}" } else { "}" });
        RawJson::well_formed(self.0)
    }

    fn begin(&mut self, name: &str) {
        self.0.push(if self.0.is_empty() { '{' } else { ',' });
        self.quote(name);
        self.0.push(':');
    }

    fn quote(&mut self, text: &str) {
        if text.bytes().any(|byte| matches!(byte, b'"' | b'\\' | ..b' ')) {
            self.0.push_str(RawJson::string(text).text());
        } else {
            self.0.extend(["\"", text, "\""]);
        }
    }
}

/// An array of raw values.
pub fn array(items: impl IntoIterator<Item = RawJson>) -> RawJson {
    let mut text = String::from("[");
    for item in items {
        if text.len() > 1 {
            text.push(',');
        }
        text.push_str(item.text());
    }
    text.push(']');
    RawJson::well_formed(text)
}
