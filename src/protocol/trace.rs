//! W3C Trace Context, as far as it is passed on.

use std::sync::Arc;

pub const TRACE_HEADER: &str = "traceparent";

/// One that is malformed is ignored, as the standard asks. A later version may have further parts, which are cut off.
pub fn read_traceparent(header: &[u8]) -> Option<Arc<str>> {
    let (known, rest) = str::from_utf8(header).ok()?.trim().split_at_checked(55)?;
    let [version, trace, parent, flags] = *Vec::from_iter(known.split('-')) else { return None };
    let is_hex =
        |text: &str, length| text.len() == length && text.bytes().all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'));
    let is_id = |text: &str, length| is_hex(text, length) && text.bytes().any(|it| it != b'0');
    let ends_well = rest.is_empty() || (version != "00" && rest.starts_with('-'));
    (is_hex(version, 2) && version != "ff" && is_id(trace, 32) && is_id(parent, 16) && is_hex(flags, 2) && ends_well)
        .then(|| known.into())
}

#[test]
fn only_a_well_formed_one_is_passed_on() {
    let good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let read = |text: String| read_traceparent(text.as_bytes()).map(|it| it.to_string());
    assert_eq!(read(good.into()).as_deref(), Some(good));
    assert_eq!(read(good.replacen("00", "01", 1) + "-more"), Some(good.replacen("00", "01", 1)));
    let zeros = good.replace("b7ad6b7169203331", &"0".repeat(16));
    for bad in [good.to_uppercase(), good.replacen("00", "ff", 1), format!("{good}-more"), zeros, "é".repeat(40)] {
        assert_eq!(read(bad), None);
    }
}
