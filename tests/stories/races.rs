//! Many writers on one report.

use crate::harness::*;

stories!([memory, bridge, replicas] { every_version_has_one_winner_and_every_subscriber_ends_in_the_same_state });

async fn every_version_has_one_winner_and_every_subscriber_ends_in_the_same_state(way: Way) {
    let hub = way.start(&["--threads=4"]).await;
    hub.publish(&open_report("r1", "p1")).await;
    let mut race = Race::default();
    race.socket_observer(&hub).await;
    for _ in 0..6 {
        race.http_writer(&hub);
        race.grpc_writer(vec![hub.service()]);
    }
    for _ in 0..8 {
        race.progress(10).await;
        race.grpc_observer(&hub.service()).await;
    }
    let history = race.finish(&hub).await;
    assert_eq!(history.check(), Ok(()));
    assert_eq!(history.content.len(), history.acknowledged.len());
    assert!(!history.refused.is_empty(), "the writers never collided");
}

#[test]
fn the_checker_catches_each_planted_fault() {
    let step = |prior: &str, version: &str, added: &str| Seen::Update {
        prior: prior.into(),
        version: version.into(),
        added: added.into(),
    };
    let seen = vec![Seen::Snapshot { version: "0".into(), content: vec![] }, step("0", "1", "a"), step("1", "2", "b")];
    let sound = History {
        acknowledged: vec![("0".into(), "a".into()), ("1".into(), "b".into())],
        refused: vec!["c".into()],
        observers: vec![seen.clone(), seen],
        version: "2".into(),
        content: vec!["a".into(), "b".into()],
    };
    assert_eq!(sound.check(), Ok(()));
    let planted = |plant: &dyn Fn(&mut History)| {
        let mut history = sound.clone();
        plant(&mut history);
        history.check().unwrap_err()
    };
    assert!(planted(&|it| it.acknowledged[1].0 = "0".into()).contains("two winners"));
    assert!(planted(&|it| it.acknowledged.push(("2".into(), "d".into()))).contains("lost"));
    assert!(planted(&|it| it.refused.push("b".into())).contains("refused"));
    assert!(planted(&|it| it.observers[1].push(step("2", "3", "b"))).contains("twice"));
    assert!(planted(&|it| drop(it.observers[1].remove(1))).contains("broken"));
    assert!(planted(&|it| it.observers[1][1] = step("0", "1", "b")).contains("different orders"));
    assert!(planted(&|it| it.observers[1].truncate(2)).contains("another state"));
    assert!(
        planted(&|it| it.observers[1].push(Seen::Snapshot { version: "0".into(), content: vec![] }))
            .contains("back in time")
    );
}
