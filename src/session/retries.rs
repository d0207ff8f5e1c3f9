//! The answers to a session's last accepted requests.

use std::collections::{HashMap, VecDeque};

use super::{Answer, Context};
use crate::protocol::Fingerprint;

#[derive(Clone, Debug, Default)]
pub struct Retries {
    answers: HashMap<Fingerprint, Answer>,
    order: VecDeque<Fingerprint>,
    bytes: usize,
}

impl Retries {
    const CAPACITY: usize = 256;

    pub fn answer(&self, request: Fingerprint) -> Option<Answer> {
        Some(Answer { repeated: true, ..self.answers.get(&request)?.clone() })
    }

    pub fn remember(&mut self, request: Fingerprint, answer: Answer) {
        if self.order.len() >= Self::CAPACITY
            && let Some(oldest) = self.order.pop_front().and_then(|oldest| self.answers.remove(&oldest))
        {
            self.bytes -= size(&oldest);
        }
        if let std::collections::hash_map::Entry::Vacant(entry) = self.answers.entry(request) {
            self.bytes += size(entry.insert(answer));
            self.order.push_back(request);
        }
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (Fingerprint, &Answer)> {
        self.order.iter().filter_map(|request| Some((*request, self.answers.get(request)?)))
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes
    }
}

fn size(answer: &Answer) -> usize {
    256 + Context::selection_size(&answer.dropped)
}
