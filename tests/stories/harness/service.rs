//! A service on the gRPC API.

use api::{
    session_event::Kind, session_service_client::SessionServiceClient, subscribe_request::Target,
    subscribe_response::Item,
};
use tonic::{Code, Status, Streaming, transport::Channel};
use tonic_types::StatusExt;

use super::*;

pub const REPORT: &str = "DiagnosticReport/r1";

#[derive(Clone)]
pub struct Service {
    pub channel: Channel,
    /// The `hub` field and the `authorization` metadata of its requests.
    pub hub: String,
    pub authorization: Option<String>,
}

impl Service {
    pub fn at(address: &str) -> Self {
        let url = if address.starts_with("unix:") { address.into() } else { format!("http://{address}") };
        Self {
            channel: tonic::transport::Endpoint::new(url).unwrap().connect_lazy(),
            hub: String::new(),
            authorization: None,
        }
    }

    pub fn raw(&self) -> SessionServiceClient<Channel> {
        SessionServiceClient::new(self.channel.clone()).max_decoding_message_size(64 << 20)
    }

    pub async fn subscribe(&self, request: api::SubscribeRequest) -> Result<Stream, Status> {
        let request = self.request(api::SubscribeRequest { hub: self.hub.clone(), ..request });
        Ok(Stream(soon(self.raw().subscribe(request)).await?.into_inner()))
    }

    /// Subscribes, and reads the snapshot and LIVE.
    pub async fn follow(&self, events: &[&str]) -> (api::Session, Stream) {
        let events = events.iter().map(|it| it.to_string()).collect();
        let mut stream = self.subscribe(api::SubscribeRequest { events, ..on_topic() }).await.unwrap();
        (stream.snapshot_then_live().await, stream)
    }

    pub async fn open(&self, resources: api::ContextResources) -> Result<api::OpenContextResponse, Status> {
        self.open_with(api::OpenContextRequest { resources: Some(resources), ..Default::default() }).await
    }

    pub async fn open_with(&self, request: api::OpenContextRequest) -> Result<api::OpenContextResponse, Status> {
        let request = self.request(api::OpenContextRequest { hub: self.hub.clone(), topic: TOPIC.into(), ..request });
        Ok(soon(self.raw().open_context(request)).await?.into_inner())
    }

    /// Adds an Observation to [`REPORT`].
    pub async fn measure(&self, version: &str, id: &str) -> Result<api::UpdateContentResponse, Status> {
        self.update(measurement(version, id)).await
    }

    /// Like [`Self::measure`], with `merge`.
    pub async fn merge(&self, version: &str, id: &str) -> Result<api::UpdateContentResponse, Status> {
        self.update(api::UpdateContentRequest { merge: true, ..measurement(version, id) }).await
    }

    pub async fn update(&self, request: api::UpdateContentRequest) -> Result<api::UpdateContentResponse, Status> {
        let request = self.request(api::UpdateContentRequest { hub: self.hub.clone(), ..request });
        Ok(soon(self.raw().update_content(request)).await?.into_inner())
    }

    pub async fn select(&self, selection: &[&str]) -> Result<api::SelectContentResponse, Status> {
        let selection = selection.iter().map(|it| it.to_string()).collect();
        let request = api::SelectContentRequest {
            hub: self.hub.clone(),
            topic: TOPIC.into(),
            anchor: REPORT.into(),
            selection,
            ..Default::default()
        };
        Ok(soon(self.raw().select_content(self.request(request))).await?.into_inner())
    }

    pub async fn close(&self, anchor: &str) -> Result<api::CloseContextResponse, Status> {
        let request = api::CloseContextRequest {
            hub: self.hub.clone(),
            topic: TOPIC.into(),
            anchor: anchor.into(),
            ..Default::default()
        };
        Ok(soon(self.raw().close_context(self.request(request))).await?.into_inner())
    }

    pub async fn context(&self, anchor: &str) -> Result<Option<api::AnchorContext>, Status> {
        let request = api::GetContextRequest { hub: self.hub.clone(), topic: TOPIC.into(), anchor: anchor.into() };
        Ok(soon(self.raw().get_context(self.request(request))).await?.into_inner().context)
    }

    pub async fn history(&self) -> Vec<api::HistoryEntry> {
        let request = self.request(api::GetHistoryRequest { hub: self.hub.clone(), topic: TOPIC.into() });
        soon(self.raw().get_history(request)).await.unwrap().into_inner().entries
    }

    pub async fn list(&self) -> Vec<api::SessionSummary> {
        let request = self.request(api::ListSessionsRequest { hub: self.hub.clone(), ..Default::default() });
        soon(self.raw().list_sessions(request)).await.unwrap().into_inner().sessions
    }

    /// Calls a method such as `WorkService/Work` with an encoded message, and reads its first reply.
    pub async fn call_with_bytes(&self, method: &str, message: Vec<u8>) -> Result<(), Status> {
        let (mut client, path) = (tonic::client::Grpc::new(self.channel.clone()), format!("/fhircast.v1.{method}"));
        client.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<Verbatim, ()>::default();
        let call = client.server_streaming(self.request(Verbatim(message)), path.parse().unwrap(), codec);
        soon(soon(call).await?.into_inner().message()).await.map(drop)
    }

    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        if let Some(authorization) = &self.authorization {
            request.metadata_mut().insert("authorization", authorization.parse().unwrap());
        }
        request
    }
}

