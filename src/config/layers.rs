//! Lays flags over variables over the file, and checks each value by itself.
//!
//! clap stops at the first bad value and knows no file. So values are gathered as text, tried one
//! at a time, and only the good ones are handed to it.

use std::{collections::BTreeMap, error::Error, ffi::OsString};

use clap::{
    Arg, ArgAction, Args, Command, CommandFactory, FromArgMatches,
    builder::{BoolishValueParser, TypedValueParser},
    error::{ContextKind, ErrorKind},
    parser::ValueSource,
};

use super::SettingsError;
use crate::files;

pub type Variables<'a> = &'a dyn Fn(&str) -> Option<OsString>;

#[derive(Default)]
pub struct Problems(Vec<String>);

impl Problems {
    pub fn add(&mut self, setting: &str, problem: &str) {
        self.0.push(format!("{setting} {problem}"));
    }

    pub fn check<T>(&mut self, setting: &str, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|problem| self.0.push(format!("{setting}: {problem}"))).ok()
    }

    pub fn into_result(self) -> Result<(), SettingsError> {
        if self.0.is_empty() { Ok(()) } else { Err(SettingsError::Invalid(self.0)) }
    }
}

/// Settings as text, by their flags' names.
#[derive(Default)]
pub struct Given {
    values: BTreeMap<String, Value>,
    /// The file's `[upstreams.NAME]` tables.
    pub upstreams: toml::Table,
}

struct Value {
    /// How an error names it.
    origin: String,
    texts: Vec<OsString>,
}

pub fn gather<F: CommandFactory>(
    arguments: Vec<OsString>,
    variable: Variables<'_>,
    problems: &mut Problems,
) -> Result<Given, SettingsError> {
    let command = F::command().no_binary_name(true);
    if let Some(wish) = arguments.iter().find(|it| ["-h", "--help", "-V", "--version"].iter().any(|flag| it == flag)) {
        let answer = command.clone().try_get_matches_from([wish]).err();
        return Err(SettingsError::Help(answer.map(|it| it.to_string()).unwrap_or_default()));
    }
    let mut given = Given::from_arguments(&command, arguments, problems);
    for name in command.get_arguments().filter_map(Arg::get_long) {
        let variable_name = variable_for(name);
        if let Some(text) = variable(&variable_name).filter(|it| !it.is_empty()) {
            given
                .values
                .entry(name.into())
                .or_insert(Value { origin: format!("{variable_name} (--{name})"), texts: vec![text] });
        }
    }
    let table = match ["config", "config-text"].map(|name| given.values.get(name).and_then(|it| it.texts.last())) {
        [Some(_), Some(_)] => problems.check("--config-text", Err("cannot be used with --config".into())),
        [Some(path), None] => problems.check("--config", read_toml(path.as_ref())),
        [None, Some(text)] => problems.check("--config-text", parse_toml(&text.to_string_lossy())),
        [None, None] => None,
    };
    if let Some(mut table) = table {
        match table.remove("upstreams") {
            Some(toml::Value::Table(upstreams)) => given.upstreams = upstreams,
            Some(_) => problems.add("`upstreams` in the file", "must be tables, such as [upstreams.ris]"),
            None => {}
        }
        given.add_table(table, |key| (key.into(), format!("`{key}` in the file")), problems);
    }
    Ok(given)
}

/// The `FHIRCAST_` variables among `names` that look like settings and are none.
pub fn stray_variables<F: CommandFactory>(names: impl Iterator<Item = String>) -> Vec<String> {
    let known: Vec<_> = F::command().get_arguments().filter_map(Arg::get_long).map(variable_for).collect();
    // Services read the first two, and Kubernetes makes the others for a Service.
    let is_for_others = |name: &str| {
        ["FHIRCAST_ADDRESS", "FHIRCAST_TOPIC"].contains(&name)
            || ["_PORT", "_SERVICE_"].iter().any(|it| name.contains(it))
    };
    names.filter(|name| name.starts_with("FHIRCAST_") && !known.contains(name) && !is_for_others(name)).collect()
}

fn variable_for(flag: &str) -> String {
    format!("FHIRCAST_{}", flag.replace('-', "_").to_uppercase())
}

impl Given {
    /// Adds the keys that are not given yet. `name` gives a key's flag, and how an error names the key.
    pub fn add_table(&mut self, table: toml::Table, name: impl Fn(&str) -> (String, String), problems: &mut Problems) {
        let text = |value: toml::Value| match value {
            toml::Value::String(text) => Some(text.into()),
            toml::Value::Array(_) | toml::Value::Table(_) => None,
            scalar => Some(scalar.to_string().into()),
        };
        for (key, value) in table {
            let (flag, origin) = name(&key);
            let texts = match value {
                toml::Value::Array(items) => items.into_iter().map(text).collect(),
                value => text(value).map(|it| vec![it]),
            };
            match texts {
                Some(texts) => drop(self.values.entry(flag.replace('_', "-")).or_insert(Value { origin, texts })),
                None => problems.add(&origin, "is not a setting"),
            }
        }
    }

