//! Sessions come into being when they are used, and go when nothing needs them.

use std::{
    ops::Deref,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use super::{Address, Hub, SessionHandle, SessionKey};
use crate::delivery::LiveSession;

/// A session that stays in its hub for as long as this is held.
pub struct SessionGuard {
    pub(super) hub: Arc<Hub>,
    handle: Arc<SessionHandle>,
}

impl Hub {
    pub fn session(self: &Arc<Self>, address: &Address) -> SessionGuard {
        self.existing_session(address.key).unwrap_or_else(|| {
            let handle = self.sessions.entry(address.key).or_insert_with(|| {
                let handle =
                    Arc::new(SessionHandle::new(address.clone(), self.shared.clone(), self.history_of(address.key)));
                self.all_topics.lock().add_to(&handle);
                self.in_order.lock().insert((address.credential.clone(), address.topic.clone()), handle.clone());
                handle
            });
            self.enter(&handle)
        })
    }

    pub fn existing_session(self: &Arc<Self>, key: SessionKey) -> Option<SessionGuard> {
        self.sessions.get(&key).map(|handle| self.enter(&handle))
    }

    /// The sessions of this moment. Holding one does not keep it in the hub.
    pub fn sessions(&self) -> Vec<Arc<SessionHandle>> {
        self.sessions.iter().map(|handle| handle.clone()).collect()
    }

    /// The caller holds the map's lock on `session`, so it cannot be released meanwhile.
    fn enter(self: &Arc<Self>, handle: &Arc<SessionHandle>) -> SessionGuard {
        handle.users.fetch_add(1, SeqCst);
        SessionGuard { hub: self.clone(), handle: handle.clone() }
    }

    pub(super) fn release_if_unused(&self, handle: &SessionHandle) {
        let is_unused = |handle: &SessionHandle| {
            handle.users.load(SeqCst) == 0 && !handle.inspect(LiveSession::has_subscribers_here)
        };
        let unused_for = || handle.last_used.lock().elapsed();
        if is_unused(handle) {
            self.sessions.remove_if(&handle.address.key, |_, handle| {
                let Address { credential, topic, .. } = &handle.address;
                let is_gone = is_unused(handle) && self.order.release(handle, unused_for());
                is_gone && self.in_order.lock().remove(&(credential.clone(), topic.clone())).is_some()
            });
        }
    }
}

impl Deref for SessionGuard {
    type Target = Arc<SessionHandle>;

    fn deref(&self) -> &Arc<SessionHandle> {
        &self.handle
    }
}

impl Drop for SessionGuard {
    fn drop(&mut self) {
        if self.handle.users.fetch_sub(1, SeqCst) == 1 {
            *self.handle.last_used.lock() = Instant::now();
            self.hub.release_if_unused(&self.handle);
        }
    }
}
