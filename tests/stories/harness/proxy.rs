//! A TCP proxy on loopback, whose link a test can break.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinHandle,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Up,
    /// Connections are closed.
    Cut,
    /// Connections stay open, and nothing gets through.
    Silent,
}

pub struct Proxy {
    pub address: String,
    target: Arc<Mutex<String>>,
    link: watch::Sender<Link>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (link, target) = (watch::Sender::new(Link::Up), Arc::new(Mutex::new(target.to_owned())));
        let task = tokio::spawn({
            let (link, target) = (link.clone(), target.clone());
            async move {
                while let Ok((near, _)) = listener.accept().await {
                    tokio::spawn(carry(near, target.lock().clone(), link.subscribe()));
                }
            }
        });
        Self { address, target, link, task }
    }

    pub fn set(&self, link: Link) {
        self.link.send_replace(link);
    }

    pub fn retarget(&self, target: &str) {
        *self.target.lock() = target.into();
    }
}

async fn carry(mut near: TcpStream, target: String, mut link: watch::Receiver<Link>) {
    let Ok(mut far) = TcpStream::connect(target).await else { return };
    let _ = (near.set_nodelay(true), far.set_nodelay(true));
    if *link.borrow_and_update() == Link::Up {
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
            _ = link.changed() => {}
        }
    }
    let _ = link.wait_for(|link| *link != Link::Silent).await;
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Link::Cut);
        self.task.abort();
    }
}
