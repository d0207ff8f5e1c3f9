//! What happens in a story. Any step may follow any other, so a story is still one with steps left out.

use std::fmt;

use fastrand::Rng;

use super::events::{Anchor, Filter, KINDS, Kind, Open, PATIENTS, Published, What};
use crate::protocol::Profile;

#[derive(Clone)]
pub struct Story {
    pub profile: Profile,
    pub max_contexts: usize,
    pub cast: Vec<Role>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug)]
pub struct Role {
    pub channel: Channel,
    pub filter: Filter,
    /// If not, only its pongs show what it has received.
    pub acknowledges: bool,
    /// Whether the patient stays on its screen when a report, study or encounter closes.
    pub keeps_patient: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Channel {
    Socket,
    TopicStream,
    AllTopics,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Publish(Published),
    /// Sends an earlier request again, counting back from the latest. It is a resend if a SyncError named it.
    Retry {
        back: usize,
        respelled: bool,
    },
    App(usize, Action),
    /// A service begins to work on the current context.
    BeginWork,
    /// It sends its oldest result, and retries blindly with any version that an error offers.
    SendResult {
        merge: bool,
    },
    LoseLink,
    RegainLink(Recovery),
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    /// Subscribes too, if need be. It may still have a socket.
    Connect,
    Drop(Noticed),
    ChangeFilter(Filter),
    RefuseNextOpen(Refusal),
    /// What it is sent stays on its way.
    Stall,
    ReadOn,
    AnswerPing,
    /// It leaves an event unanswered for too long.
    FallSilent,
}

/// What the hub makes of a connection's end.
#[derive(Clone, Copy, Debug)]
pub enum Noticed {
    AsNormal,
    AsAbnormal,
    NotYet,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    ByStatus,
    BySyncError,
}

/// How the hub learns what happened while its link was down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recovery {
    Events,
    Checkpoint,
    /// One that lacks every member that was added to its format.
    CheckpointOfTheFirstRelease,
}

