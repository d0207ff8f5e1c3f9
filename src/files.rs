//! The files that settings name: read as people save them, and again when they change.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::protocol::decode_text;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// The error leaves out the path, in case a secret was pasted in its place.
pub fn read_text(path: &Path) -> Result<String, String> {
    text_of(fs::read(path))
}

/// A password or token, without the line break that an editor adds.
pub fn read_secret(path: &Path) -> Result<String, String> {
    read_text(path).map(|text| text.trim().into())
}

/// Windows' editors write a byte-order mark, and its shell writes UTF-16.
pub fn text_of(read: io::Result<Vec<u8>>) -> Result<String, String> {
    let bytes = read.map_err(|error| format!("cannot read it: {error}"))?;
    let text = decode_text(&bytes).map_err(|_| "it is not text, or its encoding is unknown; save it as UTF-8")?;
    Ok(text.replace("\r\n", "\n"))
}

/// For the file of the settings themselves, which cannot change under running sessions.
pub async fn warn_once_changed(path: PathBuf) {
    let at_start = contents(&path);
    while contents(&path).is_none_or(|now| Some(now) == at_start) {
        tokio::time::sleep(10 * CHECK_INTERVAL).await;
    }
    tracing::warn!("the file of --config has changed; restart the sidecar to apply it");
}

/// A value that is made from files, and made again once they have changed.
pub struct Followed<T> {
    paths: Vec<PathBuf>,
    make: Box<dyn Fn() -> Result<T, String> + Send + Sync>,
    state: Mutex<State<T>>,
}

struct State<T> {
    value: T,
    /// A file's time and size may stay the same, so its contents are compared.
    contents: Vec<Option<Vec<u8>>>,
    checked: Instant,
}

impl<T: Clone> Followed<T> {
    pub fn new(
        paths: impl IntoIterator<Item = PathBuf>,
        make: impl Fn() -> Result<T, String> + Send + Sync + 'static,
    ) -> Result<Self, String> {
        let paths = Vec::from_iter(paths);
        let state = State { contents: contents_of(&paths), value: make()?, checked: Instant::now() };
        Ok(Self { paths, make: Box::new(make), state: Mutex::new(state) })
    }

    pub fn of(path: &Path, make: impl Fn(&Path) -> Result<T, String> + Send + Sync + 'static) -> Result<Self, String> {
        let path = path.to_owned();
        Self::new([path.clone()], move || make(&path))
    }

    /// A bad file leaves the last good value in use: a certificate and its key are seldom replaced in one instant.
    pub fn get(&self) -> T {
        let mut state = self.state.lock();
        if state.checked.elapsed() >= CHECK_INTERVAL {
            state.checked = Instant::now();
            if std::mem::replace(&mut state.contents, contents_of(&self.paths)) != state.contents {
                match (self.make)() {
                    Ok(value) => state.value = value,
                    Err(problem) => {
                        tracing::warn!(files = ?self.paths, problem, "a file changed; keeping the last good one")
                    }
                }
            }
        }
        state.value.clone()
    }
}

impl<T> std::fmt::Debug for Followed<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.paths.fmt(formatter)
    }
}

fn contents_of(paths: &[PathBuf]) -> Vec<Option<Vec<u8>>> {
    paths.iter().map(|path| contents(path)).collect()
}

/// A pipe can be read only once, and is left for whoever needs its text.
fn contents(path: &Path) -> Option<Vec<u8>> {
    path.is_file().then(|| fs::read(path).ok())?
}
