//! The methods of `SessionService` that publish an event.

use std::sync::Arc;

use super::{
    access,
    call::Call,
    requests::{self, Publishing},
    views,
};
use crate::{
    api,
    large::off_thread,
    protocol::{Error, Heading, Request},
    session::Answer,
};

impl Call<'_> {
    pub async fn open(&mut self, request: api::OpenContextRequest) -> Result<api::OpenContextResponse, Error> {
        let (Request { event, .. }, answer) = self.publish(request).await?;
        Ok(api::OpenContextResponse {
            event_id: event.id.to_string(),
            anchor: views::reference(event.action().anchor()),
            version_id: views::version(&answer.version),
        })
    }

    pub async fn update(
        &mut self,
        mut request: api::UpdateContentRequest,
    ) -> Result<api::UpdateContentResponse, Error> {
        // Output only, and unknown to a replica of the first release, which must see the same retry.
        request.puts.iter_mut().for_each(|put| put.finding = None);
        let (Request { event, findings, .. }, answer) = self.publish(request).await?;
        Ok(api::UpdateContentResponse {
            event_id: event.id.to_string(),
            version_id: views::version(&answer.version),
            prior_version_id: views::version(&answer.prior_version),
            finding_ids: findings.iter().flat_map(|it| &it.list).map(|it| it.finding.id.clone()).collect(),
        })
    }

    pub async fn select(&mut self, request: api::SelectContentRequest) -> Result<api::SelectContentResponse, Error> {
        let (Request { event, .. }, answer) = self.publish(request).await?;
        Ok(api::SelectContentResponse { event_id: event.id.to_string(), dropped: views::references(&answer.dropped) })
    }

    pub async fn close(&mut self, request: api::CloseContextRequest) -> Result<api::CloseContextResponse, Error> {
        Ok(api::CloseContextResponse { event_id: self.publish(request).await?.0.event.id.to_string() })
    }

    pub async fn report_sync_error(
        &mut self,
        request: api::ReportSyncErrorRequest,
    ) -> Result<api::ReportSyncErrorResponse, Error> {
        Ok(api::ReportSyncErrorResponse { event_id: self.publish(request).await?.0.event.id.to_string() })
    }

    pub async fn publish_event(
        &mut self,
        request: api::PublishEventRequest,
    ) -> Result<api::PublishEventResponse, Error> {
        Ok(api::PublishEventResponse { event_id: self.publish(request).await?.0.event.id.to_string() })
    }

    async fn publish(&mut self, message: impl Publishing + 'static) -> Result<(Request, Answer), Error> {
        let (size, message) = (message.encoded_len(), Arc::new(message));
        let (hub, topic, event_id) = message.envelope();
        let hub = self.hub(hub)?;
        let address = self.address(hub, topic)?;
        self.audit.event = Some(Heading { id: Heading::short(event_id).into(), ..Heading::default() });
        let read = || {
            let (message, topic, hub) = (message.clone(), address.topic.clone(), hub.shared.clone());
            off_thread(size, move || requests::read(&*message, topic, &hub))
        };
        let mut request = self.admit(read().await?)?;
        if request.event.name.is_open() && Box::pin(hub.learn_release(&address)).await? {
            request = self.admit(read().await?)?;
        }
        drop(message);
        let answer = hub.publish(&address, request.clone()).await;
        let answer =
            answer.map_err(|error| access::redacted(error, request.event.action().anchor(), &self.grant.scopes))?;
        self.audit.is_retry = answer.repeated;
        Ok((request, answer))
    }
}
