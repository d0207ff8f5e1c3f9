//! A session and its changes as they are stored.
//!
//! [`format1`] has the types that are written, and nothing else depends on serde. The other
//! modules convert between those and the session's own, which are therefore free to change.

mod changes;
mod format1;
mod replay;
mod state;
mod subscribers;

pub use format1::{Change, Context, Person, Session};

use crate::{
    fhir::Reference,
    protocol::{Error, RetryKey},
};

pub fn read_reference(text: &str) -> Result<Reference, Error> {
    let reference = text.split_once('/').and_then(|(type_name, id)| Reference::new(type_name, id));
    reference.ok_or_else(|| Error::invalid("a stored reference is not Type/id"))
}

fn read_references(texts: &[String]) -> Result<Vec<Reference>, Error> {
    texts.iter().map(|text| read_reference(text)).collect()
}

fn write_references(references: &[Reference]) -> Vec<String> {
    references.iter().map(|it| it.as_str().into()).collect()
}

fn read_key(exact: format1::Fingerprint, by_value: Option<format1::Fingerprint>) -> RetryKey {
    RetryKey { exact: exact.into(), by_value: by_value.map(Into::into) }
}
