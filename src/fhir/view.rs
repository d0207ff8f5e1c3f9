//! Typed fields of raw resources. An oddly shaped resource only gives empty answers.

use std::borrow::Cow;

use super::{Identifier, Json, Object, Reference, Systems, identifier::Standing};

/// How many of a resource's identifiers are read. Comparing two lists takes the square of it.
const MAX_IDENTIFIERS: usize = 128;
const MAX_GIVEN_NAMES: usize = 128;

/// A resource of FHIR R4 or R5.
#[derive(Default)]
pub struct Resource<'a>(Object<'a>);

impl<'a> Resource<'a> {
    /// The members that identify a study or a report: in R4, in R5, and in FHIRcast 1 and 2.
    pub const IDENTIFYING: [&'static str; 4] = ["identifier", "basedOn", "uid", "accession"];

    pub fn new(json: Json<'a>) -> Self {
        Self(json.object().unwrap_or_default())
    }

    pub fn has(&self, member: &str) -> bool {
        self.0.get(member).is_some()
    }

    pub fn string(&self, member: &str) -> String {
        self.0.string(member).unwrap_or_default().into()
    }

    pub fn subject(&self) -> Option<Reference> {
        Reference::read(self.0.get("subject").or_else(|| self.0.get("patient"))?)
    }

    /// An absolute one is an id on another server, which says nothing about ours.
    pub fn relative_subject(&self) -> Option<Reference> {
        let subject = self.0.get("subject")?;
        let text = subject.object().and_then(|it| it.string("reference")).or_else(|| subject.string())?;
        Reference::parse(&text).filter(|_| !text.contains("://"))
    }

    pub fn identifiers(&self) -> Vec<Identifier> {
        self.identifiers_in("identifier")
    }

    pub fn mrn(&self, systems: &Systems) -> Option<String> {
        systems.mrn().best(&self.identifiers()).map(String::from)
    }

    /// The family and given names: of those in use the official ones, or else the first.
    pub fn name(&self) -> (String, Vec<String>) {
        let is_official = |name: &Object| name.string("use").is_some_and(|it| it == "official");
        let name = self.0.objects("name").min_by_key(|it| (Standing::of(it), !is_official(it))).unwrap_or_default();
        let given = name.items("given").take(MAX_GIVEN_NAMES);
        (
            name.string("family").unwrap_or_default().into(),
            given.filter_map(|it| it.string().map(String::from)).collect(),
        )
    }

    /// The identifiers in one of its members, such as those of [`Self::IDENTIFYING`].
    pub fn identifiers_in(&self, member: &str) -> Vec<Identifier> {
        let objects = self.0.objects(member).take(MAX_IDENTIFIERS);
        match member {
            "basedOn" => objects.filter_map(|order| Some(Identifier::read(&order.object("identifier")?))).collect(),
            "accession" => objects
                .map(|it| Identifier { type_code: Identifier::ACCESSION.into(), ..Identifier::read(&it) })
                .collect(),
            "uid" => {
                let uid = |value: Cow<'_, str>| Identifier {
                    system: Identifier::DICOM_UID.into(),
                    value: value.into(),
                    ..Identifier::default()
                };
                self.0.string(member).map(uid).into_iter().collect()
            }
            _ => objects.map(|it| Identifier::read(&it)).collect(),
        }
    }

    pub fn all_identifiers(&self) -> Vec<Identifier> {
        Self::IDENTIFYING.into_iter().flat_map(|member| self.identifiers_in(member)).collect()
    }

    /// Equal for two copies that are identified alike. `None` if it has no identifier.
    pub fn identity_digest(&self) -> Option<u64> {
        let digests = Self::IDENTIFYING.into_iter().filter_map(|member| Some(self.0.get(member)?.digest()));
        digests.reduce(u64::wrapping_add)
    }

    pub fn study_instance_uid(&self) -> Option<String> {
        let identifiers = self.all_identifiers();
        let uids = identifiers.iter().filter_map(|it| Some((it.standing, it.as_study_instance_uid()?)));
        uids.min_by_key(|(standing, _)| *standing).map(|(_, uid)| uid.into())
    }

    pub fn study_accession_number(&self, systems: &Systems) -> Option<String> {
        systems.accession().best(&self.all_identifiers()).map(String::from)
    }

    /// A report's own identifier is its accession number only if it says so.
    pub fn report_accession_number(&self, systems: &Systems) -> Option<String> {
        let kind = systems.accession();
        let mut identifiers = self.identifiers_in("basedOn");
        identifiers.extend(self.identifiers().into_iter().filter(|it| kind.is_stated_by(it)));
        kind.best(&identifiers).map(String::from)
    }
}
