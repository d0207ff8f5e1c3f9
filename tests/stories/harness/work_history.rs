//! Clinicians who write reports, unreliable workers who analyse and archive them, and a check of what came of it.

use std::{sync::Arc, time::Duration};

use api::work_response::Item;
use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use super::*;

/// Each has the same anchor, and a patient of its own.
#[derive(Clone)]
pub struct Opening {
    pub patient: String,
    /// What its clinician added, in order.
    pub added: Vec<String>,
    /// The result that its clinician waited for, if they did. A result's id is `result.PATIENT.UNIQUE`.
    pub result: Option<String>,
}

#[derive(Clone, Default)]
pub struct WorkHistory {
    /// Those whose close was acknowledged.
    pub openings: Vec<Opening>,
    /// The patient and the content of each CLOSED task that a worker got.
    pub archived: Vec<(String, Vec<String>)>,
}

impl WorkHistory {
    pub fn check(&self) -> Result<(), String> {
        self.openings
            .iter()
            .try_for_each(|opening| self.check_one(opening).map_err(|it| format!("{}: {it}", opening.patient)))
    }

    fn check_one(&self, Opening { patient, added, result }: &Opening) -> Result<(), &'static str> {
        let ensure = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
        let mut copies = self.archived.iter().filter(|(it, _)| it == patient).map(|(_, content)| content);
        let content = copies.next().ok_or("its close was never delivered")?;
        ensure(copies.all(|it| it == content), "the deliveries of its close differ")?;
        let (results, others): (Vec<_>, Vec<_>) = content.iter().cloned().partition(|it| it.starts_with("result."));
        ensure(others == *added, "its close lacks its final content")?;
        ensure(results.iter().all(|it| it.split('.').nth(1) == Some(patient)), "it got another opening's result")?;
        ensure(results.len() <= 1, "it got its result twice")?;
        ensure(result.iter().all(|it| results.contains(it)), "its close lacks its result")
    }
}

pub struct Clinic {
    history: Arc<Mutex<WorkHistory>>,
    clinicians: JoinSet<()>,
    workers: JoinSet<()>,
    stop: CancellationToken,
}

/// Long enough for several failures in a row, and the pauses between a task's attempts.
const RECOVERY: Duration = Duration::from_secs(120);

impl Clinic {
    pub async fn start(services: Vec<Service>) -> Self {
        drop(services[0].worker(group("ai", BOTH)).await);
        let (history, stop) = (Arc::<Mutex<WorkHistory>>::default(), CancellationToken::new());
        let workers = (0..3).map(|_| work(services.clone(), history.clone())).collect();
        let clinicians =
            (0..3).map(|it| report(format!("room{it}"), services.clone(), history.clone(), stop.clone())).collect();
        Self { history, clinicians, workers, stop }
    }

    /// Waits for this many more closes.
    pub async fn progress(&mut self, count: usize) {
        let goal = self.history.lock().openings.len() + count;
        assert!(
            self.comes_to(|history| history.openings.len() >= goal).await,
            "a report that stays open gets no result"
        );
    }

    pub async fn finish(mut self) -> WorkHistory {
        self.stop.cancel();
        let clinicians = std::mem::take(&mut self.clinicians).join_all();
        timeout(RECOVERY, clinicians).await.expect("a report that stays open gets no result");
        self.comes_to(|all| all.openings.iter().all(|opening| all.archived.iter().any(|it| it.0 == opening.patient)))
            .await;
        self.history.lock().clone()
    }

