// The two documents that `documents.rs` writes.

interface Listing {
  sessions: { hub: string; topic: string; current: string | null; subscribers: number }[];
  hasMore: boolean;
}

interface Session {
  /** The latest first. */
  contexts: Context[];
  subscribers: Subscriber[];
  /** The oldest first. */
  history: Entry[];
}

interface Context {
  anchor: string;
  isCurrent: boolean;
  patient: { id: string; name: string; mrn: string; birthDate: string } | null;
  studies: { description: string; accession: string; uid: string }[];
  report: { id: string; accession: string; status: string } | null;
  observations: number;
  findings: Finding[];
}

interface Finding {
  about: { name: string; label: string; site: string; status: string };
  measurements: { name: string; value: string }[];
}

interface Subscriber {
  name: string;
  who: string;
  channel: string;
  isConnected: boolean;
  events: string[];
}

interface Entry {
  time: string;
  name: string;
  id: string | null;
  anchor: string;
  sender: string | null;
  subscriber: string | null;
  refusal: string;
  detail: string;
  receipts: Receipt[];
}

interface Receipt {
  name: string;
  state: "not_subscribed" | "not_connected" | "sent" | "followed" | "timed_out" | "refused";
  status: number;
}
