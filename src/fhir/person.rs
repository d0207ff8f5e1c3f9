//! The one test of whether two Patient resources are one person.

use xxhash_rust::xxh3::xxh3_64;

use super::{Reference, Resource, Systems, identifier::Standing};

/// How many of a patient's identifiers count, record numbers first. A comparison takes the square of it.
const MAX_NUMBERS: usize = 32;

/// What tells a patient from another. Texts are held as digests, so it is small whatever the resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Person {
    pub id: Option<Digest>,
    pub identifiers: Vec<Number>,
    pub birth_date: Option<Digest>,
    pub name: Option<Digest>,
}

/// XXH3 of a text. These are stored, so how they are made must not change.
pub type Digest = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number {
    pub system: Option<Digest>,
    pub value: Digest,
    pub is_mrn: bool,
    pub is_retired: bool,
}

impl Person {
    pub fn new(id: Option<&Reference>, patient: &Resource<'_>, systems: &Systems) -> Self {
        let all = patient.identifiers();
        let identifiers = all.iter().filter_map(|it| {
            let is_mrn = systems.mrn().evidence(it, all.len()).is_some();
            let is_retired = it.standing == Standing::Retired;
            Some(Number { system: digest(&it.system), value: digest(&it.value)?, is_mrn, is_retired })
        });
        let mut identifiers: Vec<_> = identifiers.collect();
        identifiers.sort_by_key(|it| (!it.is_mrn, it.is_retired));
        identifiers.truncate(MAX_NUMBERS);
        let (mut name, given) = patient.name();
        given.iter().for_each(|it| name.extend(["\n", it]));
        Self {
            id: id.and_then(|it| digest(it.id())),
            identifiers,
            birth_date: digest(&patient.string("birthDate")),
            name: digest(&name.to_lowercase()),
        }
    }

    /// Whether it has the id of `other`, and nothing else to go by.
    pub fn is_a_mention_of(&self, other: &Self) -> bool {
        self.identifiers.is_empty() && self.birth_date.is_none() && self.name.is_none() && agree(self.id, other.id)
    }

    /// Whether the two are known to be different people.
    pub fn is_another_than(&self, other: &Self) -> bool {
        if std::ptr::eq(self, other) {
            return false;
        }
        let pairs = || self.identifiers.iter().flat_map(|ours| other.identifiers.iter().map(move |it| (ours, it)));
        let mrns = || pairs().filter(|(a, b)| a.is_mrn && b.is_mrn && !differ(a.system, b.system));
        let is_equal = |(a, b): (&Number, &Number)| a.value == b.value;
        let numbers_differ = if mrns().next().is_some() {
            !mrns().any(is_equal)
        } else {
            let is_any_shared = pairs().any(|(a, b)| a.value == b.value && !differ(a.system, b.system));
            !is_any_shared && pairs().any(|(a, b)| agree(a.system, b.system))
        };
        // A number may have been retired because it was somebody else's.
        let proves_sameness = |(a, b): (&Number, &Number)| {
            let is_backed =
                agree(a.system, b.system) || agree(self.birth_date, other.birth_date) || agree(self.name, other.name);
            a.value == b.value && !a.is_retired && !b.is_retired && is_backed
        };
        let is_same = || !differ(self.birth_date, other.birth_date) && mrns().any(proves_sameness);
        numbers_differ || (differ(self.id, other.id) && !is_same())
    }
}

fn digest(text: &str) -> Option<Digest> {
    Some(text.trim()).filter(|it| !it.is_empty()).map(|it| xxh3_64(it.as_bytes()))
}

fn agree(ours: Option<Digest>, theirs: Option<Digest>) -> bool {
    ours.is_some() && ours == theirs
}

fn differ(ours: Option<Digest>, theirs: Option<Digest>) -> bool {
    ours.is_some() && theirs.is_some() && ours != theirs
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::fhir::RawJson;

    /// Words are `id=`, `born=`, `name=`, or an identifier as `TYPE|SYSTEM|VALUE`, with `|old` if it is retired.
    fn person(words: &str) -> Person {
        let field = |name: &str| words.split(' ').find_map(|word| word.strip_prefix(name));
        let identifiers = words.split(' ').filter(|word| word.contains('|')).map(|word| {
            let parts: Vec<_> = word.split('|').collect();
            json!({"type": {"coding": [{"code": parts[0]}]}, "system": parts[1], "value": parts[2], "use": parts.get(3)})
        });
        let patient = json!({
            "identifier": identifiers.collect::<Value>(),
            "birthDate": field("born="),
            "name": [{"family": field("name=")}],
        });
        let systems = Systems { mrn: vec!["site".into()], ..Systems::default() };
        let id = field("id=").and_then(|id| Reference::new("Patient", id));
        Person::new(id.as_ref(), &Resource::new(RawJson::from_value(&patient).view()), &systems)
    }

    #[test]
    fn two_patients_are_one_person_or_another() {
        for (ours, theirs, is_another) in [
            ("id=1 MR|a|7", "id=1 MR|a|8", true),
            ("id=1 MR|a|7", "id=1 MR||8", true),
            ("id=1 |site|7 SS|x|1", "id=1 |site|8 SS|x|1", true),
            ("id=1 MR|a|7 SS|x|1", "id=1 MR|a|7 SS|x|2", false),
            ("id=1 MR|a|7 MR|a|8", "id=1 MR|a|8", false),
            ("id=1 MR|a|7", "id=1 MR|b|8", false),
            ("id=1 MR|a|7 SS|x|1", "id=1 MR|b|8 SS|x|2", true),
            ("id=1 SS|x|1 DL|y|5", "id=1 SS|x|2 DL|y|5", false),
            ("id=1 MR|a|7", "id=2 MR|a|7", false),
            ("id=1 MR|a|7 born=1970", "id=2 MR|a|7 born=1971", true),
            ("id=1 MR|a|7", "id=2 MR|b|7", true),
            ("id=1 MR||7", "id=2 MR||7", true),
            ("id=1 MR||7 born=1970", "id=2 MR|a|7 born=1970", false),
            ("id=1 MR||7 name=Sample", "id=2 ||7 name=SAMPLE", false),
            ("id=1 MR|a| born=1970", "id=2 MR|a| born=1970", true),
            ("id=1 SS|x|1", "id=2 SS|x|1", true),
            ("id=1 MR|a|7|old MR|a|8", "id=2 MR|a|7", true),
            ("id=1 MR|a|7|old MR|a|8", "id=1 MR|a|7", false),
            ("id=1", "id=2", true),
            ("id=1", "id=1 MR|a|7", false),
            ("MR|a|7", "id=2 MR|a|8", true),
            ("", "id=2 MR|a|8", false),
        ] {
            let found = (person(ours).is_another_than(&person(theirs)), person(theirs).is_another_than(&person(ours)));
            assert_eq!(found, (is_another, is_another), "{ours} and {theirs}");
        }
    }
}
