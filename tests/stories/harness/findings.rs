//! Findings to send, and a way to look at them.

use fhircast_sidecar::api;

use super::measurement;

pub fn concept(text: &str) -> Option<api::Concept> {
    Some(api::Concept { text: text.into(), codings: Vec::new() })
}

/// A nodule with a long axis of 12.50 mm, on one image.
pub fn nodule() -> api::Finding {
    let r#type = api::MeasurementType::LongAxis.into();
    let long_axis = api::Measurement { r#type, decimal: "12.50".into(), unit: "mm".into(), ..Default::default() };
    let image = api::ImageReference {
        series_instance_uid: "1.2.3.4".into(),
        sop_instance_uid: "1.2.3.4.72".into(),
        instance_number: Some(72),
        frames: vec![1],
        regions: vec![api::Region { shape: "polyline".into(), coordinates: vec![299.5, 343.0, 314.0, 354.5] }],
        ..Default::default()
    };
    api::Finding {
        concept: concept("Nodule"),
        measurements: vec![long_axis],
        images: vec![image],
        ..Default::default()
    }
}

pub fn sharing(version: &str, findings: Vec<api::Finding>) -> api::UpdateContentRequest {
    api::UpdateContentRequest { puts: Vec::new(), findings, ..measurement(version, "") }
}

pub fn findings(content: Vec<api::Resource>) -> Vec<api::Finding> {
    content.into_iter().filter_map(|it| it.finding).collect()
}

/// A finding on one line, so that a story can show all of it.
pub fn brief(finding: &api::Finding) -> String {
    let name = |concept: &Option<api::Concept>| concept.clone().unwrap_or_default().text;
    let number = |prefix: &str, number: Option<i32>| number.map(|it| format!("{prefix}{it}")).unwrap_or_default();
    let words = |words: &[String]| words.iter().filter(|it| !it.is_empty()).cloned().collect::<Vec<_>>().join(" ");
    let measurements = finding.measurements.iter().map(|it| {
        assert_eq!(it.value, it.decimal.parse().ok());
        let what = if it.r#type == 0 { name(&it.concept) } else { format!("{:?}", it.r#type()) };
        let text = if it.text.is_empty() { String::new() } else { format!("'{}'", it.text) };
        words(&[what, "=".into(), it.comparator.clone(), it.decimal.clone(), it.unit.clone(), name(&it.choice), text])
    });
    let images = finding.images.iter().map(|it| {
        let uids = format!("@{}/{}/{}", it.study_instance_uid, it.series_instance_uid, it.sop_instance_uid);
        let head = [uids, number("series ", it.series_number), number("image ", it.instance_number)].into_iter();
        let frames = it.frames.iter().map(|frame| format!("frame {frame}"));
        words(
            &head
                .chain(frames)
                .chain(it.regions.iter().map(|it| format!("{} {:?}", it.shape, it.coordinates)))
                .collect::<Vec<_>>(),
        )
    });
    let head = [
        name(&finding.concept),
        finding.label.clone(),
        name(&finding.body_site),
        finding.status.clone(),
        finding.note.clone(),
    ];
    head.into_iter().chain(measurements).chain(images).filter(|it| !it.is_empty()).collect::<Vec<_>>().join("; ")
}
