//! JSON that stays as its sender wrote it, and is read one level at a time.

use std::{borrow::Cow, sync::Arc};

use bytestring::ByteString;
use serde::{Deserialize, Deserializer, Serialize, Serializer, ser};
use serde_json::value::RawValue;

use super::{
    Outline, outline,
    scan::{self, Piece, Pieces, Span},
};

/// One well-formed JSON value in shared bytes.
#[derive(Clone, Debug)]
pub struct RawJson {
    text: ByteString,
    /// Only of a resource on its way through an update, which is read several times.
    pub(super) spans: Option<Arc<[Span]>>,
}

/// A longer resource does not keep its spans. Nor does one whose spans would outweigh half its text.
const MAX_OUTLINED_BYTES: usize = 16 << 10;

impl RawJson {
    /// The error describes the syntax and never quotes the text.
    pub fn parse(text: &str) -> serde_json::Result<Self> {
        Outline::parse(text).map(|it| it.json)
    }

    pub fn string(text: &str) -> Self {
        Self::from_value(&text.into())
    }

    pub fn from_value(value: &serde_json::Value) -> Self {
        Self::well_formed(value.to_string())
    }

    pub(super) fn well_formed(text: impl Into<ByteString>) -> Self {
        Self { text: text.into(), spans: None }
    }

    pub fn view(&self) -> Json<'_> {
        Json(&self.text, self.spans.as_deref().unwrap_or_default())
    }

    /// Worth its one pass over the text if more than one level is to be read.
    pub fn outline(&self) -> Outline {
        self.clone().into()
    }

    /// Shares the bytes of `part`, which must have been read from `self`.
    pub fn share(&self, part: Json<'_>) -> Self {
        Self::well_formed(self.text.slice_ref(part.0))
    }

    /// Like [`Self::share`], but a small part keeps what an [`Outline`] has found out about it.
    pub fn share_outlined(&self, part: Json<'_>) -> Self {
        let Json(text, spans) = part;
        let is_worth_it = !spans.is_empty() && (2 * size_of_val(spans)..=MAX_OUTLINED_BYTES).contains(&text.len());
        Self { spans: is_worth_it.then(|| spans.into()), ..self.share(part) }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn into_bytes(self) -> bytes::Bytes {
        self.text.into_bytes()
    }
}

impl PartialEq for RawJson {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for RawJson {}

impl Serialize for RawJson {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let raw: &RawValue = serde_json::from_str(&self.text).map_err(ser::Error::custom)?;
        raw.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for RawJson {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let raw: Box<str> = Box::<RawValue>::deserialize(deserializer)?.into();
        Ok(Self::well_formed(raw))
    }
}

/// A borrowed, well-formed JSON value. Asking for the wrong shape gives `None`.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a>(&'a str, &'a [Span]);

impl<'a> Json<'a> {
    pub(super) fn outlined(text: &'a str, spans: &'a [Span]) -> Self {
        Self(text, spans)
    }

    pub fn text(self) -> &'a str {
        self.0
    }

    /// A copy that does not keep the surrounding document alive.
    pub fn to_raw(self) -> RawJson {
        RawJson::well_formed(self.0)
    }

    pub fn is_null(self) -> bool {
        self.0 == "null"
    }

    pub fn string(self) -> Option<Cow<'a, str>> {
        let inner = self.0.strip_prefix('"')?.strip_suffix('"')?;
        if scan::plain_end(self.0.as_bytes(), 1) <= inner.len() {
            serde_json::from_str(self.0).ok().map(Cow::Owned)
        } else {
            Some(Cow::Borrowed(inner))
        }
    }

    pub fn object(self) -> Option<Object<'a>> {
        let (mut pieces, mut members) = (self.pieces('{')?, Vec::with_capacity(8));
        while let Some(name) = pieces.next() {
            // A name with half a surrogate pair is none that a rule asks for, and must not hide the others.
            let name = match name.is_escaped {
                true => serde_json::from_str(name.text).map_or(name.text.into(), Cow::Owned),
                false => name.text.get(1..name.text.len() - 1)?.into(),
            };
            members.push((name, pieces.next()?.into()));
        }
        Some(Object(members))
    }

    pub fn array(self) -> Option<Items<'a>> {
        self.pieces('[').map(Items::Many)
    }

    /// The items of an array; any other value is a list of one.
    pub fn one_or_many(self) -> Items<'a> {
        self.array().unwrap_or(Items::One(Some(self)))
    }

    /// Equal but for spacing, escapes and the order of members. `1.50` differs from `1.5`.
    pub fn same_as(self, other: Json<'_>) -> bool {
        if self.0 == other.0 {
            true
        } else if let (Some(ours), Some(theirs)) = (self.object(), other.object()) {
            let (ours, theirs) = (ours.by_name(), theirs.by_name());
            ours.len() == theirs.len()
                && ours.iter().all(|(name, value)| theirs.get(name).is_some_and(|it| value.same_as(*it)))
        } else if let (Some(ours), Some(theirs)) = (self.array(), other.array()) {
            ours.clone().count() == theirs.clone().count() && ours.zip(theirs).all(|(a, b)| a.same_as(b))
        } else {
            self.string().is_some_and(|text| Some(text) == other.string())
        }
    }

    /// A hash that is equal for equal values, however they are written.
    pub fn digest(self) -> u64 {
        self.1.first().and_then(|span| span.digest).map_or_else(|| outline::digest(self.0), u64::from)
    }

    /// Read level by level, to be compared with what serde_json reads.
    #[cfg(any(fuzzing, test))]
    pub fn rebuild(self) -> Option<serde_json::Value> {
        match (self.object(), self.array()) {
            (Some(object), _) => object.members().map(|(name, value)| Some((name, value.rebuild()?))).collect(),
            (_, Some(items)) => items.map(Self::rebuild).collect(),
            _ => serde_json::from_str(self.0).ok(),
        }
    }

    fn pieces(self, bracket: char) -> Option<Pieces<'a>> {
        self.0.starts_with(bracket).then(|| Pieces::of(self.0, self.1))
    }
}