    /// The flags, with defaults in place of the values that are bad.
    pub fn take_flags<F: Args + FromArgMatches>(&mut self, problems: &mut Problems) -> Result<F, SettingsError> {
        let command = F::augment_args(Command::new("").no_binary_name(true));
        let mut good = Vec::new();
        for (name, Value { origin, texts }) in std::mem::take(&mut self.values) {
            let outcome = match command.get_arguments().find(|it| it.get_long() == Some(&name)) {
                Some(arg) => as_arguments(arg, &name, texts),
                None => Err("is not a setting".into()),
            };
            good.extend(outcome.map_err(|problem| problems.add(&origin, &problem)).unwrap_or_default());
        }
        let flags = command.try_get_matches_from(good).and_then(|matches| F::from_arg_matches(&matches));
        flags.map_err(|error| SettingsError::Invalid(vec![error.kind().to_string()]))
    }

    fn from_arguments(command: &Command, mut arguments: Vec<OsString>, problems: &mut Problems) -> Self {
        let as_text = command.clone().mut_args(|arg| {
            let bare =
                if is_switch(&arg) || arg.get_num_args().is_some_and(|it| it.min_values() == 0) { "true" } else { "" };
            let text = Arg::new(arg.get_id())
                .long(arg.get_long().unwrap_or_default().to_owned())
                .value_parser(clap::value_parser!(OsString));
            text.action(ArgAction::Append).num_args(0..=1).allow_negative_numbers(true).default_missing_value(bare)
        });
        let matches = loop {
            let error = match as_text.clone().try_get_matches_from(&arguments) {
                Ok(matches) => break matches,
                Err(error) => error,
            };
            let culprit = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
            let index = arguments.iter().position(|it| it.to_string_lossy().split('=').next() == Some(&culprit));
            let hint =
                error.get(ContextKind::SuggestedArg).map(|it| format!("; did you mean {it}?")).unwrap_or_default();
            match culprit.starts_with('-') {
                true => problems.add(&culprit, &format!("is not a flag{hint}")),
                // It may be a secret that lost its flag.
                false => problems.add("an argument", "has no flag before it, and is not the command demo or check-hub"),
            }
            let Some(index) = index else { return Self::default() };
            let has_value = culprit.starts_with('-')
                && arguments.get(index + 1).is_some_and(|it| !it.to_string_lossy().starts_with('-'));
            arguments.drain(index..=index + usize::from(has_value));
        };
        let given = command
            .get_arguments()
            .filter(|arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine));
        let values = given.filter_map(|arg| {
            let (name, texts) = (arg.get_long()?, matches.get_raw(arg.get_id().as_str())?);
            let skipped = if is_list(arg) { 0 } else { texts.len().saturating_sub(1) };
            Some((
                name.into(),
                Value { origin: format!("--{name}"), texts: texts.skip(skipped).map(Into::into).collect() },
            ))
        });
        Self { values: values.collect(), ..Self::default() }
    }
}

/// The arguments that say `texts` to clap, once it has accepted each.
fn as_arguments(arg: &Arg, name: &str, texts: Vec<OsString>) -> Result<Vec<OsString>, String> {
    if texts.len() != 1 && !is_list(arg) {
        return Err("takes one value".into());
    } else if texts.is_empty() && name == "grpc-scopes" {
        return Err("needs a value; leave it out to grant every scope".into());
    }
    let alone = Command::new("").no_binary_name(true).arg(arg.clone());
    let mut arguments = Vec::new();
    for text in texts {
        if text.is_empty() {
            return Err("needs a value".into());
        } else if is_switch(arg) {
            let is_on =
                BoolishValueParser::new().parse_ref(&alone, None, &text).map_err(|_| "must be true or false")?;
            arguments.extend(is_on.then(|| format!("--{name}").into()));
        } else {
            let argument: OsString = [format!("--{name}=").into(), text].into_iter().collect();
            alone.clone().try_get_matches_from([&argument]).map_err(|error| describe(&error))?;
            arguments.push(argument);
        }
    }
    Ok(arguments)
}

/// clap's own message quotes the value, which may be a secret.
fn describe(error: &clap::Error) -> String {
    match (error.kind(), error.get(ContextKind::ValidValue), error.source()) {
        (ErrorKind::InvalidValue, Some(valid), _) => format!("must be one of {valid}"),
        (_, _, Some(cause)) => cause.to_string(),
        _ => "is not valid".into(),
    }
}

fn read_toml(path: &std::path::Path) -> Result<toml::Table, String> {
    parse_toml(&files::read_text(path).map_err(|problem| format!("{problem} ({})", path.display()))?)
}

fn parse_toml(text: &str) -> Result<toml::Table, String> {
    // The error's own text quotes the line, which may hold a secret.
    text.parse().map_err(|error: toml::de::Error| {
        let line = text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|it| *it == b'\n').count() + 1;
        format!("line {line} is not valid TOML: {}", error.message())
    })
}

fn is_switch(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::SetTrue)
}

fn is_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

#[test]
fn a_misspelt_variable_is_stray_whatever_its_words() {
    let names = ["FHIRCAST_JWT_TOPIC_CLAIMS", "FHIRCAST_HTTP_ADDRESS", "FHIRCAST_TOPIC", "FHIRCAST_HUB_PORT_80_TCP"];
    assert_eq!(stray_variables::<super::Flags>(names.into_iter().map(String::from)), names[..2]);
}
