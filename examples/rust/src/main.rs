//! Adds a measurement to every report. Run as many copies as you like: `cargo run --example measure`, in this folder.

#[allow(clippy::large_enum_variant, dead_code)]
mod api {
    tonic::include_proto!("fhircast.v1");
}

use api::work_response::Item;
use tonic::{
    Code::{FailedPrecondition, InvalidArgument, PermissionDenied, Unauthenticated, Unimplemented},
    Status,
    transport::{Channel, Endpoint},
};

type Sidecar = api::work_service_client::WorkServiceClient<Channel>;

/// Your analysis goes here. The task has the patient, the studies and what has been found so far.
async fn analyse(_task: &api::WorkTask) -> Vec<api::Finding> {
    let r#type = api::MeasurementType::Diameter.into();
    let size = api::Measurement { r#type, value: Some(12.0), unit: "mm".into(), ..Default::default() };
    let concept = Some(api::Concept { text: "Nodule".into(), ..Default::default() });
    vec![api::Finding { concept, measurements: vec![size], ..Default::default() }]
}

async fn handle(mut sidecar: Sidecar, task: api::WorkTask) {
    let findings = analyse(&task).await;
    let result = api::FinishTaskRequest { task_id: task.id.clone(), findings, ..Default::default() };
    match sidecar.finish_task(result).await {
        Ok(answer) => println!("{}", answer.get_ref().outcome().as_str_name()),
        Err(error) => {
            println!("giving a task back: {}", error.message());
            let _ = sidecar.release_task(api::ReleaseTaskRequest { task_id: task.id, ..Default::default() }).await;
        }
    }
}

async fn work(mut sidecar: Sidecar) -> Result<(), Status> {
    let request = api::WorkRequest { group: "measure".into(), max_tasks: 4, ..Default::default() };
    let mut stream = sidecar.work(request).await?.into_inner();
    while let Some(response) = stream.message().await? {
        match response.item {
            Some(Item::Task(task)) => drop(tokio::spawn(handle(sidecar.clone(), task))),
            Some(Item::Status(status)) => println!("{} {}", status.state().as_str_name(), status.detail),
            _ => {}
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::var("FHIRCAST_ADDRESS").unwrap_or("127.0.0.1:50051".into());
    let url = if address.starts_with("unix:") { address } else { format!("http://{address}") };
    let sidecar = Sidecar::new(Endpoint::new(url)?.connect_lazy()).max_decoding_message_size(64 << 20);
    let cannot_heal = [InvalidArgument, PermissionDenied, Unauthenticated, FailedPrecondition, Unimplemented];
    loop {
        match work(sidecar.clone()).await {
            Err(error) if cannot_heal.contains(&error.code()) => return Err(error.message().into()),
            Err(error) => println!("calling again: {}", error.message()),
            Ok(()) => {}
        }
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}
