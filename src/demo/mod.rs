//! `fhircast-sidecar demo`: a reading session, played again and again over the hub's own sockets.
//!
//! Three [applications](app) speak FHIRcast about two made-up [cases](case). An [`analyser`] speaks only gRPC.

mod analyser;
mod app;
mod case;

use std::{convert::Infallible, ffi::OsString, time::Duration};

use app::App;
use case::Case;
use fhircast_sidecar::Server;

use crate::say;

type Outcome<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

const TOPIC: &str = "demo";
const PAUSE: Duration = Duration::from_millis(1500);
const REPORT_EVENTS: &str = "DiagnosticReport-open,DiagnosticReport-update,DiagnosticReport-close,SyncError";

/// They give way to the user's own flags and variables.
pub fn default_flags() -> impl Iterator<Item = OsString> {
    let flags =
        [("FHIRCAST_INSPECTOR_ADDR", "--inspector-addr=127.0.0.1:8081"), ("FHIRCAST_LOG_LEVEL", "--log-level=warn")];
    flags.into_iter().filter(|(variable, _)| std::env::var_os(variable).is_none()).map(|(_, flag)| flag.into())
}

pub async fn play(server: &Server) -> Outcome<Infallible> {
    let hub_url = server.hub_url().ok_or("it needs a hub of its own, so leave out --upstream")?;
    say(&format!("\nOpen {}/#{TOPIC} to watch. Ctrl-C stops the demo.", server.inspector_url().unwrap_or_default()));
    let analysing = analyser::start(server.grpc_address()).await?;
    let ehr = App::join("EHR", "Patient-open,Patient-close", hub_url).await?;
    let viewer = App::join("Viewer", REPORT_EVENTS, hub_url).await?;
    let reporting = App::join("Reporting", REPORT_EVENTS, hub_url).await?;
    let reading = async {
        let mut round = 0;
        loop {
            round += 1;
            read_two_cases(round, &ehr, &viewer, &reporting).await?;
        }
    };
    tokio::select! {
        ended = reading => ended,
        ended = analysing => ended,
    }
}

async fn read_two_cases(round: u64, ehr: &App, viewer: &App, reporting: &App) -> Outcome<()> {
    let (routine, urgent) = (Case::routine(round), Case::urgent(round));
    say("\nThe radiologist picks a patient in the EHR.");
    ehr.publish("Patient-open", routine.patient_alone()).await?;

    step("They start a report. The analyser gets it as a task, and adds a finding.").await;
    reporting.publish("DiagnosticReport-open", routine.context()).await?;

    step("They measure a lymph node in the viewer.").await;
    viewer.publish("DiagnosticReport-update", routine.measurement()).await?;

    step("An urgent study interrupts. The viewer refuses it, so the others get a SyncError.").await;
    viewer.refuse_next_open();
    reporting.publish("DiagnosticReport-open", urgent.context()).await?;

    step("They open it again, and the viewer follows.").await;
    reporting.publish("DiagnosticReport-open", urgent.context()).await?;

    step("They sign the urgent report, and go back to the first, which still has its findings.").await;
    reporting.publish("DiagnosticReport-close", urgent.context()).await?;
    reporting.publish("DiagnosticReport-open", routine.context()).await?;
    tokio::time::sleep(3 * PAUSE).await;

    step("They sign that one too, and close the patient.").await;
    reporting.publish("DiagnosticReport-close", routine.context()).await?;
    ehr.publish("Patient-close", routine.patient_alone()).await?;
    tokio::time::sleep(PAUSE).await;
    Ok(())
}

async fn step(what_happens: &str) {
    tokio::time::sleep(PAUSE).await;
    say(what_happens);
}
