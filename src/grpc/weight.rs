//! The memory that a request would take once decoded, beyond its text. Two bytes can stand for a whole message.

use std::{collections::HashMap, sync::LazyLock};

use prost::{
    Message,
    encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field},
};
use prost_types::{FieldDescriptorProto, FileDescriptorSet, field_descriptor_proto::Type};

use super::DESCRIPTORS;

/// These allow for a vector's spare room, and for what is built from each.
const MESSAGE: usize = 512;
const VALUE: usize = 64;

#[derive(Default)]
struct Schema {
    /// By a method's path.
    requests: HashMap<String, String>,
    /// By a message's full name.
    fields: HashMap<String, Vec<FieldDescriptorProto>>,
}

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let mut schema = Schema::default();
    for file in FileDescriptorSet::decode(DESCRIPTORS).unwrap_or_default().file {
        let package = file.package();
        for service in &file.service {
            let path = |method: &str| format!("/{package}.{}/{method}", service.name());
            schema.requests.extend(service.method.iter().map(|it| (path(it.name()), it.input_type().into())));
        }
        schema
            .fields
            .extend(file.message_type.iter().map(|it| (format!(".{package}.{}", it.name()), it.field.clone())));
    }
    schema
});

pub fn of_request(path: &str, bytes: &[u8]) -> usize {
    SCHEMA.requests.get(path).map_or(0, |name| of_message(name, bytes))
}

/// It stops at damage, as decoding will. No message of the API contains itself, so the recursion is shallow.
fn of_message(name: &str, mut bytes: &[u8]) -> usize {
    let fields = SCHEMA.fields.get(name).map_or(&[][..], Vec::as_slice);
    std::iter::from_fn(|| of_next_field(fields, &mut bytes)).sum()
}

fn of_next_field(fields: &[FieldDescriptorProto], bytes: &mut &[u8]) -> Option<usize> {
    let (number, wire_type) = decode_key(bytes).ok()?;
    if wire_type != WireType::LengthDelimited {
        return skip_field(wire_type, number, bytes, DecodeContext::default()).ok().map(|()| VALUE);
    }
    let length = usize::try_from(decode_varint(bytes).ok()?).ok()?;
    let value = bytes.split_off(..length)?;
    let Some(field) = fields.iter().find(|it| it.number() as u32 == number) else { return Some(0) };
    Some(match field.r#type() {
        Type::Message => MESSAGE + of_message(field.type_name(), value),
        Type::String | Type::Bytes => VALUE,
        Type::Double => VALUE * (length / 8),
        _ => VALUE * length,
    })
}
