//! Errors that name the field at fault.

use crate::protocol::Error;

/// A message of a request, by the path that errors name it with.
pub struct Field<'a>(pub std::fmt::Arguments<'a>);

impl Field<'_> {
    /// Reads the messages in a repeated field.
    pub fn each<M, T>(
        &self,
        name: &str,
        given: &[M],
        read: impl Fn(&Field, &M) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        given
            .iter()
            .enumerate()
            .map(|(index, it)| read(&Field(format_args!("{}.{name}[{index}]", self.0)), it))
            .collect()
    }

    /// It may also be empty.
    pub fn one_of(&self, name: &str, value: &str, codes: &[&str]) -> Result<(), Error> {
        if value.is_empty() || codes.contains(&value) {
            return Ok(());
        }
        Err(self.error(name, &format!("must be one of {}", codes.join(", "))))
    }

    pub fn require(&self, name: &str, problem: &str, holds: bool) -> Result<(), Error> {
        if holds { Ok(()) } else { Err(self.error(name, problem)) }
    }

    pub fn error(&self, name: &str, problem: &str) -> Error {
        Error::invalid(format!("{}.{name} {problem}", self.0))
    }
}