impl Story {
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let cast: Vec<_> = (0..rng.usize(1..=3)).map(|_| role(rng)).collect();
        let early = (0..cast.len()).filter(|_| rng.u8(..4) > 0).map(|app| Step::App(app, Action::Connect));
        let mut steps: Vec<_> = early.collect();
        // A story that keeps to some anchors, and is rich in some steps, reaches further into those.
        let kinds: Vec<_> = KINDS.into_iter().filter(|_| rng.u8(..3) > 0).chain([Kind::DiagnosticReport]).collect();
        let mut themes = vec![Theme::Open; 8];
        for theme in [Theme::Close, Theme::Leave, Theme::Retry, Theme::Work, Theme::Link, Theme::App, Theme::App] {
            themes.extend(std::iter::repeat_n(theme, pick(rng, &[0, 1, 2, 5])));
        }
        for _ in 0..rng.usize(6..30) {
            let theme = pick(rng, &themes);
            steps.push(step(rng, theme, &steps, &kinds, cast.len()));
        }
        // Everybody comes back, so that what they missed shows.
        steps.push(Step::RegainLink(Recovery::Checkpoint));
        steps.extend((0..cast.len()).map(|app| Step::App(app, Action::Connect)));
        let profile = if rng.u8(..5) == 0 { Profile::Ira } else { Profile::Standard };
        Self { profile, max_contexts: pick(rng, &[2, 256, 256]), cast, steps }
    }

    /// The stories that are a step, an event name or a setting simpler.
    pub fn simplifications(&self) -> impl Iterator<Item = Self> + use<> {
        let mut simpler = Vec::new();
        let mut add = |change: &dyn Fn(&mut Self)| {
            simpler.push(self.clone());
            change(simpler.last_mut().unwrap());
        };
        (0..self.steps.len()).rev().for_each(|index| add(&|it| _ = it.steps.remove(index)));
        for (index, role) in self.cast.iter().enumerate() {
            role.filter.narrower().for_each(|filter| add(&|it| it.cast[index].filter = filter));
        }
        if self.profile != Profile::Standard || self.max_contexts != 256 {
            add(&|it| (it.profile, it.max_contexts) = (Profile::Standard, 256));
        }
        simpler.into_iter()
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn role(rng: &mut Rng) -> Role {
    let channel =
        pick(rng, &[Channel::Socket, Channel::Socket, Channel::Socket, Channel::TopicStream, Channel::AllTopics]);
    Role { channel, filter: filter(rng), acknowledges: rng.u8(..4) > 0, keeps_patient: rng.bool() }
}

/// Half of them take one type of open, and the others any.
fn filter(rng: &mut Rng) -> Filter {
    let opens = if rng.bool() { 1 << pick(rng, &[0, 0, 1, 2, 3, 3]) } else { rng.u16(1..16) };
    Filter(opens | rng.u16(..128) << 4)
}

#[derive(Clone, Copy)]
enum Theme {
    Open,
    Close,
    Leave,
    Retry,
    Work,
    Link,
    App,
}

fn step(rng: &mut Rng, theme: Theme, before: &[Step], kinds: &[Kind], apps: usize) -> Step {
    let what = match theme {
        Theme::Open => What::Open(open(rng, kinds)),
        Theme::Close => {
            let opens = before.iter().rev().filter_map(|step| match step {
                Step::Publish(Published { what: What::Open(open), .. }) => Some(open),
                _ => None,
            });
            let recent = opens.take(pick(rng, &[1, 1, 4])).flat_map(|open| open.anchors().chain([open.anchor]));
            let recent: Vec<_> = recent.collect();
            What::Close(if recent.is_empty() { open(rng, kinds).anchor } else { pick(rng, &recent) })
        }
        Theme::Leave => pick(rng, &[What::Home, What::Logout]),
        Theme::Retry => return Step::Retry { back: pick(rng, &[0, 0, 1, 2]), respelled: rng.bool() },
        Theme::Work if rng.bool() => return Step::BeginWork,
        Theme::Work => return Step::SendResult { merge: rng.bool() },
        Theme::Link if rng.bool() => return Step::LoseLink,
        Theme::Link => {
            use Recovery::*;
            return Step::RegainLink(pick(rng, &[Events, Checkpoint, Checkpoint, CheckpointOfTheFirstRelease]));
        }
        Theme::App => return Step::App(rng.usize(..apps), action(rng)),
    };
    let id = if rng.u8(..8) == 0 { 0 } else { before.len() };
    let skew = if rng.u8(..4) == 0 { rng.i64(-6..=6) } else { 0 };
    Step::Publish(Published { what, id, second: 100 + before.len() as i64 + skew })
}

fn open(rng: &mut Rng, kinds: &[Kind]) -> Open {
    let (kind, patient) = (pick(rng, kinds), PATIENTS[pick(rng, &[0, 0, 0, 1, 1, 1, 1, 2, 3])]);
    // Mostly each person has their own ids, and sometimes an id is used again for another.
    let mut id =
        || if rng.u8(..5) == 0 { '0' } else { char::from(b'1' + 2 * (patient.person as u8 - b'A') + rng.u8(..2)) };
    let (own, encounter, study) = (id(), id(), id());
    Open {
        anchor: Anchor { kind, id: if kind == Kind::Patient { patient.id } else { own } },
        patient: (kind == Kind::Patient || rng.u8(..10) > 0).then_some(patient),
        encounter: (kind as u8 > Kind::Encounter as u8 && rng.bool()).then_some(encounter),
        study: (kind == Kind::DiagnosticReport && rng.u8(..4) > 0).then_some(study),
    }
}

fn action(rng: &mut Rng) -> Action {
    match rng.u8(..29) {
        0..8 => Action::Connect,
        8..15 => Action::Drop(pick(rng, &[Noticed::AsNormal, Noticed::AsAbnormal, Noticed::NotYet])),
        15..18 => Action::ChangeFilter(filter(rng)),
        18..23 => Action::RefuseNextOpen(pick(rng, &[Refusal::ByStatus, Refusal::ByStatus, Refusal::BySyncError])),
        23..25 => Action::Stall,
        25..27 => Action::ReadOn,
        27 => Action::AnswerPing,
        _ => Action::FallSilent,
    }
}

impl fmt::Display for Story {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "The {:?} profile, with at most {} contexts.", self.profile, self.max_contexts)?;
        for (app, role) in self.cast.iter().enumerate() {
            if self.steps.iter().any(|step| matches!(step, Step::App(it, _) if *it == app)) {
                writeln!(formatter, "Application {app}: {role:?}")?;
            }
        }
        self.steps.iter().zip(1..).try_for_each(|(step, number)| match step {
            Step::Publish(published) => writeln!(formatter, "{number:>3}. {published}"),
            Step::App(app, action) => writeln!(formatter, "{number:>3}. application {app}: {action:?}"),
            other => writeln!(formatter, "{number:>3}. {other:?}"),
        })
    }
}
