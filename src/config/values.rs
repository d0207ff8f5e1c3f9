//! Parsers of single values. An error says what is wanted and never quotes the value.

use std::time::Duration;

use url::{Position, Url};

use crate::{net::host_of, protocol::Scopes};

type Parsed<T> = Result<T, &'static str>;

/// Small enough that no sum of times overflows.
const MAX_TIME: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

pub fn time(text: &str) -> Parsed<Duration> {
    if text.split(|it: char| !it.is_alphabetic()).any(|unit| unit == "M") {
        return Err("has the unit M, which is easily misread; write `m` for minutes, or `months`");
    }
    let time = humantime::parse_duration(text).ok().filter(|it| (Duration::from_millis(1)..=MAX_TIME).contains(it));
    time.ok_or("must be a time with its unit, such as 500ms, 10s or 2h, from 1ms to 10 years")
}

pub fn size(text: &str) -> Parsed<usize> {
    let text = text.trim().to_ascii_lowercase();
    let (digits, unit) = text.split_at_checked(text.bytes().take_while(u8::is_ascii_digit).count()).unwrap_or_default();
    let unit = match unit.trim().trim_end_matches('b') {
        "" => Some(1),
        "k" => Some(1000),
        "m" => Some(1_000_000),
        "g" => Some(1_000_000_000),
        "ki" => Some(1 << 10),
        "mi" => Some(1 << 20),
        "gi" => Some(1 << 30),
        _ => None,
    };
    let bytes = digits.parse::<usize>().ok().zip(unit).and_then(|(count, unit)| count.checked_mul(unit));
    bytes.filter(|it| (1..=usize::MAX / 4).contains(it)).ok_or("must be a positive size, such as 65536, 64KiB or 8MiB")
}

pub fn count(text: &str) -> Parsed<usize> {
    text.trim()
        .parse()
        .ok()
        .filter(|it| (1..=1_000_000_000).contains(it))
        .ok_or("must be a whole number from 1 to 1000000000")
}

/// Comparing resources recurses, so depth has a ceiling of its own.
pub fn depth(text: &str) -> Parsed<usize> {
    count(text).ok().filter(|it| (4..=1000).contains(it)).ok_or("must be a whole number from 4 to 1000")
}

pub fn threads(text: &str) -> Parsed<usize> {
    count(text).ok().filter(|it| *it <= 256).ok_or("must be a whole number from 1 to 256")
}

/// With one leading slash and no trailing one. The root is the empty path.
pub fn base_path(text: &str) -> Parsed<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
    let path = text.split('/').filter(|it| !it.is_empty()).flat_map(|segment| ["/", segment]).collect();
    is_plain.then_some(path).ok_or("must be a path of letters, digits and -._~, such as /fhircast")
}

pub fn web_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(text).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
    url.filter(|it| it.username().is_empty() && it.password().is_none())
        .ok_or("must be an http or https URL, with no password in it")
}

/// A URL that paths are appended to.
pub fn base_url(text: &str) -> Parsed<Url> {
    Some(web_url(text)?)
        .filter(|it| it.query().is_none() && it.fragment().is_none())
        .ok_or("must have no query or fragment")
}

pub fn keys_url(text: &str) -> Parsed<Url> {
    Url::parse(text).ok().filter(|it| it.scheme() == "file").map_or_else(|| web_url(text), Ok)
}

pub fn proxy_url(text: &str) -> Parsed<Url> {
    let url = Url::parse(&if text.contains("://") { text.into() } else { format!("http://{text}") });
    url.ok().filter(|it| it.scheme() == "http").ok_or("must be the URL of an HTTP proxy, such as http://proxy:3128")
}

/// As a browser writes it. The pages of desktop shells have schemes of their own.
pub fn origin(text: &str) -> Parsed<String> {
    let is_bare = |it: &Url| ["", "/"].contains(&it.path()) && it.query().is_none() && it.fragment().is_none();
    let url = Url::parse(text.trim()).ok().filter(|it| is_bare(it) && it.has_host() && !text.contains(['*', '@']));
    url.map(|it| it[..Position::BeforePath].to_ascii_lowercase())
        .ok_or("must be one origin, such as https://viewer.example or tauri://localhost, with no path or wildcard")
}

pub fn system(text: &str) -> Parsed<String> {
    let system = Some(text.trim()).filter(|it| !it.is_empty() && !it.contains(char::is_whitespace));
    system.map(String::from).ok_or("must be the system of an identifier, such as urn:oid:2.999.1")
}

/// Returns them with single spaces between.
pub fn scopes(text: &str) -> Parsed<String> {
    let scopes = Vec::from_iter(text.split(|it: char| it == ',' || it.is_whitespace()).filter(|it| !it.is_empty()));
    let are_good = !scopes.is_empty() && scopes.iter().all(|it| Scopes::is_well_formed(it));
    are_good
        .then(|| scopes.join(" "))
        .ok_or("must be scopes of known events, such as fhircast/Patient-open.read, .write or .*")
}

/// Returns it as a request's host is compared: without a port.
pub fn host(text: &str) -> Parsed<String> {
    let uri = format!("http://{}", text.trim()).parse().ok().filter(|_| !text.contains(['/', '*', '@']));
    uri.and_then(|uri| host_of(&Default::default(), &uri)).ok_or("must be a host's name or address, such as localhost")
}
