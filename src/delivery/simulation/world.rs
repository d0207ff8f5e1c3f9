//! Plays a story, and checks the promise after every step.

use super::{
    app::App,
    events::{Published, What},
    hub::Hub,
    service::{LIMITS, Service},
    story::{Action, Channel, Noticed, Refusal, Step, Story},
    truth::Truth,
};
use crate::{
    delivery::{AllTopicsStream, Connection, Ending, Message, Socket, TopicStream},
    fhir::{RawJson, Reference},
    protocol::{Event, Request, SyncError},
    session::{self, Command, ConnectionId, Departure, SubscriberId, Terms},
};

/// How those who could follow the current patient were found.
#[derive(Debug, Default)]
pub struct Counts {
    pub on_the_patient: u64,
    pub blank: u64,
    /// On another patient, with a SyncError to say so.
    pub announced: u64,
    /// The results that were applied.
    pub results: u64,
}

pub struct World {
    hub: Hub,
    truth: Truth,
    apps: Vec<App>,
    duties: Vec<Duty>,
    service: Service,
    step: usize,
}

/// What an application could follow with its filter.
#[derive(Clone, Copy, Default)]
struct Duty {
    person: Option<char>,
    /// A SyncError from before this step is no excuse.
    since: usize,
    announced_at: Option<usize>,
}

impl World {
    /// The error says who broke the promise.
    pub fn tell(story: &Story, counts: &mut Counts) -> Result<(), String> {
        let (apps, duties) = story.cast.iter().map(|role| (App::new(*role), Duty::default())).unzip();
        let mut world =
            Self { hub: Hub::new(story), truth: Truth::default(), apps, duties, service: Service::default(), step: 0 };
        for step in &story.steps {
            world.step += 1;
            world.take(*step, counts)?;
            world.hub.tick();
            world.exchange();
            (0..world.apps.len()).try_for_each(|app| world.check(app, counts))?;
        }
        Ok(())
    }

    fn check(&self, index: usize, counts: &mut Counts) -> Result<(), String> {
        let (app, duty) = (&self.apps[index], self.duties[index]);
        let has_read_all = app.connection.is_some() && app.unread.is_empty() && self.hub.is_linked();
        let Some(current) = self.truth.current_person().filter(|it| has_read_all && duty.person == Some(*it)) else {
            return Ok(());
        };
        match app.screen.person {
            None => counts.blank += 1,
            Some(shown) if shown == current => counts.on_the_patient += 1,
            Some(_) if duty.announced_at >= Some(duty.since) => counts.announced += 1,
            Some(shown) => return Err(format!("application {index} shows {shown} while {current} is current")),
        }
        Ok(())
    }

    fn take(&mut self, step: Step, counts: &mut Counts) -> Result<(), String> {
        match step {
            Step::Publish(published) => self.publish(published, false),
            Step::Retry { back, respelled } => {
                if let Some(published) = self.truth.accepted.iter().rev().nth(back) {
                    self.publish(*published, respelled);
                }
            }
            Step::App(index, action) => self.act(index, action),
            Step::BeginWork => self.service.begin_work(&self.hub),
            Step::SendResult { merge } => {
                counts.results +=
                    u64::from(self.service.send_result(self.step, merge, &mut self.hub, &mut self.truth)?);
            }
            Step::LoseLink => self.hub.lose_link(),
            Step::RegainLink(_) if self.hub.is_linked() => {}
            Step::RegainLink(recovery) => {
                self.hub.regain_link(recovery);
                let all_topics = self.apps.iter().filter(|app| app.role.channel == Channel::AllTopics);
                for id in all_topics.filter_map(|app| app.connection) {
                    self.hub.step(|live, env| live.start(id, env));
                }
            }
        }
        Ok(())
    }

