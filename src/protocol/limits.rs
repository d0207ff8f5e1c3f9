//! The limits of one event. Each count is checked before anything is built from what it counts.

use super::{Error, Reason};
use crate::fhir::{Json, Outline};

/// A member takes many times its text while its object is being read.
const MAX_MEMBERS: usize = 65_536;
const MAX_CONTEXT_ENTRIES: usize = 16_384;

#[derive(Clone, Copy, Debug)]
pub struct EventLimits {
    pub bytes: usize,
    pub depth: usize,
    pub bundle_entries: usize,
}

impl EventLimits {
    /// For an event that has been accepted already.
    pub const NONE: Self = Self { bytes: usize::MAX, depth: usize::MAX, bundle_entries: usize::MAX };

    /// A frame that is not read ends its socket, so one that is somewhat too large is read, and then refused.
    pub fn max_frame_bytes(&self) -> usize {
        self.bytes.saturating_add(8 << 20)
    }

    pub fn too_large(&self) -> Error {
        Reason::TooLarge
            .because(format!("an event may have at most {} bytes; share large resources by reference", self.bytes))
    }

    pub fn check(&self, event: &Outline) -> Result<(), Error> {
        self.check_part(event, 0)
    }

    /// Checks an event by its context array, which lies two levels down.
    pub fn check_context(&self, context: &Outline) -> Result<(), Error> {
        self.check_part(context, 2).and_then(|()| self.check_context_entries(context.view()))
    }

    pub fn check_part(&self, part: &Outline, levels_above: usize) -> Result<(), Error> {
        if part.json.text().len() > self.bytes {
            Err(self.too_large())
        } else if levels_above + part.shape.depth > self.depth {
            Err(Reason::TooLarge.because(format!("an event's JSON may nest at most {} levels deep", self.depth)))
        } else {
            check_members(part)
        }
    }

    /// Checks a context array. Each member of its entries becomes a message for gRPC streams.
    pub fn check_context_entries(&self, context: Json<'_>) -> Result<(), Error> {
        self.check_list(context.one_or_many().count())?;
        let members = || context.one_or_many().filter_map(Json::object).map(|it| it.members().count()).sum::<usize>();
        let max = MAX_MEMBERS.max(self.bundle_entries.saturating_mul(4));
        if context.text().len() < 4 * MAX_MEMBERS || members() <= max {
            return Ok(());
        }
        Err(Reason::TooLarge
            .because(format!("the entries of an event's context may have at most {max} JSON members in all")))
    }

    /// What a gRPC request may take once it is decoded, beyond its text.
    pub fn max_decoded_bytes(&self) -> usize {
        self.bytes.saturating_mul(4).max(self.bundle_entries.saturating_mul(1024)).max(32 << 20)
    }

    pub fn check_entries(&self, count: usize) -> Result<(), Error> {
        if count <= self.bundle_entries {
            return Ok(());
        }
        Err(Reason::TooLarge
            .because(format!("an update may have at most {} entries; send it in parts", self.bundle_entries)))
    }

    /// Checks the entries of a context array, or the items of a selection.
    pub fn check_list(&self, count: usize) -> Result<(), Error> {
        let max = MAX_CONTEXT_ENTRIES.max(self.bundle_entries);
        if count <= max {
            return Ok(());
        }
        Err(Reason::TooLarge.because(format!(
            "an event's context may have at most {max} entries, and a selection at most that many items"
        )))
    }
}

/// Comes before any object of the document is read.
pub fn check_members(document: &Outline) -> Result<(), Error> {
    if document.shape.members <= MAX_MEMBERS {
        return Ok(());
    }
    Err(Reason::TooLarge.because(format!("an object in an event may have at most {MAX_MEMBERS} members")))
}
