//! The answers to a session's last accepted requests.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::{Answer, Context};
use crate::protocol::{Fingerprint, RetryKey};

#[derive(Clone, Debug, Default)]
pub struct Retries {
    /// Oldest first.
    answers: VecDeque<(RetryKey, Answer)>,
    /// Each answer's number, counting from the session's first.
    numbers: HashMap<Fingerprint, usize>,
    forgotten: usize,
    bytes: usize,
}

impl Retries {
    const CAPACITY: usize = 256;

    pub fn answer(&self, request: RetryKey) -> Option<Answer> {
        let number = request.fingerprints().find_map(|it| self.numbers.get(&it))?;
        let (_, answer) = self.answers.get(number.checked_sub(self.forgotten)?)?;
        Some(Answer { repeated: true, ..answer.clone() })
    }

    pub fn remember(&mut self, request: RetryKey, answer: Answer) {
        if self.answers.len() >= Self::CAPACITY
            && let Some((oldest, answer)) = self.answers.pop_front()
        {
            for fingerprint in oldest.fingerprints() {
                self.numbers.remove(&fingerprint);
            }
            self.forgotten += 1;
            self.bytes -= size(&answer);
        }
        if !self.numbers.contains_key(&request.exact) {
            self.numbers.extend(request.fingerprints().map(|it| (it, self.forgotten + self.answers.len())));
            self.bytes += size(&answer);
            self.answers.push_back((request, answer));
        }
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &(RetryKey, Answer)> {
        self.answers.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.answers.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes
    }
}

fn size(answer: &Answer) -> usize {
    256 + Context::selection_size(&answer.dropped)
}
