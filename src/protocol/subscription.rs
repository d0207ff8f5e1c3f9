//! The subscription form.

use std::{collections::HashMap, sync::Arc};

use super::{Error, EventFilter, Profile, checked_name, text};

#[derive(Debug)]
pub struct SubscriptionRequest {
    pub topic: Arc<str>,
    pub mode: Mode,
}

#[derive(Debug)]
pub enum Mode {
    Subscribe {
        events: EventFilter,
        lease_seconds: Option<u64>,
        name: Option<Arc<str>>,
        /// Set to renew or change a subscription.
        endpoint: Option<String>,
    },
    Unsubscribe {
        endpoint: String,
    },
}

impl SubscriptionRequest {
    const MAX_BYTES: usize = 64 * 1024;

    /// Whether a POST's body is a subscription form and not an event. Content types are often
    /// wrong: curl labels JSON a form unless it is told otherwise.
    pub fn is_form(body: &[u8]) -> bool {
        let is_ignorable = |byte: &u8| !byte.is_ascii_graphic();
        let starts_like_json = matches!(body.iter().find(|it| !is_ignorable(it)), Some(b'{' | b'[' | b'"'));
        !starts_like_json && body.contains(&b'=')
    }

    pub fn read(body: &[u8], profile: Profile) -> Result<Self, Error> {
        if body.len() > Self::MAX_BYTES {
            let message = format!("a subscription form may have at most {} bytes", Self::MAX_BYTES);
            return Err(super::Reason::TooLarge.because(message));
        }
        let form = Form::read(&text::decode_text(body)?)?;
        if !form.get("hub.channel.type").is_some_and(|it| it.eq_ignore_ascii_case("websocket")) {
            return Err(Error::invalid(
                "hub.channel.type must be `websocket`; webhooks were removed in FHIRcast 3.0.0",
            ));
        }
        let topic = checked_name("hub.topic", form.get("hub.topic").unwrap_or_default())?;
        let endpoint = form.get("hub.channel.endpoint").or(form.get("endpoint")).map(String::from);
        let mode = match form.get("hub.mode").unwrap_or_default().to_ascii_lowercase().as_str() {
            "subscribe" => Mode::Subscribe {
                events: form.events()?,
                lease_seconds: form.lease_seconds()?,
                name: form.name(profile)?,
                endpoint,
            },
            "unsubscribe" => Mode::Unsubscribe {
                endpoint: endpoint.ok_or_else(|| Error::invalid("hub.channel.endpoint is required to unsubscribe"))?,
            },
            _ => return Err(Error::invalid("hub.mode must be `subscribe` or `unsubscribe`")),
        };
        Ok(Self { topic, mode })
    }
}

/// Trimmed fields that are not empty.
struct Form(HashMap<String, String>);

impl Form {
    fn read(text: &str) -> Result<Self, Error> {
        let mut fields = HashMap::new();
        for (name, value) in form_urlencoded::parse(text.trim().as_bytes()) {
            let (name, value) = (name.trim(), value.trim());
            if value.is_empty() {
                continue;
            }
            let conflicts = fields.insert(name.to_owned(), value.to_owned()).is_some_and(|it| it != value);
            let matters = ["hub.topic", "hub.mode", "hub.events", "hub.channel.endpoint"].contains(&name);
            if matters && conflicts {
                return Err(Error::invalid(format!("{name} is given twice; give it once")));
            }
            if matters && value.contains(char::REPLACEMENT_CHARACTER) {
                return Err(Error::invalid(format!("{name} has a text encoding other than UTF-8")));
            }
        }
        Ok(Self(fields))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn events(&self) -> Result<EventFilter, Error> {
        let events = EventFilter::parse("hub.events", self.get("hub.events").unwrap_or_default().split(','))?;
        if events.is_empty() {
            return Err(Error::invalid("hub.events must list at least one event, such as Patient-open"));
        }
        Ok(events)
    }

    fn lease_seconds(&self) -> Result<Option<u64>, Error> {
        let Some(text) = self.get("hub.lease_seconds").or(self.get("hub.lease")) else { return Ok(None) };
        match text.parse() {
            Ok(seconds @ 1..) => Ok(Some(seconds)),
            Err(error) if *error.kind() == std::num::IntErrorKind::PosOverflow => Ok(Some(u64::MAX)),
            _ => Err(Error::invalid("hub.lease_seconds must be a positive whole number")),
        }
    }

    fn name(&self, profile: Profile) -> Result<Option<Arc<str>>, Error> {
        match self.get("subscriber.name").or(self.get("hub.subscriber")) {
            None if profile == Profile::Standard => Ok(None),
            name => checked_name("subscriber.name", name.unwrap_or_default()).map(Some),
        }
    }
}

impl Error {
    pub fn unknown_endpoint() -> Self {
        Self::invalid("hub.channel.endpoint is not a subscription of this hub.topic; subscribe again without it")
    }
}
