//! What a shutdown has to stop, and what it waits for.

use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone, Default)]
pub struct Drain {
    /// Once cancelled, no new connection or request is taken.
    pub stop: CancellationToken,
    /// Requests that have not been answered.
    pub calls: TaskTracker,
    /// Connections, WebSockets among them.
    pub connections: TaskTracker,
}

impl Drain {
    pub fn begin(&self) {
        self.stop.cancel();
        self.calls.close();
        self.connections.close();
    }
}
