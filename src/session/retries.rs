//! The answers to a session's last accepted requests.

use std::collections::{HashMap, VecDeque};

use serde::{Deserialize, Serialize};

use super::{Answer, Context};
use crate::protocol::Fingerprint;

/// Stored, it is a list with the oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Vec<(Fingerprint, Answer)>", into = "Vec<(Fingerprint, Answer)>")]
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

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes
    }
}

impl From<Vec<(Fingerprint, Answer)>> for Retries {
    fn from(answers: Vec<(Fingerprint, Answer)>) -> Self {
        let mut retries = Self::default();
        answers.into_iter().for_each(|(request, answer)| retries.remember(request, answer));
        retries
    }
}

impl From<Retries> for Vec<(Fingerprint, Answer)> {
    fn from(Retries { mut answers, order, .. }: Retries) -> Self {
        order.iter().filter_map(|request| answers.remove_entry(request)).collect()
    }
}

fn size(answer: &Answer) -> usize {
    256 + Context::selection_size(&answer.dropped)
}
