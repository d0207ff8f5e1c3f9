//! Standard error, written at once while it is quiet and in batches during a burst.

use std::{
    io::{self, Write},
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

/// A line that comes this soon after a write waits for a later one. A kill can lose it.
const BURST: Duration = Duration::from_millis(5);
/// How long the last lines of a burst wait.
const LATEST: Duration = Duration::from_millis(50);

static BATCH: Mutex<Batch> = Mutex::new(Batch { lines: Vec::new(), written: None });
static HAS_LINES: Condvar = Condvar::new();

struct Batch {
    lines: Vec<u8>,
    written: Option<Instant>,
}

impl Batch {
    fn write(&mut self) {
        let _ = io::stderr().write_all(&self.lines);
        self.lines.clear();
        self.written = Some(Instant::now());
    }
}

/// Each write must be whole lines.
#[derive(Clone, Copy)]
pub struct Stderr(());

impl Stderr {
    /// Starts the thread that writes the end of a burst.
    pub fn start() -> io::Result<Self> {
        let write_late = || {
            loop {
                HAS_LINES.wait_while(&mut BATCH.lock(), |batch| batch.lines.is_empty());
                std::thread::sleep(LATEST);
                flush_log();
            }
        };
        std::thread::Builder::new().name("log".into()).spawn(write_late).map(|_| Self(()))
    }
}

impl Write for Stderr {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let mut batch = BATCH.lock();
        batch.lines.extend_from_slice(lines);
        if batch.written.is_none_or(|written| written.elapsed() > BURST) {
            batch.write();
        } else {
            HAS_LINES.notify_one();
        }
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        flush_log();
        Ok(())
    }
}

pub fn flush_log() {
    BATCH.lock().write();
}
