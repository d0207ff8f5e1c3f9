//! Random stories over the real `session` and `delivery`, on a virtual clock.
//!
//! A [`story`] is told to a [`world`]: a [`hub`], the [`app`]s around it, and the [`truth`] about
//! whose context is current, which is kept apart from the hub. After every step, whoever could follow
//! the current patient must show that patient or nobody, unless a SyncError has said otherwise. And no
//! result of the [`service`] may go into another opening than it was worked out for.
//!
//! `SIMULATION_STORIES` says how many to tell. `scripts/simulate` tells a million, and
//! `scripts/check-simulation` shows that faults are found.

mod app;
mod events;
mod hub;
mod service;
mod story;
mod truth;
mod world;

use std::{
    num::NonZero,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use story::Story;
use world::{Counts, World};

#[test]
fn nobody_is_left_on_the_wrong_patient_unannounced() {
    let stories: u64 = std::env::var("SIMULATION_STORIES").map_or(3000, |it| it.parse().unwrap());
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let has_failed = AtomicBool::new(false);
    let tell_share = |first: usize| {
        let mut counts = Counts::default();
        for seed in (first as u64..stories).step_by(threads).take_while(|_| !has_failed.load(Relaxed)) {
            let story = Story::random(seed);
            if World::tell(&story, &mut counts).is_err() {
                let (shortest, fault) = shrink(story);
                has_failed.store(true, Relaxed);
                panic!("story {seed} breaks the promise: {fault}\n{shortest}");
            }
        }
        counts
    };
    let counts: Counts = thread::scope(|scope| {
        let shares: Vec<_> = (0..threads).map(|first| scope.spawn(move || tell_share(first))).collect();
        shares.into_iter().map(|share| share.join().unwrap()).sum()
    });
    println!("{stories} stories: {counts:?}");
    // A hub that sent nothing, or a SyncError to everyone, would keep the promise too.
    assert!(counts.on_the_patient > 5 * (counts.blank + counts.announced), "{counts:?}");
    assert!(counts.announced > 0 && counts.results > 0, "{counts:?}");
}

/// Simplifies a failing story for as long as it still fails.
fn shrink(mut story: Story) -> (Story, String) {
    let fault = |story: &Story| World::tell(story, &mut Counts::default()).err();
    while let Some(simpler) = story.simplifications().find(|it| fault(it).is_some()) {
        story = simpler;
    }
    let fault = fault(&story).unwrap();
    (story, fault)
}
