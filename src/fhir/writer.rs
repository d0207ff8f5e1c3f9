//! Writes JSON around raw values without parsing them.

use super::{Json, Object, RawJson, scan::plain_end};

/// Builds an object member by member.
#[must_use]
pub struct ObjectWriter(String);

impl Default for ObjectWriter {
    fn default() -> Self {
        Self::with_capacity(128)
    }
}

impl ObjectWriter {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(String::with_capacity(bytes) + "{")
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
        // With room for the braces that close it, so that a large value is copied once.
        self.0.reserve(value.text().len() + 2);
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

    /// Writes nothing for an empty one, which FHIR's JSON does not allow.
    pub fn text(self, name: &str, value: &str) -> Self {
        self.optional(name, Some(value).filter(|it| !it.is_empty()))
    }

    /// Writes nothing for an empty one, which FHIR's JSON does not allow.
    pub fn list(self, name: &str, items: impl IntoIterator<Item = RawJson>) -> Self {
        let mut items = items.into_iter().peekable();
        if items.peek().is_none() { self } else { self.raw(name, &array(items)) }
    }

    /// A member that is an object, written in place.
    pub fn object(mut self, name: &str, write: impl FnOnce(Self) -> Self) -> Self {
        self.begin(name);
        Self(write(Self(self.0 + "{")).0 + "}")
    }

    /// A member that is an array, written in place.
    pub fn array(mut self, name: &str, write: impl FnOnce(ArrayWriter) -> ArrayWriter) -> Self {
        self.begin(name);
        Self(write(ArrayWriter(self.0 + "[")).0 + "]")
    }

    /// Like [`Self::list`], with an object written in place for each item.
    pub fn objects<T>(self, name: &str, items: impl IntoIterator<Item = T>, write: impl Fn(Self, T) -> Self) -> Self {
        let mut items = items.into_iter().peekable();
        if items.peek().is_none() {
            return self;
        }
        self.array(name, |array| items.fold(array, |array, item| array.object(|it| write(it, item))))
    }

    pub fn finish(self) -> RawJson {
        RawJson::well_formed(self.0 + "}")
    }

    fn begin(&mut self, name: &str) {
        if !self.0.ends_with('{') {
            self.0.push(',');
        }
        self.quote(name);
        self.0.push(':');
    }

    fn quote(&mut self, text: &str) {
        if plain_end(text.as_bytes(), 0) < text.len() {
            self.0.push_str(RawJson::string(text).text());
        } else {
            self.0.push('"');
            self.0.push_str(text);
            self.0.push('"');
        }
    }
}

#[must_use]
pub struct ArrayWriter(String);

impl ArrayWriter {
    pub fn json(self, value: Json<'_>) -> Self {
        Self(self.begin() + value.text())
    }

    pub fn object(self, write: impl FnOnce(ObjectWriter) -> ObjectWriter) -> Self {
        Self(write(ObjectWriter(self.begin() + "{")).0 + "}")
    }

    fn begin(self) -> String {
        if self.0.ends_with('[') { self.0 } else { self.0 + "," }
    }
}

/// An array of raw values.
pub fn array(items: impl IntoIterator<Item = RawJson>) -> RawJson {
    let items = Vec::from_iter(items);
    let mut text = String::with_capacity(items.iter().map(|item| item.text().len() + 1).sum::<usize>() + 2) + "[";
    for item in items {
        if text.len() > 1 {
            text.push(',');
        }
        text.push_str(item.text());
    }
    text.push(']');
    RawJson::well_formed(text)
}
