//! Services on the gRPC API.

use std::time::{Duration, Instant};

use fhircast_sidecar::api::{
    self, session_service_client::SessionServiceClient, subscribe_request::Target, subscribe_response::Item,
};
use tokio::sync::mpsc::UnboundedSender;
use tonic::transport::Channel;

use crate::events;

pub type Service = SessionServiceClient<Channel>;

pub async fn connect(address: &str) -> Service {
    SessionServiceClient::connect(format!("http://{address}")).await.unwrap().max_decoding_message_size(usize::MAX)
}

/// Once the stream is live, returns the work of reporting how late each of its events comes.
pub async fn follow(
    mut service: Service,
    topic: &str,
    deliveries: UnboundedSender<Duration>,
) -> impl Future<Output = ()> + use<> {
    let request = api::SubscribeRequest { target: Some(Target::Topic(topic.into())), ..Default::default() };
    let mut stream = service.subscribe(request).await.unwrap().into_inner();
    let is_live = |item| matches!(item, Some(Item::Status(status)) if status.state() == api::StreamState::Live);
    while !is_live(stream.message().await.unwrap().unwrap().item) {}
    async move {
        while let Ok(Some(response)) = stream.message().await {
            if let Some(Item::Event(event)) = response.item
                && let Some((_, delay)) = events::find_id(&event.id)
            {
                let _ = deliveries.send(delay);
            }
        }
    }
}

/// A service that keeps replacing one measurement in a report.
pub struct Writer {
    service: Service,
    /// The next update, but for its id.
    request: api::UpdateContentRequest,
}

impl Writer {
    /// Opens a report and fills it with this many resources.
    pub async fn open(mut service: Service, topic: &str, resources: usize) -> Self {
        let report = api::ContextResources {
            patient: Some(api::Patient { id: "p1".into(), mrn: "4438001".into(), ..Default::default() }),
            report: Some(api::DiagnosticReport {
                id: "r1".into(),
                accession_number: "GH339884".into(),
                ..Default::default()
            }),
            ..Default::default()
        };
        let open = api::OpenContextRequest { topic: topic.into(), resources: Some(report), ..Default::default() };
        let api::OpenContextResponse { anchor, version_id, .. } =
            service.open_context(open).await.unwrap().into_inner();
        let resource = |index, components| api::Resource {
            json: events::observation(&format!("o{index}"), components),
            ..Default::default()
        };
        let puts = (0..resources).map(|index| resource(index, 1)).collect();
        let fill = api::UpdateContentRequest { topic: topic.into(), anchor, version_id, puts, ..Default::default() };
        let version_id = service.update_content(fill.clone()).await.unwrap().into_inner().version_id;
        Self {
            service,
            request: api::UpdateContentRequest { version_id, puts: vec![resource(resources / 2, 9)], ..fill },
        }
    }

    /// From now on it sends a finding with nine measurements on an image, in place of an Observation with as many.
    pub fn with_finding(mut self) -> Self {
        let r#type = api::MeasurementType::LongAxis.into();
        let size = api::Measurement { r#type, value: Some(12.5), unit: "mm".into(), ..Default::default() };
        let line = api::Region { shape: "polyline".into(), coordinates: vec![299.5, 343.0, 314.0, 354.5] };
        let image = api::ImageReference {
            sop_instance_uid: "2.999.7.1.4.72".into(),
            regions: vec![line],
            ..Default::default()
        };
        self.request.puts.clear();
        self.request.findings = vec![api::Finding {
            id: "nodule".into(),
            concept: Some(api::Concept { text: "Nodule".into(), ..Default::default() }),
            measurements: vec![size; 9],
            images: vec![image],
            ..Default::default()
        }];
        self
    }

    /// Adds Observations of 2 KB each.
    pub async fn add_many(&mut self, batch: usize, count: usize) {
        let put = |it| api::Resource { json: events::observation(&format!("o{batch}-{it}"), 9), ..Default::default() };
        let request = api::UpdateContentRequest { puts: (0..count).map(put).collect(), ..self.request.clone() };
        self.request.version_id = self.service.update_content(request).await.unwrap().into_inner().version_id;
    }

    pub async fn update(&mut self, due: Instant) {
        let request = api::UpdateContentRequest { event_id: events::id(due), ..self.request.clone() };
        self.request.version_id = self.service.update_content(request).await.unwrap().into_inner().version_id;
    }
}
