//! Findings as protobuf messages, in both directions.

mod given;
mod shown;

pub use given::read;
pub use shown::with_findings;

use crate::{api::MeasurementType, fhir::finding::Quantity};

fn type_of(quantity: Quantity) -> MeasurementType {
    match quantity {
        Quantity::LongAxis => MeasurementType::LongAxis,
        Quantity::ShortAxis => MeasurementType::ShortAxis,
        Quantity::Diameter => MeasurementType::Diameter,
        Quantity::Length => MeasurementType::Length,
        Quantity::Width => MeasurementType::Width,
        Quantity::Area => MeasurementType::Area,
        Quantity::Volume => MeasurementType::Volume,
    }
}
