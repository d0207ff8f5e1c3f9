//! Adds a measurement to every report that is open, or opens, in FHIRCAST_TOPIC or else in any session.
//!
//! cargo run --example measure

use fhircast_sidecar::api::{self, session_event::Kind, subscribe_request::Target, subscribe_response::Item};
use tonic::{
    Code, Status,
    transport::{Channel, Endpoint},
};

type Sidecar = api::session_service_client::SessionServiceClient<Channel>;

const ID: &str = "nodule-diameter";

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::var("FHIRCAST_ADDRESS").unwrap_or("127.0.0.1:50051".into());
    let url = if address.starts_with("unix:") { address.clone() } else { format!("http://{address}") };
    let mut sidecar = Sidecar::new(Endpoint::new(url)?.connect_lazy()).max_decoding_message_size(64 << 20);
    loop {
        println!("waiting for reports from {address}");
        if let Err(error) = follow(&mut sidecar).await {
            println!("subscribing again: {}", error.message());
        }
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}

async fn follow(sidecar: &mut Sidecar) -> Result<(), Status> {
    let target = Some(std::env::var("FHIRCAST_TOPIC").map_or(Target::AllTopics(true), Target::Topic));
    let events = vec!["DiagnosticReport-open".into()];
    let mut stream = sidecar.subscribe(api::SubscribeRequest { target, events, ..Default::default() }).await?;
    let (mut is_live, mut waiting) = (false, Vec::new());
    while let Some(response) = stream.get_mut().message().await? {
        match response.item {
            Some(Item::Snapshot(it)) => waiting.extend(it.contexts.into_iter().map(|open| (it.topic.clone(), open))),
            Some(Item::Event(api::SessionEvent { topic, kind: Some(Kind::Open(open)), .. })) => {
                waiting.extend(open.context.map(|context| (topic, context)));
            }
            Some(Item::Status(status)) if status.state() == api::StreamState::Live => is_live = true,
            // It is stale. Fresh snapshots come before the next LIVE.
            Some(Item::Status(_)) => (is_live, waiting) = (false, Vec::new()),
            _ => {}
        }
        while is_live && let Some((topic, context)) = waiting.pop() {
            measure(sidecar, topic, context).await?;
        }
    }
    Ok(())
}

async fn measure(sidecar: &mut Sidecar, topic: String, context: api::AnchorContext) -> Result<(), Status> {
    let api::AnchorContext { anchor, version_id, content, .. } = context;
    if !anchor.starts_with("DiagnosticReport/") || content.iter().any(|it| it.id == ID) {
        return Ok(());
    }
    let r#type = api::MeasurementType::Diameter.into();
    let size = api::Measurement { r#type, value: Some(12.0), unit: "mm".into(), ..Default::default() };
    let concept = Some(api::Concept { text: "Nodule".into(), ..Default::default() });
    let findings = vec![api::Finding { id: ID.into(), concept, measurements: vec![size], ..Default::default() }];
    let update = api::UpdateContentRequest { topic, anchor, version_id, findings, merge: true, ..Default::default() };
    match sidecar.update_content(update.clone()).await {
        Ok(_) => println!("measured {}", update.anchor),
        Err(error) if error.code() == Code::Unavailable => return Err(error), // The next snapshot shows the outcome.
        Err(error) => println!("not measured: {}", error.message()),
    }
    Ok(())
}
