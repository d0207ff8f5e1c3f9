//! The settings that a session's decisions depend on.

use std::time::Duration;

use crate::protocol::Profile;

#[derive(Clone, Debug)]
pub struct Rules {
    pub profile: Profile,
    /// Whether a suspended context takes updates while another patient's is current.
    pub suspended_updates: bool,
    pub max_bytes: usize,
    pub max_contexts: usize,
    pub max_subscriptions: usize,
    /// How long a subscription may wait for its first socket.
    pub connect_timeout: Duration,
    /// How long a session lasts with no connected subscriber and no event.
    pub idle_timeout: Duration,
    /// How long a session with no subscription and no context lasts, to answer retries.
    pub retry_window: Duration,
}

impl Rules {
    #[cfg(test)]
    pub fn unlimited() -> Self {
        Self {
            profile: Profile::Standard,
            suspended_updates: false,
            max_bytes: usize::MAX / 2,
            max_contexts: usize::MAX,
            max_subscriptions: usize::MAX,
            connect_timeout: Duration::MAX,
            idle_timeout: Duration::MAX,
            retry_window: Duration::MAX,
        }
    }

    pub(super) fn is_ira(&self) -> bool {
        self.profile == Profile::Ira
    }
}
