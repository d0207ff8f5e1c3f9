//! A history's entries as protobuf messages.

use crate::{
    api::{self, ReceiptState},
    history::{Entry, Receipt, State},
};

pub fn entry(
    Entry { time, event_id, name, anchor, sender, refusal, detail, receipts, .. }: Entry,
) -> api::HistoryEntry {
    api::HistoryEntry {
        time: Some(time.into()),
        event_id: event_id.as_deref().unwrap_or_default().into(),
        name,
        anchor,
        sender: sender.as_deref().unwrap_or_default().into(),
        refusal,
        detail,
        receipts: receipts.iter().map(receipt).collect(),
    }
}

fn receipt(receipt: &Receipt) -> api::Receipt {
    let state = match receipt.state {
        State::NotSubscribed => ReceiptState::NotSubscribed,
        State::NotConnected => ReceiptState::NotConnected,
        State::Sent => ReceiptState::Sent,
        State::Followed => ReceiptState::Followed,
        State::TimedOut => ReceiptState::TimedOut,
        State::Refused => ReceiptState::Refused,
    };
    api::Receipt {
        subscriber_name: receipt.subscriber_name().into(),
        state: state.into(),
        status: receipt.status.into(),
    }
}