    async fn comes_to(&mut self, holds: impl Fn(&WorkHistory) -> bool) -> bool {
        let wait = async {
            while !holds(&self.history.lock()) {
                self.clinicians.try_join_next().or_else(|| self.workers.try_join_next()).map(Result::unwrap);
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(RECOVERY, wait).await.is_ok()
    }
}

/// Sends a call to one replica after another, until it has an answer of the hub's own.
async fn anywhere<T, F: Future<Output = Result<tonic::Response<T>, Status>>>(
    services: &[Service],
    call: impl Fn(Service) -> F,
) -> Result<T, Status> {
    loop {
        match call(fastrand::choice(services).unwrap().clone()).await {
            Err(status) if status.code() == Code::Unavailable || status.metadata().get("fhircast-error").is_none() => {
                sleep(Duration::from_millis(50)).await;
            }
            outcome => return outcome.map(tonic::Response::into_inner),
        }
    }
}

/// One call of `SessionService`, sent unchanged until it is answered.
macro_rules! call {
    ($services:expr, $method:ident, $request:expr) => {{
        let request = $request;
        anywhere($services, |service| {
            let request = request.clone();
            async move { service.raw().$method(request).await }
        })
        .await
    }};
}

async fn report(topic: String, services: Vec<Service>, history: Arc<Mutex<WorkHistory>>, stop: CancellationToken) {
    let unique = || uuid::Uuid::new_v4().to_string();
    let opening = |resources| api::OpenContextRequest {
        topic: topic.clone(),
        resources: Some(resources),
        event_id: unique(),
        ..Default::default()
    };
    let person = |id: &str| Some(api::Patient { id: id.into(), mrn: id.into(), ..Default::default() });
    while !stop.is_cancelled() {
        let mut this = Opening { patient: unique(), added: Vec::new(), result: None };
        let resources = api::ContextResources { patient: person(&this.patient), ..typed_report() };
        let version = call!(&services, open_context, opening(resources.clone())).unwrap().version_id;
        if fastrand::bool() {
            call!(
                &services,
                open_context,
                opening(api::ContextResources { patient: person("another"), ..Default::default() })
            )
            .unwrap();
            sleep(Duration::from_millis(fastrand::u64(..300))).await;
            call!(&services, open_context, opening(resources)).unwrap();
        }
        for id in ["o1", "o2"].into_iter().take(fastrand::usize(..3)) {
            let update = api::UpdateContentRequest {
                topic: topic.clone(),
                event_id: unique(),
                merge: true,
                ..measurement(&version, id)
            };
            call!(&services, update_content, update).unwrap();
            this.added.push(id.into());
        }
        let waits = fastrand::bool();
        while waits && this.result.is_none() {
            sleep(Duration::from_millis(100)).await;
            let read =
                call!(&services, get_context, api::GetContextRequest { topic: topic.clone(), ..Default::default() });
            let content = read.unwrap().context.unwrap_or_default().content;
            this.result = content.into_iter().map(|it| it.id).find(|it| it.starts_with("result."));
        }
        let close = api::CloseContextRequest {
            topic: topic.clone(),
            anchor: REPORT.into(),
            event_id: unique(),
            ..Default::default()
        };
        call!(&services, close_context, close).unwrap();
        history.lock().openings.push(this);
        sleep(Duration::from_millis(fastrand::u64(..100))).await;
    }
}

/// It dies now and then with a task in hand, and its result may still be on its way when it is back.
async fn work(services: Vec<Service>, history: Arc<Mutex<WorkHistory>>) {
    let mut finishing = JoinSet::new();
    loop {
        let request = api::WorkRequest { max_tasks: 2, ..group("ai", BOTH) };
        let stream = anywhere(&services, |service| {
            let request = request.clone();
            async move { service.tasks().work(request).await }
        });
        let mut stream = stream.await.unwrap();
        while let Ok(Some(response)) = stream.message().await {
            let Some(Item::Task(task)) = response.item else { continue };
            let fate = fastrand::u8(..12);
            if fate > 0 {
                finishing.spawn(finish(task, services.clone(), history.clone()));
            }
            finishing.try_join_next().map(Result::unwrap);
            if fate < 2 {
                break;
            }
        }
    }
}

async fn finish(task: api::WorkTask, services: Vec<Service>, history: Arc<Mutex<WorkHistory>>) {
    sleep(Duration::from_millis(fastrand::u64(..150))).await;
    let mut request = api::FinishTaskRequest { task_id: task.id.clone(), ..Default::default() };
    if task.kind() == api::TaskKind::Opened {
        // With an id of its own, a second result would not conflict with the first.
        request
            .findings
            .push(api::Finding { id: format!("result.{}.{}", patient_of(&task), fastrand::u32(..)), ..nodule() });
    } else {
        let content = task.context.as_ref().unwrap().content.iter().map(|it| it.id.clone()).collect();
        history.lock().archived.push((patient_of(&task), content));
    }
    let finished = anywhere(&services, |service| {
        let request = request.clone();
        async move { service.tasks().finish_task(request).await }
    });
    finished.await.unwrap();
}
