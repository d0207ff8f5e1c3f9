//! An opening's last versions, and which resources each has changed, so that a late update can merge.

use std::collections::VecDeque;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::version::{OpeningId, marks_of};
use crate::fhir::Reference;

const MAX_VERSIONS: usize = 1024;
/// Past this many resources, what has changed so far counts as a gap.
const MAX_CHANGED: usize = 100_000;

/// Counts an opening's versions from 1. 0 is any from before the first that is known.
pub type Revision = u64;

/// Versions and references are held as digests. An edit's cost does not grow with them.
#[derive(Clone, Debug, Default)]
pub struct Revisions {
    pub(super) opening: Option<OpeningId>,
    /// Oldest first.
    pub(super) versions: VecDeque<u64>,
    pub(super) latest: Revision,
    /// The revision that last put, deleted or opened anew each resource.
    pub(super) changed: HashMap<u64, Revision>,
    /// Not all changes up to this revision are known.
    pub(super) gap_until: Revision,
}

impl Revisions {
    pub fn add(&mut self, version: &str) {
        if self.opening.is_none() {
            self.opening = marks_of(version).map(|it| it.opening);
        }
        if self.versions.len() >= MAX_VERSIONS {
            self.versions.pop_front();
        }
        self.versions.push_back(digest(version));
        self.latest = self.latest.saturating_add(1);
        if self.latest.is_multiple_of(MAX_VERSIONS as u64) {
            let oldest = self.latest - MAX_VERSIONS as u64;
            self.changed.retain(|_, revision| *revision > oldest);
        }
    }

    /// By the latest version.
    pub fn note_change(&mut self, resource: &Reference) {
        if self.changed.len() >= MAX_CHANGED {
            self.changed.clear();
            self.note_gap();
        }
        self.changed.insert(digest(resource.as_str()), self.latest);
    }

    /// What led to the latest version was not seen.
    pub fn note_gap(&mut self) {
        self.gap_until = self.latest;
    }

    pub fn revision_of(&self, version: &str) -> Option<Revision> {
        let wanted = digest(version);
        let age = self.versions.iter().rev().position(|it| *it == wanted)?;
        self.latest.checked_sub(age as u64)
    }

    /// Whether `version` says that it is of this opening. `None` if it does not say.
    pub fn is_marked_as_ours(&self, version: &str) -> Option<bool> {
        marks_of(version).map(|it| Some(it.opening) == self.opening)
    }

    /// Whether a version of this opening that is not listed may yet be one of its last.
    pub fn may_lack_recent_versions(&self) -> bool {
        self.versions.len() < MAX_VERSIONS
    }

    pub fn has_any_gap(&self) -> bool {
        self.gap_until > 0
    }

    pub fn has_gap_since(&self, revision: Revision) -> bool {
        revision == 0 || revision < self.gap_until
    }

    pub fn has_changed_since(&self, revision: Revision, resource: &Reference) -> bool {
        self.changed.get(&digest(resource.as_str())).is_some_and(|it| *it > revision)
    }

    /// An estimate of the memory that it takes.
    pub fn size(&self) -> usize {
        8 * self.versions.len() + 32 * self.changed.len()
    }
}

/// These are stored, so how they are made must not change.
fn digest(text: &str) -> u64 {
    xxh3_64(text.as_bytes())
}
