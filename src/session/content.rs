//! The resources shared in one context.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;

use crate::{
    fhir::Reference,
    protocol::{Put, Target},
};

/// Resources in the order in which they were first added. An edit's cost does not grow with them.
#[derive(Clone, Debug, Default)]
pub struct Content {
    by_rank: BTreeMap<u64, Put>,
    ranks: HashMap<Reference, u64>,
    /// Of several resources added with one `fullUrl`, the first in order has it.
    by_full_url: BTreeMap<(Arc<str>, u64), Reference>,
    bytes: usize,
}

impl Content {
    pub fn get(&self, reference: &Reference) -> Option<&Put> {
        self.by_rank.get(self.ranks.get(reference)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Put> {
        self.by_rank.values()
    }

    pub fn is_empty(&self) -> bool {
        self.by_rank.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes
    }

    /// An estimate of the memory that one resource takes.
    pub(super) fn size_of(put: &Put) -> usize {
        let names = put.reference.as_str().len() + put.full_url.as_deref().map_or(0, str::len);
        160 + names + put.resource.text().len()
    }

    /// The resource that a DELETE names, whether or not it is here.
    pub(super) fn resolve(&self, target: &Target) -> Option<Reference> {
        match target {
            Target::Resource(reference) => Some(reference.clone()),
            Target::FullUrl(url) => {
                let mut added = self.by_full_url.range((url.clone(), 0)..=(url.clone(), u64::MAX));
                added.next().map(|(_, reference)| reference.clone()).or_else(|| Reference::parse(url))
            }
        }
    }

    pub(super) fn put(&mut self, put: &Put) {
        let next_rank = self.by_rank.last_key_value().map_or(0, |(last, _)| last + 1);
        let rank = self.delete(&put.reference).unwrap_or(next_rank);
        // Copied, so that a small resource does not keep a large request alive.
        let put = Put { resource: put.resource.view().to_raw(), ..put.clone() };
        self.bytes += Self::size_of(&put);
        self.by_full_url.extend(put.full_url.clone().map(|url| ((url, rank), put.reference.clone())));
        self.ranks.insert(put.reference.clone(), rank);
        self.by_rank.insert(rank, put);
    }

    /// Returns the rank that the resource had.
    pub(super) fn delete(&mut self, reference: &Reference) -> Option<u64> {
        let rank = self.ranks.remove(reference)?;
        let deleted = self.by_rank.remove(&rank)?;
        self.bytes -= Self::size_of(&deleted);
        if let Some(url) = deleted.full_url {
            self.by_full_url.remove(&(url, rank));
        }
        Some(rank)
    }
}

impl FromIterator<Put> for Content {
    fn from_iter<I: IntoIterator<Item = Put>>(puts: I) -> Self {
        let mut content = Self::default();
        puts.into_iter().for_each(|put| content.put(&put));
        content
    }
}