    fn publish(&mut self, published: Published, respelled: bool) {
        let before = match published.what {
            What::Open(open) => Reference::new(&format!("{:?}", open.anchor.kind), &open.anchor.id.to_string()),
            _ => None,
        };
        let before = before.and_then(|anchor| self.hub.session().context(&anchor)?.version.clone());
        let Some(answer) = self.post(&published.to_json(respelled)) else { return };
        let Some(open) = self.truth.accept(published, [before, answer.version]) else { return };
        for (app, duty) in self.apps.iter().zip(&mut self.duties) {
            let person = open.patient.map(|it| it.person);
            if open.anchors().any(|it| app.role.filter.takes_opens_of(it.kind)) {
                (duty.person, duty.since) = (person, self.step);
            } else if duty.person != person {
                duty.person = None;
            }
        }
    }

    fn post(&mut self, event: &RawJson) -> Option<session::Answer> {
        let request = Request::read(&event.outline(), &LIMITS, self.hub.rules.profile).ok()?;
        self.hub.commit_anywhere(&Command::Publish(request)).ok()
    }

    fn act(&mut self, index: usize, action: Action) {
        let app = &mut self.apps[index];
        let is_socket = app.role.channel == Channel::Socket;
        match action {
            Action::Connect => self.connect(index),
            Action::Drop(noticed) => self.drop(index, noticed),
            Action::ChangeFilter(filter) if is_socket => {
                app.role.filter = filter;
                if let Some(subscriber) = app.subscriber.clone() {
                    let _ = self
                        .hub
                        .commit_anywhere(&Command::Renew { subscriber, terms: Terms::anonymous(filter.events()) });
                }
                if app.connection.is_some() && self.hub.is_linked() && self.truth.can_be_followed_with(filter) {
                    self.duties[index].person = self.truth.current_person();
                }
            }
            Action::RefuseNextOpen(how) => app.will_refuse = Some(if is_socket { how } else { Refusal::BySyncError }),
            Action::Stall => app.is_stalled = true,
            Action::ReadOn => app.is_stalled = false,
            Action::AnswerPing if is_socket && app.connection.is_some() => self.confirm(index),
            Action::FallSilent if is_socket => {
                if let Some(id) = app.connection {
                    self.hub.update(|live| live.depart(id, Departure::Unresponsive(SyncError::default())));
                }
            }
            Action::ChangeFilter(_) | Action::AnswerPing | Action::FallSilent => {}
        }
    }

    fn connect(&mut self, index: usize) {
        self.drop(index, Noticed::NotYet);
        let (app, hub) = (&mut self.apps[index], &mut self.hub);
        let (id, now) = (ConnectionId { process: 0, serial: self.step as u64 }, hub.instant);
        let (terms, new) = (Terms::anonymous(app.role.filter.events()), SubscriberId(self.step.to_string().into()));
        // Whoever subscribes anew starts with nothing on its screen.
        if app.role.channel != Channel::Socket
            || app.subscriber.as_ref().is_none_or(|it| hub.session().subscriber(it).is_none())
        {
            (app.screen, app.subscriber) = Default::default();
        }
        match app.role.channel {
            Channel::Socket if !hub.is_linked() => return,
            Channel::Socket => {
                let subscriber = app.subscriber.get_or_insert(new).clone();
                let channel = session::Channel::Websocket;
                hub.commit(&Command::Subscribe { subscriber: subscriber.clone(), terms, channel, connection: None })
                    .unwrap();
                hub.update(|live| live.add(id, Connection::Socket(Socket::new(id, subscriber.clone(), now))));
                hub.commit(&Command::Connect { subscriber, connection: id }).unwrap();
            }
            Channel::TopicStream => {
                let stream = TopicStream::new(id, new, terms, now);
                let join = stream.join_command();
                hub.update(|live| live.add(id, Connection::TopicStream(stream)));
                let _ = hub.commit(&join);
            }
            Channel::AllTopics => {
                hub.update(|live| live.add(id, Connection::AllTopics(AllTopicsStream::new(terms.events, now))))
            }
        }
        hub.step(|live, env| live.start(id, env));
        (app.connection, app.receipt, app.is_stalled) = (Some(id), 0, false);
        // It must be moved if it can be, so not even a SyncError of this step will do.
        if app.screen.person.is_none() || self.truth.can_be_followed_with(app.role.filter) {
            let duty = &mut self.duties[index];
            duty.person = self.truth.current_person();
            duty.since = if app.screen.may_ignore_a_replay() { duty.since } else { self.step + 1 };
        }
    }

