//! One table of guards, for every way to run and every modelled hub.

use tonic::Status;
use tonic_types::StatusExt;

use crate::harness::*;

stories!([memory, replicas, bridge, medplum, versions_only] { every_guard_holds_and_a_refused_call_sends_nothing });

/// What the applications do first. `r1` of `p1` has just been opened.
#[derive(Clone, Copy, Debug)]
enum Before {
    Nothing,
    /// Somebody puts `o1`.
    Update,
    Open(&'static str, &'static str),
    Close,
    CloseAndOpenFor(&'static str),
    Logout,
}

#[derive(Clone, Copy, Debug)]
enum Version {
    OfTheOpen,
    OfTheCurrentContext,
    Other(&'static str),
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Put(fn() -> Value, Version),
    Merge(fn() -> Value, Version),
    Delete(&'static str),
    Select(Version),
    OpenFor(fn() -> Value),
    /// With a report whose subject is this.
    OpenWithSubject(&'static str),
}

use Call::*;
use Version::*;

const O1: fn() -> Value = || observation("o1");
const O2: fn() -> Value = || observation("o2");
const UNKNOWN: Version = Other("db6c5957-cf35-4e80-8f48-13da8247615e");

const CASES: &[(Before, Call, &str)] = &[
    (Before::Nothing, Put(O1, OfTheOpen), "OK"),
    (Before::Nothing, Put(O1, Other("made-up")), "VERSION_CONFLICT, with a version"),
    (Before::Nothing, Put(O1, UNKNOWN), "VERSION_CONFLICT"),
    (Before::Nothing, Merge(O1, UNKNOWN), "VERSION_CONFLICT"),
    (Before::Update, Put(O2, OfTheOpen), "VERSION_CONFLICT, with a version"),
    (Before::Update, Merge(O2, OfTheOpen), "OK"),
    (Before::Update, Merge(O1, OfTheOpen), "CONTENT_CONFLICT, of Observation/o1"),
    (Before::Update, Select(OfTheOpen), "VERSION_CONFLICT, with a version"),
    (Before::Update, Select(OfTheCurrentContext), "OK"),
    (Before::Close, Merge(O1, OfTheOpen), "CONTEXT_NOT_OPEN"),
    (Before::Close, Select(Other("")), "CONTEXT_NOT_OPEN"),
    (Before::Logout, Merge(O1, OfTheOpen), "CONTEXT_NOT_OPEN"),
    (Before::CloseAndOpenFor("p2"), Put(O1, OfTheOpen), "WRONG_CONTEXT"),
    (Before::CloseAndOpenFor("p2"), Merge(O1, OfTheOpen), "WRONG_CONTEXT"),
    (Before::CloseAndOpenFor("p1"), Merge(O1, OfTheOpen), "WRONG_CONTEXT"),
    (Before::CloseAndOpenFor("p2"), Select(OfTheOpen), "WRONG_CONTEXT"),
    (Before::Open("r2", "p2"), Put(O1, OfTheOpen), "CONTEXT_NOT_CURRENT"),
    (Before::Open("r2", "p2"), Put(O1, OfTheCurrentContext), "CONTEXT_NOT_CURRENT"),
    (Before::Open("r2", "p1"), Merge(O1, OfTheCurrentContext), "WRONG_CONTEXT"),
    (Before::Open("r2", "p1"), Select(Other("")), "CONTEXT_NOT_CURRENT"),
    (Before::Open("r1", "p1"), Merge(O1, OfTheOpen), "OK"),
    (Before::Nothing, Delete("Patient/p1"), "IDENTITY_CHANGE"),
    (Before::Nothing, Put(|| with(patient("p1"), "/identifier/0/value", "other"), OfTheOpen), "IDENTITY_CHANGE"),
    (Before::Nothing, Put(|| with(study("s1"), "/identifier/0/value", "urn:oid:9"), OfTheOpen), "IDENTITY_CHANGE"),
    (Before::Nothing, OpenFor(|| patient("p2")), "IDENTITY_CHANGE"),
    (Before::Nothing, OpenFor(|| with(patient("p1"), "/id", "the-viewers-own")), "OK"),
    (Before::Close, OpenWithSubject("Patient/p2"), "INVALID_REQUEST"),
    (Before::Close, OpenWithSubject("https://ris.example/Patient/7"), "OK"),
];

async fn every_guard_holds_and_a_refused_call_sends_nothing(way: Way) {
    let hub = way.start(&[]).await;
    let (service, (_, mut stream)) = (hub.service(), hub.service().follow(&[]).await);
    for (before, call, expected) in CASES {
        let mut published = vec![close_report("r1"), close_report("r2"), open_report("r1", "p1")];
        for event in &published {
            hub.publish(event).await;
        }
        // A service learns a version from the sidecar, which has then seen it.
        let opened = service.context(REPORT).await.unwrap().unwrap().version_id;
        for event in before.events(&opened) {
            hub.publish(&event).await;
            published.push(event);
        }
        let outcome = describe(call.make(&hub, &service, &opened).await);
        assert_eq!(outcome, *expected, "{before:?}, {call:?}");

        let marker = event("UserHibernate", json!([]));
        hub.publish(&marker).await;
        let mut sent = 0;
        loop {
            match stream.item().await.unwrap() {
                api::subscribe_response::Item::Event(it) if it.id == marker["id"] => break,
                api::subscribe_response::Item::Event(it) => {
                    sent += usize::from(published.iter().all(|ours| ours["id"] != it.id))
                }
                _ => {}
            }
        }
        assert_eq!(sent, usize::from(outcome == "OK"), "{before:?}, {call:?}");
    }
}

impl Before {
    fn events(self, version: &str) -> Vec<Value> {
        match self {
            Self::Nothing => vec![],
            Self::Update => vec![measure(version, "o1")],
            Self::Open(report, patient) => vec![open_report(report, patient)],
            Self::Close => vec![close_report("r1")],
            Self::CloseAndOpenFor(patient) => vec![close_report("r1"), open_report("r1", patient)],
            Self::Logout => vec![event("UserLogout", json!([]))],
        }
    }
}

impl Call {
    async fn make(self, hub: &Hub, service: &Service, opened: &str) -> Result<(), Status> {
        let text_of = async |version| match version {
            OfTheOpen => opened.to_owned(),
            OfTheCurrentContext => hub.version().await,
            Other(text) => text.to_owned(),
        };
        let (topic, anchor) = (TOPIC.to_owned(), REPORT.to_owned());
        match self {
            Put(resource, version) | Merge(resource, version) => {
                let puts = vec![api::Resource { json: resource().to_string(), ..Default::default() }];
                let merge = matches!(self, Merge(..));
                service
                    .update(api::UpdateContentRequest { puts, merge, ..measurement(&text_of(version).await, "") })
                    .await
                    .map(drop)
            }
            Delete(reference) => service
                .update(api::UpdateContentRequest { deletes: vec![reference.into()], ..measurement(opened, "o1") })
                .await
                .map(drop),
            Select(version) => {
                let request = api::SelectContentRequest {
                    topic,
                    anchor,
                    version_id: text_of(version).await,
                    ..Default::default()
                };
                service.raw().select_content(request).await.map(drop)
            }
            OpenFor(patient) => {
                let patient = Some(api::Patient { json: patient().to_string(), ..Default::default() });
                service.open(api::ContextResources { patient, ..typed_report() }).await.map(drop)
            }
            OpenWithSubject(subject) => {
                let json = with(report("r1"), "/subject", json!({"reference": subject})).to_string();
                let report = Some(api::DiagnosticReport { json, ..Default::default() });
                service.open(api::ContextResources { report, ..typed_report() }).await.map(drop)
            }
        }
    }
}

fn describe(outcome: Result<(), Status>) -> String {
    let Err(status) = outcome else { return "OK".into() };
    let info = status.get_details_error_info().unwrap();
    let version = info.metadata.get("current_version_id").map(|_| ", with a version".to_owned());
    let resource = info.metadata.get("resource").map(|it| format!(", of {it}"));
    info.reason + &version.or(resource).unwrap_or_default()
}
