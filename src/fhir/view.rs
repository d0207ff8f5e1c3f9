//! Typed fields of raw resources. An oddly shaped resource only gives empty answers.

use super::{Identifier, Json, Object, Reference};

/// How many of a resource's identifiers are read. Comparing two lists takes the square of it.
const MAX_IDENTIFIERS: usize = 128;

/// A resource of FHIR R4 or R5.
#[derive(Default)]
pub struct Resource<'a>(Object<'a>);

impl<'a> Resource<'a> {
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

    pub fn identifiers(&self) -> Vec<Identifier> {
        self.0.objects("identifier").take(MAX_IDENTIFIERS).map(|it| Identifier::read(&it)).collect()
    }

    /// The first identifier of type MR, or a sole identifier that has no type.
    pub fn mrn(&self) -> Option<String> {
        match self.identifiers().as_slice() {
            [sole] if sole.type_code.is_empty() => Some(sole.value.clone()),
            all => all.iter().find(|it| it.type_code == Identifier::MRN).map(|it| it.value.clone()),
        }
    }

    /// The family and given names: the official ones, or else the first.
    pub fn name(&self) -> (String, Vec<String>) {
        let is_official = |name: &Object| name.string("use").is_some_and(|it| it == "official");
        let name = self.0.objects("name").min_by_key(|name| !is_official(name)).unwrap_or_default();
        let given = name.get("given").map(Json::one_or_many).unwrap_or_default();
        (
            name.string("family").unwrap_or_default().into(),
            given.into_iter().filter_map(|it| it.string().map(String::from)).collect(),
        )
    }

    /// Without the `urn:oid:` prefix.
    pub fn study_instance_uids(&self) -> Vec<String> {
        let uids = self.identifiers().into_iter().filter(|it| it.system == Identifier::DICOM_UID);
        uids.map(|uid| uid.value.trim_start_matches("urn:oid:").to_owned()).collect()
    }

    /// Accession numbers where an R4 study has them.
    pub fn accessions_in_identifier(&self) -> Vec<String> {
        accessions(self.identifiers().into_iter())
    }

    /// Accession numbers where a report or an R5 study has them.
    pub fn accessions_in_based_on(&self) -> Vec<String> {
        let orders = self.0.objects("basedOn").take(MAX_IDENTIFIERS).filter_map(|order| order.object("identifier"));
        accessions(orders.map(|it| Identifier::read(&it)))
    }
}

fn accessions(identifiers: impl Iterator<Item = Identifier>) -> Vec<String> {
    identifiers.filter(|it| it.type_code == Identifier::ACCESSION).map(|it| it.value).collect()
}
