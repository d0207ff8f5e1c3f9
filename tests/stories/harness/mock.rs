//! An HTTP server that a test scripts.

use axum::Router;
use tokio::{net::TcpListener, task::JoinHandle};

pub struct Mock {
    pub url: String,
    task: JoinHandle<()>,
}

impl Mock {
    pub async fn serve(router: Router) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        Self { url, task: tokio::spawn(async move { axum::serve(listener, router).await.unwrap() }) }
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.task.abort();
    }
}