impl<'a> From<Piece<'a>> for Json<'a> {
    fn from(piece: Piece<'a>) -> Self {
        Self(piece.text, piece.spans)
    }
}

/// The items of an array, or a value that stands for an array of one. Nothing is read before it is asked for.
#[derive(Clone)]
pub enum Items<'a> {
    One(Option<Json<'a>>),
    Many(Pieces<'a>),
}

impl<'a> Iterator for Items<'a> {
    type Item = Json<'a>;

    fn next(&mut self) -> Option<Json<'a>> {
        match self {
            Self::One(value) => value.take(),
            Self::Many(pieces) => pieces.next().map(Json::from),
        }
    }
}

/// An object's members. `null` counts as absent, and the last of a repeated name wins,
/// as it does in the JSON parsers of most subscribers.
#[derive(Debug, Default)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Json<'a>)>);

impl<'a> Object<'a> {
    pub fn get(&self, name: &str) -> Option<Json<'a>> {
        let (_, value) = self.0.iter().rfind(|(key, _)| key == name)?;
        (!value.is_null()).then_some(*value)
    }

    /// A member that is a string and not empty.
    pub fn string(&self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name)?.string().filter(|text| !text.is_empty())
    }

    pub fn object(&self, name: &str) -> Option<Self> {
        self.get(name)?.object()
    }

    /// The objects in a member that holds one or an array of them.
    pub fn objects(&self, name: &str) -> impl Iterator<Item = Self> + use<'a> {
        let mut items = self.items(name);
        std::iter::from_fn(move || items.find_map(Json::object))
    }

    /// The values in a member that holds one or an array of them.
    pub fn items(&self, name: &str) -> Items<'a> {
        self.get(name).map_or(Items::One(None), Json::one_or_many)
    }

    /// Every member as written, `null` and repeated ones too.
    pub fn members(&self) -> impl Iterator<Item = (&str, Json<'a>)> {
        self.0.iter().map(|(name, value)| (name.as_ref(), *value))
    }

    /// The members that count, in their order.
    pub fn by_name(&self) -> indexmap::IndexMap<&str, Json<'a>> {
        let mut members: indexmap::IndexMap<_, _> = self.members().collect();
        members.retain(|_, value| !value.is_null());
        members
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::Value;

    use super::*;

    fn json(text: &str) -> RawJson {
        RawJson::parse(text).unwrap()
    }

    #[test]
    fn sameness_ignores_layout_but_not_precision() {
        let value = json(r#"{"a":[1.50,"é"],"b":true}"#);
        let respelled = json(r#"{ "b": true, "c": null, "a": [1.50, "\u00e9"] }"#);
        assert!(value.view().same_as(respelled.view()));
        assert!(!value.view().same_as(json(r#"{"a":[1.5,"é"],"b":true}"#).view()));
    }

    fn values() -> impl Strategy<Value = Value> {
        let text = r#"[\\"{}\[\],: aé\n]{0,12}"#;
        let leaf = prop_oneof![
            Just(Value::Null),
            any::<bool>().prop_map_into(),
            any::<i32>().prop_map_into(),
            text.prop_map_into()
        ];
        leaf.prop_recursive(4, 40, 5, move |inner| {
            let array = prop::collection::vec(inner.clone(), 0..5).prop_map_into();
            prop_oneof![array, prop::collection::vec((text, inner), 0..5).prop_map(Value::from_iter)]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn reading_level_by_level_agrees_with_serde_json(value in values()) {
            for written in [json(&format!("{value}")), json(&format!(" {value:#}\r\n"))] {
                prop_assert_eq!(&written.view().rebuild().unwrap(), &value);
                prop_assert_eq!(&written.outline().view().rebuild().unwrap(), &value);
            }
        }
    }
}
