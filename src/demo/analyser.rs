//! A service that knows no FHIR: it takes each report as a task, and returns what it has found.

use std::convert::Infallible;

use fhircast_sidecar::api::{self, work_response::Item, work_service_client::WorkServiceClient};

use super::{Outcome, PAUSE, TOPIC};

/// Once its group exists, returns the work of serving it.
pub async fn start(address: &str) -> Outcome<impl Future<Output = Outcome<Infallible>> + use<>> {
    let url = if address.starts_with("unix:") { address.into() } else { format!("http://{address}") };
    let mut sidecar = WorkServiceClient::connect(url).await?;
    let events = vec!["DiagnosticReport-open".into()];
    let request = api::WorkRequest { group: "demo-analyser".into(), events, ..Default::default() };
    let mut stream = sidecar.work(request).await?.into_inner();
    Ok(async move {
        loop {
            let Some(Item::Task(task)) = stream.message().await?.ok_or("the stream has ended")?.item else { continue };
            tokio::time::sleep(PAUSE / 3).await;
            let findings = Vec::from_iter(analyse(&task));
            sidecar.finish_task(api::FinishTaskRequest { task_id: task.id, findings, ..Default::default() }).await?;
        }
    })
}

/// A group gets the reports of every session. This made-up result is for the demo's chest CT alone.
fn analyse(task: &api::WorkTask) -> Option<api::Finding> {
    let study = task.context.as_ref()?.resources.as_ref()?.studies.first()?;
    let named = |text: &str| Some(api::Concept { text: text.into(), ..Default::default() });
    let size = |r#type: api::MeasurementType, value, unit: &str| api::Measurement {
        r#type: r#type.into(),
        value: Some(value),
        unit: unit.into(),
        ..Default::default()
    };
    (task.topic == TOPIC && study.description == "CT chest").then(|| api::Finding {
        concept: named("Nodule"),
        body_site: named("Right upper lobe"),
        measurements: vec![
            size(api::MeasurementType::LongAxis, 12.5, "mm"),
            size(api::MeasurementType::Volume, 820.0, "mm3"),
        ],
        ..Default::default()
    })
}
