//! Rooms come into being when they are visited, and go when nothing needs them.

use std::{
    ops::Deref,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use super::{Address, Hub, Room, SessionKey};

/// A room that stays in its hub for as long as this is held.
pub struct Visit {
    pub(super) hub: Arc<Hub>,
    room: Arc<Room>,
}

impl Hub {
    pub fn visit(self: &Arc<Self>, address: &Address) -> Visit {
        self.visit_existing(address.key).unwrap_or_else(|| {
            let room = self.rooms.entry(address.key).or_insert_with(|| {
                let room = Room::new(address.clone(), self.commons.clone(), self.order.first_link());
                for watcher in self.watchers.lock().list.iter() {
                    room.add_watcher(watcher);
                }
                Arc::new(room)
            });
            self.enter(&room)
        })
    }

    pub fn visit_existing(self: &Arc<Self>, key: SessionKey) -> Option<Visit> {
        self.rooms.get(&key).map(|room| self.enter(&room))
    }

    /// The rooms of this moment. Holding one does not keep it in the hub.
    pub fn rooms(&self) -> Vec<Arc<Room>> {
        self.rooms.iter().map(|room| room.clone()).collect()
    }

    /// The caller holds the map's lock on `room`, so it cannot be released meanwhile.
    fn enter(self: &Arc<Self>, room: &Arc<Room>) -> Visit {
        room.visitors.fetch_add(1, SeqCst);
        Visit { hub: self.clone(), room: room.clone() }
    }

    pub(super) fn release_if_unused(&self, room: &Room) {
        let is_unused = |room: &Room| room.visitors.load(SeqCst) == 0 && !room.has_members_here();
        if is_unused(room) {
            self.rooms.remove_if(&room.address.key, |_, room| is_unused(room) && self.order.release(room));
        }
    }
}

impl Deref for Visit {
    type Target = Arc<Room>;

    fn deref(&self) -> &Arc<Room> {
        &self.room
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        if self.room.visitors.fetch_sub(1, SeqCst) == 1 {
            self.room.mark_visited();
            self.hub.release_if_unused(&self.room);
        }
    }
}
