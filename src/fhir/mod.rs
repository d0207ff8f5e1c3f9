//! FHIR as far as the hub needs it: raw JSON, references, and typed views of R4 and R5 resources.

mod draft;
pub mod finding;
mod identifier;
mod json;
mod numbers;
mod outline;
mod person;
mod reference;
mod release;
mod resource_type;
mod scan;
mod view;
mod writer;

pub use draft::Draft;
pub use identifier::Identifier;
pub use json::{Items, Json, Object, RawJson};
pub use numbers::Systems;
pub use outline::Outline;
pub use person::{Number, Person};
pub use reference::Reference;
pub use release::Release;
pub use resource_type::ResourceType;
pub use view::Resource;
pub use writer::{ArrayWriter, ObjectWriter, array};
