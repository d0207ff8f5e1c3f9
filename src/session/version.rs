//! The form of the versions that this hub gives out.
//!
//! A version is a UUID that says which *opening* it belongs to: one context, from its first open to
//! its close. So any replica or bridge knows the version of a context that has since been closed and
//! opened again, with nothing stored. Versions outlive releases, so the form must not change.

use std::sync::Arc;

use uuid::{Builder, Uuid};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

/// The first six bytes of each of an opening's versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpeningId(pub [u8; 6]);

/// What a version of this hub's says of itself.
#[derive(Clone, Copy)]
pub struct Marks {
    pub opening: OpeningId,
    /// It was given to the open that began its opening.
    pub is_first: bool,
}

const FIRST_BYTE: usize = 7;

/// Without an `opening` it begins one. `unique` is never the same twice.
pub fn new_version(opening: Option<OpeningId>, is_first: bool, unique: &str) -> Arc<str> {
    let mut bytes = Builder::from_random_bytes(xxh3_128(unique.as_bytes()).to_le_bytes()).into_uuid().into_bytes();
    if let Some(OpeningId(id)) = opening {
        bytes[..6].copy_from_slice(&id);
    }
    bytes[FIRST_BYTE] = bytes[FIRST_BYTE] & !1 | u8::from(is_first);
    let checksum = checksum(&bytes);
    bytes[13..].copy_from_slice(&checksum);
    Arc::from(&*Uuid::from_bytes(bytes).hyphenated().encode_lower(&mut Uuid::encode_buffer()))
}

/// `None` for a version of another hub's, or of the first release's.
pub fn marks_of(version: &str) -> Option<Marks> {
    let bytes = Uuid::try_parse(version).ok()?.into_bytes();
    let marks = Marks { opening: OpeningId(*bytes.first_chunk()?), is_first: bytes[FIRST_BYTE] & 1 == 1 };
    (bytes[13..] == checksum(&bytes)).then_some(marks)
}

/// The opening that a version names, as text.
pub fn opening_mark(version: &str) -> Option<String> {
    let [a, b, c, d, e, f] = marks_of(version)?.opening.0;
    Some(format!("{:012x}", u64::from_be_bytes([0, 0, a, b, c, d, e, f])))
}

/// Whether `stale` cannot be the version of another opening than `current` is, as far as their forms show.
pub fn cannot_be_of_another_opening(stale: &str, current: &str) -> bool {
    let opening = |version| marks_of(version).map(|it| it.opening);
    let is_made_up = Uuid::try_parse(current).is_ok() && Uuid::try_parse(stale).is_err();
    is_made_up || (opening(stale).is_some() && opening(stale) == opening(current))
}

fn checksum(bytes: &[u8; 16]) -> [u8; 3] {
    let [a, b, c, ..] = xxh3_64(&bytes[..13]).to_le_bytes();
    [a, b, c]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_a_uuid_that_names_its_opening() {
        let first = new_version(None, true, "a");
        let opening = marks_of(&first).unwrap().opening;
        let second = new_version(Some(opening), false, "b");
        assert_eq!(
            (&*first, &*second),
            ("1f4e961e-b632-46e7-b468-f15a700a230d", "1f4e961e-b632-4a56-947f-c91ae34e930f")
        );
        assert_eq!(Uuid::parse_str(&second).unwrap().get_version_num(), 4);
        assert_eq!(
            [&first, &second].map(|it| marks_of(it).map(|it| (it.opening, it.is_first))),
            [true, false].map(|it| Some((opening, it)))
        );
        assert!(marks_of("db6c5957-cf35-4e80-8f48-13da8247615e").is_none());
    }
}
