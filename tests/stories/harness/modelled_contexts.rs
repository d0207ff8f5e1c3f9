//! What the modelled hubs make of an event.

use std::collections::HashMap;

use super::*;

type Refused = (u16, String);

#[derive(Clone)]
pub struct Contexts {
    model: Model,
    current: Option<Context>,
    /// By anchor. Medplum stores reports only.
    stored: HashMap<String, Context>,
}

#[derive(Clone)]
struct Context {
    anchor: String,
    version: String,
    opened: Value,
    content: Vec<Value>,
}

impl Contexts {
    pub fn new(model: Model) -> Self {
        Self { model, current: None, stored: HashMap::new() }
    }

    pub fn current(&self) -> Value {
        let Some(Context { anchor, version, opened, content }) = &self.current else {
            return json!({"context.type": "", "context": []});
        };
        let entries: Vec<_> = content.iter().map(|it| json!({"resource": it})).collect();
        let context = with(opened.clone(), "/-", keyed("content", json!({"resourceType": "Bundle", "entry": entries})));
        json!({"context.type": anchor.split('/').next(), "context.versionId": version, "context": context})
    }

    /// `read` is how things stood when the request began.
    pub fn take(&mut self, event: &mut Value, read: Self) -> Result<(), Refused> {
        let (name, first) = (text(&event["hub.event"]), &event["context"][0]);
        let by_resource =
            || Some(format!("{}/{}", first["resource"]["resourceType"].as_str()?, first["resource"]["id"].as_str()?));
        let anchor =
            first["reference"]["reference"].as_str().map(String::from).or_else(by_resource).unwrap_or_default();
        let is_medplum = self.model != Model::VersionsOnly;
        if name.ends_with("-open") && name != "Home-open" {
            self.open(anchor, event);
        } else if name.ends_with("-close") {
            self.current.take_if(|current| is_medplum || current.anchor == anchor);
            self.stored.remove(&anchor);
        } else if name == "DiagnosticReport-update" && is_medplum {
            let mut context = read.current.filter(|it| it.anchor.starts_with("DiagnosticReport/"));
            let context = context.as_mut().ok_or((400, "No DiagnosticReport is open".to_owned()))?;
            let has_lost = self.current.as_ref().is_none_or(|now| now.version != context.version);
            context.update(event, true)?;
            if has_lost && self.model == Model::Medplum {
                return Err((409, "The context has changed".into()));
            }
            self.current = Some(context.clone());
        } else if name.ends_with("-update") && !is_medplum {
            let context = self.current.as_mut().filter(|it| it.anchor == anchor).or(self.stored.get_mut(&anchor));
            context.ok_or((400, "No such context".to_owned()))?.update(event, false)?;
        }
        Ok(())
    }

    fn open(&mut self, anchor: String, event: &mut Value) {
        let is_medplum = self.model != Model::VersionsOnly;
        let suspended = self.current.take().filter(|it| !is_medplum || it.anchor.starts_with("DiagnosticReport/"));
        self.stored.extend(suspended.map(|it| (it.anchor.clone(), it)));
        let context = match self.stored.get(&anchor).cloned() {
            // With its stored patient and version, whatever the open says.
            Some(stored) if is_medplum => stored,
            stored => {
                let content = stored.map(|it| it.content).unwrap_or_default();
                Context { anchor, version: uuid::Uuid::new_v4().to_string(), opened: event["context"].clone(), content }
            }
        };
        event["context.versionId"] = context.version.clone().into();
        self.current = Some(context);
    }
}

impl Context {
    /// Resources are keyed by their ids alone.
    fn update(&mut self, event: &mut Value, refuses_absent: bool) -> Result<(), Refused> {
        if event["context.versionId"] != *self.version {
            return Err((400, format!("Expected the version {}", self.version)));
        }
        for item in entry(&event["context"], "updates")["resource"]["entry"].as_array().into_iter().flatten() {
            let id = item["resource"]["id"].as_str().or_else(|| item["fullUrl"].as_str()?.rsplit('/').next()).unwrap();
            match (item["request"]["method"] == "DELETE", self.content.iter().position(|it| it["id"] == id)) {
                (true, Some(index)) => drop(self.content.remove(index)),
                (true, None) if refuses_absent => {
                    return Err((400, "The resource to delete is not in the content".into()));
                }
                (true, None) => {}
                (false, Some(index)) => self.content[index] = item["resource"].clone(),
                (false, None) => self.content.push(item["resource"].clone()),
            }
        }
        event["context.priorVersionId"] = std::mem::replace(&mut self.version, uuid::Uuid::new_v4().to_string()).into();
        event["context.versionId"] = self.version.clone().into();
        Ok(())
    }
}
