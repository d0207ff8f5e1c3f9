//! Work on large documents, kept off the threads that serve sessions.

use tokio::{sync::Semaphore, task::spawn_blocking};

/// Reading or writing this much takes about a millisecond.
pub const LARGE: usize = 256 << 10;

/// Does `work` at once if it is about few `bytes`, and otherwise on another thread.
pub async fn off_thread<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    /// One at a time, since each takes a multiple of its size while it lasts.
    static TURN: Semaphore = Semaphore::const_new(1);
    if bytes < LARGE {
        return work();
    }
    let turn = TURN.acquire().await;
    match spawn_blocking(move || (work(), turn).0).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is ending, and this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}
