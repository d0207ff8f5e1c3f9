//! The fields of a line in the text format, as `name="value"`. Every request has a line, so plain text is only copied.

use std::fmt;

use tracing::field::{Field, Visit};
use tracing_subscriber::{
    field::RecordFields,
    fmt::{FormatFields, format::Writer},
};

pub struct TextFields;

impl<'a> FormatFields<'a> for TextFields {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'a>, fields: R) -> fmt::Result {
        let mut line = Line { writer, separator: "", outcome: Ok(()) };
        fields.record(&mut line);
        line.outcome
    }
}

struct Line<'a> {
    writer: Writer<'a>,
    separator: &'static str,
    outcome: fmt::Result,
}

impl Line<'_> {
    fn write(&mut self, field: &Field, value: impl FnOnce(&mut Writer<'_>) -> fmt::Result) {
        let separator = std::mem::replace(&mut self.separator, " ");
        let name: &[&str] = if field.name() == "message" { &[separator] } else { &[separator, field.name(), "="] };
        let written = name.iter().try_for_each(|it| self.writer.write_str(it)).and_then(|()| value(&mut self.writer));
        self.outcome = self.outcome.and(written);
    }
}

impl Visit for Line<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        let is_plain =
            value.bytes().fold(true, |all, it| all & matches!(it, b' '..=b'~') & (it != b'"') & (it != b'\\'));
        self.write(field, |writer| match is_plain {
            true => ["\"", value, "\""].into_iter().try_for_each(|it| writer.write_str(it)),
            false => write!(writer, "{value:?}"),
        });
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.write(field, |writer| write!(writer, "{value:?}"));
    }
}
