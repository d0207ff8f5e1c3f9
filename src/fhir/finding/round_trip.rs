//! Any valid finding reads back the same, in R4 and R5, and writing it over itself changes nothing.

use proptest::{
    collection::vec,
    num::f64::{NEGATIVE, NORMAL, POSITIVE, ZERO},
    option,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};

use super::*;
use crate::fhir::{RawJson, Reference};

const STUDY_UID: &str = "2.999.7.1";

fn or_empty(pattern: &'static str) -> impl Strategy<Value = String> {
    option::of(pattern).prop_map(Option::unwrap_or_default)
}

fn text() -> impl Strategy<Value = String> {
    " ?[a-z0-9\"\\\\é肺<][ -~\n]{0,6}"
}

fn optional_text() -> impl Strategy<Value = String> {
    option::of(text()).prop_map(Option::unwrap_or_default)
}

fn concept() -> impl Strategy<Value = Concept> {
    let coding = (or_empty("urn:oid:2\\.999\\.[1-9]"), or_empty("[A-Z0-9]{1,4}( [a-z])?"), optional_text());
    let coding = coding.prop_map(|(system, code, display)| Coding { system, code, display });
    let coding = prop_oneof![coding, select(&Quantity::ALL).prop_map(Quantity::coding)];
    (optional_text(), vec(coding, 0..3)).prop_map(|(text, codings)| Concept::new(&text, codings))
}

fn named_concept() -> impl Strategy<Value = Concept> {
    concept().prop_map(|it| if it.is_empty() { Concept::new("Nodule", Vec::new()) } else { it })
}

fn finite() -> impl Strategy<Value = f64> {
    prop_oneof![POSITIVE | NEGATIVE | NORMAL | ZERO, 0.0..512.0]
}

fn measurement() -> impl Strategy<Value = Measurement> {
    let written = "-?[1-9][0-9]{0,3}\\.[0-9]{0,2}0".prop_map(|it| Decimal::parse(&it));
    let decimal = prop_oneof![written, finite().prop_map(Decimal::of)].prop_map(Option::unwrap);
    let number = (decimal, or_empty("mm3?|%|µm|sq cm"), or_empty("[<>]=?"));
    let value = prop_oneof![
        number.prop_map(|(decimal, unit, comparator)| Value::Number { decimal, unit, comparator }),
        named_concept().prop_map(Value::Choice),
        text().prop_map(Value::Text),
    ];
    (named_concept(), option::of(value)).prop_map(|(concept, value)| Measurement { concept, value })
}

fn image() -> impl Strategy<Value = Image> {
    let shapes = [("point", 2), ("circle", 4), ("ellipse", 8), ("polyline", 4), ("interpolated", 10)];
    let region = select(shapes.to_vec()).prop_flat_map(|(shape, count)| {
        vec(finite(), count).prop_map(move |coordinates| Region { shape: shape.into(), coordinates })
    });
    let (uid, number) = (|| or_empty("2\\.999\\.7\\.[12]"), || option::of(0..i32::MAX));
    (uid(), uid(), uid(), number(), number(), vec(1..u32::MAX, 0..2), vec(region, 0..2)).prop_map(
        |(study_uid, series_uid, instance_uid, series_number, instance_number, frames, regions)| Image {
            study_uid,
            series_uid,
            instance_uid,
            series_number,
            instance_number,
            frames,
            regions,
        },
    )
}

fn finding() -> impl Strategy<Value = Finding> {
    let parts = (vec(measurement(), 0..4), vec(image(), 0..3), select(Finding::STATUSES));
    (named_concept(), optional_text(), concept(), optional_text(), parts).prop_map(
        |(concept, label, body_site, note, (measurements, images, status))| Finding {
            id: "f1".into(),
            concept,
            label,
            body_site,
            measurements,
            images,
            status: status.into(),
            note,
        },
    )
}

/// The Observation, and how it reads among what was written with it.
fn write_and_read(finding: &Finding, setting: &Setting, replaced: Option<&(RawJson, Finding)>) -> (RawJson, Finding) {
    let written = finding.write(setting, "u", "2026-03-01T09:01:00Z", replaced.map(|(json, read)| (json, read)));
    let study = RawJson::parse(&format!(r#"{{"uid": "{STUDY_UID}"}}"#)).unwrap();
    let lookup = |name: &str| {
        let selection = written.selections.iter().find(|(reference, _)| reference.as_str() == name);
        selection.map(|(_, it)| it).or((name == "ImagingStudy/s1").then_some(&study))
    };
    let observation = RawJson::parse(written.observation.text()).unwrap();
    let read = Reader::new(&lookup, 0).finding(&observation).unwrap();
    (observation, read)
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_finding_reads_back_the_same(
        finding in finding(),
        earlier in option::of(finding()),
        release in select(&[Release::R4, Release::R5]),
        has_study: bool,
    ) {
        let study = Study { reference: Reference::parse("ImagingStudy/s1").unwrap(), uid: Some(STUDY_UID.into()) };
        let studies = Vec::from_iter(has_study.then_some(study));
        let setting = Setting { release, patient: None, studies: &studies };
        let mut expected = finding.clone();
        if has_study {
            expected.images.resize(finding.images.len().max(1), Image::default());
            expected.images.iter_mut().filter(|it| it.study_uid.is_empty()).for_each(|it| it.study_uid = STUDY_UID.into());
        }
        expected.images.retain(|it| !it.is_empty());

        let earlier = earlier.map(|it| write_and_read(&it, &setting, None));
        let first = write_and_read(&finding, &setting, earlier.as_ref());
        prop_assert_eq!(&first.1, &expected);
        prop_assert_eq!(&write_and_read(&finding, &setting, Some(&first)), &first);
        prop_assert_eq!(write_and_read(&expected, &setting, Some(&first)).1, expected);
    }
}
