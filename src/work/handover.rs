//! A stream asks for a task's context when it is ready to send it, so one that is not read holds none.

use std::{future::pending, sync::Arc};

use tokio::sync::{OwnedMutexGuard, oneshot};

use super::{Claim, Work};
use crate::{protocol::Error, session::Context};

/// Where a task's context is.
pub enum Source<'a> {
    Open(Arc<Context>),
    /// In the store, with this claim's task.
    Final(&'a dyn Claim),
}

/// Drop it once it is encoded, since the next final content waits for that.
pub struct TaskContext {
    pub context: Arc<Context>,
    _turn: Option<OwnedMutexGuard<()>>,
}

pub struct ContextOnRequest(oneshot::Sender<oneshot::Sender<TaskContext>>);

impl ContextOnRequest {
    /// `None` if the task is no longer on offer.
    pub async fn get(self) -> Option<TaskContext> {
        let (reply, context) = oneshot::channel();
        self.0.send(reply).ok()?;
        context.await.ok()
    }
}

impl Work {
    /// The future answers the stream's request, and says whether the context was still there.
    pub(super) fn hand_over(&self, source: Source) -> (ContextOnRequest, impl Future<Output = Result<bool, Error>>) {
        let (request, asked) = oneshot::channel::<oneshot::Sender<_>>();
        let answer = async {
            let Ok(reply) = asked.await else { return pending().await };
            Ok(self.fetch(source).await?.map(|context| drop(reply.send(context))).is_some())
        };
        (ContextOnRequest(request), answer)
    }

    async fn fetch(&self, source: Source<'_>) -> Result<Option<TaskContext>, Error> {
        match source {
            Source::Open(context) => Ok(Some(TaskContext { context, _turn: None })),
            Source::Final(claim) => {
                let turn = self.fetching.clone().lock_owned().await;
                Ok(claim.content().await?.map(|context| TaskContext { context, _turn: Some(turn) }))
            }
        }
    }
}