    fn drop(&mut self, index: usize, noticed: Noticed) {
        let app = &mut self.apps[index];
        app.unread.clear();
        let Some(id) = app.connection.take() else { return };
        match noticed {
            Noticed::AsNormal => self.hub.update(|live| live.depart(id, Departure::Normal)),
            Noticed::AsAbnormal => self.hub.update(|live| live.depart(id, Departure::Abnormal("lost its connection"))),
            Noticed::NotYet => {}
        }
    }

    /// Lets applications read and answer until all is quiet.
    fn exchange(&mut self) {
        loop {
            for (id, message) in self.hub.outgoing.drain(..) {
                if let Some(app) = self.apps.iter_mut().find(|app| app.connection == Some(id)) {
                    app.unread.push_back((self.step, message));
                }
            }
            let Some(index) = self.apps.iter().position(|app| !app.is_stalled && !app.unread.is_empty()) else {
                return;
            };
            let (sent_at, message) = self.apps[index].unread.pop_front().unwrap();
            self.read(index, sent_at, message);
        }
    }

    fn read(&mut self, index: usize, sent_at: usize, message: Message) {
        let app = &mut self.apps[index];
        match message {
            Message::Event { event: applied, wants_receipt, .. } => {
                let event = &applied.event;
                if event.context().text().contains("a change of patient was missed") {
                    self.duties[index].announced_at = self.duties[index].announced_at.max(Some(sent_at));
                }
                let refusal = app.read_event(event, &self.truth);
                app.receipt = if wants_receipt { applied.position } else { app.receipt };
                if app.role.channel == Channel::Socket && app.role.acknowledges && event.name.switches_context() {
                    self.confirm(index);
                }
                refusal.into_iter().for_each(|how| self.refuse(index, event, how));
            }
            Message::Snapshot(snapshot) => app.read_snapshot(&snapshot, &self.truth),
            Message::End(ending) => {
                self.drop(index, if matches!(*ending, Ending::Failed(_)) { Noticed::AsNormal } else { Noticed::NotYet })
            }
            Message::Confirmation(_) | Message::Status(_) => {}
        }
    }

    fn confirm(&mut self, index: usize) {
        let app = &self.apps[index];
        let (subscriber, position) = (app.subscriber.clone().unwrap(), app.receipt);
        let _ = self.hub.commit(&Command::Confirm { subscriber, position, acknowledges: app.role.acknowledges });
    }

    fn refuse(&mut self, index: usize, event: &Event, how: Refusal) {
        let (event_id, event_name) = (event.id.to_string(), event.name.to_string());
        let failure = SyncError { event_id, event_name, subscriber: index.to_string(), ..Default::default() };
        self.duties[index].announced_at = Some(self.step.max(self.duties[index].since));
        if how == Refusal::BySyncError {
            let id = format!("refusal {} of {index}", self.step).into();
            let sync_error = failure.hub_event(id, std::time::UNIX_EPOCH, "t".into(), self.hub.rules.profile);
            let request = Request::read(&sync_error.to_json().outline(), &LIMITS, self.hub.rules.profile).unwrap();
            let _ = self.hub.commit_anywhere(&Command::Publish(request));
            return;
        }
        let (id, subscriber) = (self.apps[index].connection.unwrap(), self.apps[index].subscriber.clone().unwrap());
        self.hub.step(|live, env| live.note_refusal(id, &event.id, env));
        if self.hub.commit(&Command::Refuse { subscriber: subscriber.clone(), failure: failure.clone() }).is_err() {
            self.hub.update(|live| live.defer_refusal(subscriber, failure));
        }
    }
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |sum, it| Self {
            on_the_patient: sum.on_the_patient + it.on_the_patient,
            blank: sum.blank + it.blank,
            announced: sum.announced + it.announced,
            results: sum.results + it.results,
        })
    }
}
