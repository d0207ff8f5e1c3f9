//! What the checks came to, for people and for scripts.

use serde_json::json;

use super::{Check, Level, Miss, Seen, session::Target};
use crate::protocol::{Heading, Profile};

const NOT_CHECKED: &str = "Not checked: scopes, size limits, audit records, and rules that can be read in two ways.";

/// Each is what a service might rely on, and the checks that it takes.
const PROMISES: [(&str, &[&str]); 8] = [
    ("following opens and closes", &["H23", "H24"]),
    ("learning the current context when it joins late", &["H39"]),
    ("UpdateContent with a checked version", &["H43", "H44", "H45"]),
    ("no update being lost in a race", &["H47"]),
    ("seeing the content that was shared before it joined", &["H41", "H48"]),
    ("several reports being open at once", &["H49", "P01", "P02"]),
    ("adding a result while another patient is current", &["H05", "P01"]),
    ("hearing when an application does not follow", &["H33"]),
];

pub struct Report {
    rows: Vec<(&'static Check, Seen)>,
    flags: Vec<String>,
}

impl Report {
    pub(super) fn new(mut rows: Vec<(&'static Check, Seen)>, target: &Target) -> Self {
        rows.sort_by_key(|(check, _)| check.id);
        let has_failed = |id| rows.iter().any(|(check, seen)| check.id == id && matches!(seen, Err(Miss::Failed(_))));
        let settings = &target.client.settings;
        let switches = [
            ("--upstream-publish-to-topic", target.takes_events_at_the_topic),
            ("--upstream-profile=ira", target.demands_a_name || settings.profile == Profile::Ira),
            ("--upstream-single-context", has_failed("P01") || has_failed("P02")),
        ];
        let switches = switches.into_iter().filter(|(_, is_needed)| *is_needed).map(|(flag, _)| flag.into());
        let flags = [format!("--upstream={}", settings.url)].into_iter().chain(switches).collect();
        Self { rows, flags }
    }

    pub fn has_passed(&self) -> bool {
        !self.rows.iter().any(|(check, seen)| check.level == Level::Shall && matches!(seen, Err(Miss::Failed(_))))
    }

    pub fn to_text(&self) -> String {
        let rows = self.rows.iter().map(|(Check { id, level, claim, .. }, seen)| {
            let (result, saw) = told(seen);
            format!("{id}  {result:<11}  {:<6}  {claim}: {saw}", name_of(*level))
        });
        let list = |title: &str, items: Vec<&str>| {
            (!items.is_empty()).then(|| items.iter().fold(format!("\n{title}"), |all, it| format!("{all}\n  - {it}")))
        };
        let verdict = if self.has_passed() { "No SHALL fails." } else { "A SHALL fails." };
        let lines = rows
            .chain([format!("\n{verdict} {NOT_CHECKED}")])
            .chain(list("On this hub a service can rely on:", self.promises(true)))
            .chain(list("It cannot rely on:", self.promises(false)))
            .chain([format!("\nWith your credentials, start the sidecar with:\n  {}", self.flags.join(" "))]);
        Vec::from_iter(lines).join("\n")
    }

    pub fn to_json(&self) -> String {
        let rows = self.rows.iter().map(|(Check { id, level, claim, .. }, seen)| {
            let (result, saw) = told(seen);
            json!({"id": id, "level": name_of(*level), "result": result, "claim": claim, "saw": saw})
        });
        let whole = json!({
            "passed": self.has_passed(),
            "checks": Vec::from_iter(rows),
            "can_rely_on": self.promises(true),
            "cannot_rely_on": self.promises(false),
            "flags": self.flags,
        });
        format!("{whole:#}")
    }

    fn promises(&self, hold: bool) -> Vec<&'static str> {
        let has_passed = |id: &&str| self.rows.iter().any(|(check, seen)| check.id == *id && seen.is_ok());
        PROMISES.iter().filter(|(_, ids)| ids.iter().all(has_passed) == hold).map(|(promise, _)| *promise).collect()
    }
}

/// The hub's own words may be among what was seen, and must not reach a terminal as commands.
fn told(seen: &Seen) -> (&'static str, String) {
    let (result, saw) = match seen {
        Ok(saw) => ("pass", saw),
        Err(Miss::Failed(saw)) => ("fail", saw),
        Err(Miss::NotOffered(saw)) => ("not offered", saw),
    };
    (result, Heading::short(saw).replace(char::is_control, " "))
}

fn name_of(level: Level) -> &'static str {
    match level {
        Level::Shall => "SHALL",
        Level::Should => "SHOULD",
        Level::Stated => "stated",
        Level::Habit => "habit",
    }
}
