//! The answers to a session's last accepted requests.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Answer, Context};
use crate::protocol::Fingerprint;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Retries {
    answers: VecDeque<(Fingerprint, Answer)>,
    bytes: usize,
}

impl Retries {
    const CAPACITY: usize = 256;

    pub fn answer(&self, request: Fingerprint) -> Option<Answer> {
        let (_, answer) = self.answers.iter().find(|(known, _)| *known == request)?;
        Some(Answer { repeated: true, ..answer.clone() })
    }

    pub fn remember(&mut self, request: Fingerprint, answer: Answer) {
        if self.answers.len() >= Self::CAPACITY
            && let Some((_, oldest)) = self.answers.pop_front()
        {
            self.bytes = self.bytes.saturating_sub(size(&oldest));
        }
        self.bytes += size(&answer);
        self.answers.push_back((request, answer));
    }

    pub fn is_empty(&self) -> bool {
        self.answers.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes
    }
}

fn size(answer: &Answer) -> usize {
    128 + Context::selection_size(&answer.dropped)
}
