//! Standard error, written by a thread of its own: a reader that stops reading must not stop the hub.

use std::{
    io::{self, Write},
    sync::LazyLock,
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

/// The lines of a burst wait this long at most, and are written together. A kill can lose them.
const PAUSE: Duration = Duration::from_millis(20);
/// Past this, lines are dropped.
const MAX_WAITING_BYTES: usize = 1 << 20;
const FLUSH_PATIENCE: Duration = Duration::from_millis(250);

pub static DROPPED_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);
static BATCH: Mutex<Batch> = Mutex::new(Batch { lines: Vec::new(), is_writing: false });
static HAS_LINES: Condvar = Condvar::new();
static WAS_WRITTEN: Condvar = Condvar::new();

struct Batch {
    lines: Vec<u8>,
    is_writing: bool,
}

/// Each write must be one whole line.
#[derive(Clone, Copy)]
pub struct Stderr(());

impl Stderr {
    pub fn start() -> io::Result<Self> {
        std::thread::Builder::new().name("log".into()).spawn(keep_writing).map(|_| Self(()))
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut batch = BATCH.lock();
        if batch.lines.len() < MAX_WAITING_BYTES {
            batch.lines.extend_from_slice(line);
            HAS_LINES.notify_one();
        } else {
            DROPPED_LINES.inc();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits until all lines have been written, unless nobody reads them.
pub fn flush_log() {
    WAS_WRITTEN.wait_while_for(&mut BATCH.lock(), |it| it.is_writing || !it.lines.is_empty(), FLUSH_PATIENCE);
}

fn keep_writing() {
    let (mut lines, mut reported) = (Vec::new(), 0);
    loop {
        let mut batch = BATCH.lock();
        HAS_LINES.wait_while(&mut batch, |it| it.lines.is_empty());
        std::mem::swap(&mut lines, &mut batch.lines);
        batch.is_writing = true;
        drop(batch);

        let _ = io::stderr().write_all(&lines);
        lines.clear();
        BATCH.lock().is_writing = false;
        WAS_WRITTEN.notify_all();
        let dropped = DROPPED_LINES.get();
        if dropped > reported && BATCH.lock().lines.len() < MAX_WAITING_BYTES / 2 {
            tracing::warn!(lines = dropped - reported, "log lines were dropped, since they were not read in time");
            reported = dropped;
        }
        std::thread::sleep(PAUSE);
    }
}