/// A message that is encoded already.
struct Verbatim(Vec<u8>);

impl prost::Message for Verbatim {
    fn encode_raw(&self, buffer: &mut impl bytes::BufMut) {
        buffer.put_slice(&self.0);
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }

    fn merge_field(
        &mut self,
        number: u32,
        wire_type: prost::encoding::WireType,
        buffer: &mut impl bytes::Buf,
        context: prost::encoding::DecodeContext,
    ) -> Result<(), prost::DecodeError> {
        prost::encoding::skip_field(wire_type, number, buffer, context)
    }
}

pub struct Stream(pub Streaming<api::SubscribeResponse>);

impl Stream {
    pub async fn item(&mut self) -> Result<Item, Status> {
        Ok(soon(self.0.message()).await?.expect("the stream ended with no status").item.unwrap())
    }

    pub async fn event(&mut self) -> api::SessionEvent {
        loop {
            match self.item().await.unwrap() {
                Item::Event(event) if event.name == MARKER => {}
                Item::Event(event) => return event,
                other => panic!("expected an event: {other:?}"),
            }
        }
    }

    pub async fn kind(&mut self) -> Kind {
        self.event().await.kind.unwrap()
    }

    pub async fn snapshot(&mut self) -> api::Session {
        match self.item().await.unwrap() {
            Item::Snapshot(session) => session,
            other => panic!("expected a snapshot: {other:?}"),
        }
    }

    pub async fn state(&mut self) -> api::StreamState {
        match self.item().await.unwrap() {
            Item::Status(status) => status.state(),
            other => panic!("expected a status: {other:?}"),
        }
    }

    pub async fn snapshot_then_live(&mut self) -> api::Session {
        let snapshot = self.snapshot().await;
        assert_eq!(self.state().await, api::StreamState::Live);
        snapshot
    }

    /// Reads on to the error that ends it.
    pub async fn ending(&mut self) -> Result<(), Status> {
        loop {
            self.item().await?;
        }
    }
}

pub fn on_topic() -> api::SubscribeRequest {
    api::SubscribeRequest {
        target: Some(Target::Topic(TOPIC.into())),
        subscriber_name: "service".into(),
        ..Default::default()
    }
}

pub fn on_all_topics() -> api::SubscribeRequest {
    api::SubscribeRequest { target: Some(Target::AllTopics(true)), ..Default::default() }
}

pub fn measurement(version: &str, id: &str) -> api::UpdateContentRequest {
    api::UpdateContentRequest {
        topic: TOPIC.into(),
        anchor: REPORT.into(),
        version_id: version.into(),
        puts: vec![api::Resource { json: observation(id).to_string(), ..Default::default() }],
        ..Default::default()
    }
}

/// [`REPORT`] with its study and patient, in typed fields alone.
pub fn typed_report() -> api::ContextResources {
    let study = api::ImagingStudy {
        id: "s1".into(),
        study_instance_uid: "1.2.3".into(),
        accession_number: "A1".into(),
        ..Default::default()
    };
    api::ContextResources {
        patient: Some(api::Patient { id: "p1".into(), mrn: "MRN-p1".into(), ..Default::default() }),
        studies: vec![study],
        report: Some(api::DiagnosticReport { id: "r1".into(), accession_number: "A1".into(), ..Default::default() }),
        ..Default::default()
    }
}

pub fn ids(content: &[api::Resource]) -> Vec<&str> {
    content.iter().map(|it| it.id.as_str()).collect()
}

pub fn current_version(status: &Status) -> String {
    status.get_details_error_info().unwrap().metadata["current_version_id"].clone()
}

/// A way to spoil a good request, and the field that its refusal must name.
pub type Spoiler<T> = (fn(&mut T), &'static str);

pub trait Refusal {
    /// Asserts the code, the reason, and that the message mentions `field`.
    fn refused(self, code: Code, reason: &str, field: &str) -> Status;

    #[track_caller]
    fn invalid(self, field: &str)
    where
        Self: Sized,
    {
        self.refused(Code::InvalidArgument, "INVALID_REQUEST", field);
    }
}

impl<T> Refusal for Result<T, Status> {
    #[track_caller]
    fn refused(self, code: Code, reason: &str, field: &str) -> Status {
        let Err(status) = self else { panic!("expected {reason} about {field}") };
        let info = status.get_details_error_info().unwrap_or_else(|| panic!("no ErrorInfo in {status:?}"));
        assert_eq!(
            (status.code(), info.reason.as_str(), info.domain.as_str()),
            (code, reason, "fhircast"),
            "{}",
            status.message()
        );
        assert!(status.message().contains(field), "{}", status.message());
        assert_eq!(status.metadata().get("fhircast-error").unwrap(), reason);
        status
    }
}
