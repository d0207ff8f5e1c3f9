//! Observations in the shapes that senders give them, as findings.

use api::session_event::Kind;

use crate::harness::*;

stories!([memory, replicas, bridge] {
    every_senders_shape_is_read_and_can_be_written_again,
    an_update_shows_only_the_images_that_it_has_itself,
    a_finding_in_a_put_is_ignored,
});

/// A file of `fuzz/seeds/findings`, with a resource on each line, and what its Observations read as.
const SHAPES: &[(&str, &[&str])] = &[
    ("ohif", &["preliminary; = 412 mm; @2.999.8/2.999.8.3/2.999.8.3.40 series 3 frame 1"]),
    ("powercast_lesion", &["Mass; Lesion-2; preliminary; LongAxis = 14.20 mm; ShortAxis = 9.39360046 mm"]),
    ("powercast_cardiac", &["End diastolic volume; final; End diastolic volume = 141.70 ml"]),
    (
        "powercast_ai",
        &["Nodule; Lung; preliminary; Found by software.\nNot yet reviewed.; Probability = 87 percent; \
           Texture = solid; @/2.999.8.5/2.999.8.5.61 series 5 image 61"],
    ),
    ("powercast_prose", &["preliminary; = 'Score 112, on series 4'"]),
    (
        "radelement",
        &["Pulmonary Nodule; left lower lobe; final; Size = '7'; Composition = solid; \
           @1.2.3/1.2.3.2/1.2.3.2.9 circle [200.5, 180.0, 204.5, 183.0]"],
    ),
    (
        "ihe",
        &["Solitary nodule of lung; preliminary; Length = <= 1.4 cm; \
           @1.2.3/1.2.3.4/1.2.3.4.7 image 7 frame 2 polyline [10.0, 10.0, 30.0, 10.0, 30.0, 40.0, 10.0, 10.0]"],
    ),
    ("fhircast", &["simple cyst; preliminary; @1.2.3//", "Cyst; preliminary; @2.999.9//"]),
    (
        "dicom_sr",
        &[
            "Measurement Group; Nodule 3; Lung; final; Measurement Group = Nodule",
            "Volume; final; Volume = 310.5 mm3; @2.999.6/2.999.6.9/2.999.6.9.1",
        ],
    ),
    ("odd", &["A =; B =; C =; D =", "E; @//2.999.1"]),
];

fn resources_of(shape: &str) -> Vec<Value> {
    let lines = std::fs::read_to_string(format!("{}/fuzz/seeds/findings/{shape}", env!("CARGO_MANIFEST_DIR")));
    lines.unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn next_findings(stream: &mut Stream) -> Vec<api::Finding> {
    loop {
        if let Kind::Update(update) = stream.kind().await {
            return findings(update.puts);
        }
    }
}

/// With what the sidecar fills in when it writes one.
fn completed(mut finding: api::Finding) -> api::Finding {
    finding.images.resize(finding.images.len().max(1), Default::default());
    let unplaced = finding.images.iter_mut().filter(|it| it.study_instance_uid.is_empty());
    unplaced.for_each(|it| it.study_instance_uid = "1.2.3".into());
    api::Finding { status: if finding.status.is_empty() { "preliminary".into() } else { finding.status }, ..finding }
}

async fn every_senders_shape_is_read_and_can_be_written_again(way: Way) {
    for profile in ["--profile=standard", "--profile=ira"] {
        let hub = way.start(&[profile]).await;
        let (service, (_, mut stream)) = (hub.service(), hub.service().follow(&[]).await);
        for (shape, expected) in SHAPES {
            let version = hub.publish_for_version(&open_report("r1", "p1")).await;
            let version = hub.publish_for_version(&update(&version, resources_of(shape).into_iter().map(put))).await;
            let read = next_findings(&mut stream).await;
            assert_eq!(read.iter().map(brief).collect::<Vec<_>>(), *expected, "{shape}");
            assert_eq!(findings(service.context("").await.unwrap().unwrap().content), read, "{shape}");
            assert_eq!(findings(service.follow(&[]).await.0.contexts.remove(0).content), read, "{shape}");

            service.update(sharing(&version, read.clone())).await.unwrap();
            let again = findings(service.context("").await.unwrap().unwrap().content);
            assert_eq!(again, read.into_iter().map(completed).collect::<Vec<_>>(), "{shape}");
            next_findings(&mut stream).await;
            hub.publish(&close_report("r1")).await;
        }
    }
}

async fn an_update_shows_only_the_images_that_it_has_itself(way: Way) {
    let hub = way.start(&[]).await;
    let (_, mut stream) = hub.service().follow(&[]).await;
    hub.publish(&open_report("r1", "p1")).await;
    for resource in resources_of("ihe").into_iter().rev() {
        hub.publish(&update(&hub.version().await, [put(resource)])).await;
    }
    assert_eq!(next_findings(&mut stream).await, []);
    assert!(brief(&next_findings(&mut stream).await[0]).ends_with("@1.2.3//"));
    let content = hub.service().context("").await.unwrap().unwrap().content;
    assert_eq!(findings(content)[0].images[0].sop_instance_uid, "1.2.3.4.7");
}

async fn a_finding_in_a_put_is_ignored(way: Way) {
    let hub = way.start(&[]).await;
    let version = hub.service().open(typed_report()).await.unwrap().version_id;
    let mut request = api::UpdateContentRequest { event_id: "e1".into(), ..measurement(&version, "o1") };
    request.puts[0].finding = Some(api::Finding { status: "nonsense".into(), ..nodule() });
    let first = hub.service().update(request.clone()).await.unwrap();
    request.puts[0].finding = None;
    assert_eq!(hub.service().update(request).await.unwrap(), first);
    assert_eq!(hub.content().await, [observation("o1")]);
}

#[tokio::test]
async fn many_observations_that_name_one_large_selection_do_not_multiply_it() {
    let hub = Hub::start(&[]);
    let version = hub.publish_for_version(&open_report("r1", "p1")).await;
    let instances: Vec<_> = (0..10_000).map(|it| json!({"uid": format!("2.999.{it}")})).collect();
    let selection = json!({"resourceType": "ImagingSelection", "id": "all", "instance": instances});
    let naming = |it: u32| with(observation(&it.to_string()), "/focus", json!([{"reference": "ImagingSelection/all"}]));
    hub.publish(&update(&version, (0..500).map(naming).chain([selection]).map(put))).await;
    let read = findings(hub.service().context("").await.unwrap().unwrap().content);
    assert_eq!((read.len(), read[0].images.len()), (500, 10_000));
    assert!(read.iter().filter(|it| !it.images.is_empty()).count() < 10);
}
