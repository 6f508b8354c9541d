//! RabbitMQ: topology, consuming, retries, dead letters and trace context. Knows no SQL.

mod connection;
mod consumer;
mod dead_letters;
mod delays;
mod delivery;
mod headers;
mod in_hand;
mod journal;
mod names;
mod order_check;
mod pages;
mod publisher;
mod topology;
pub mod trace;
mod wire;

use connection::Result;
pub use connection::{Broker, Error};
pub use consumer::{Consumer, Failure, Fate, Handler, consuming, start_counters};
pub use dead_letters::{DeadLetter, DeadLetters};
pub use delays::{Pauses, Retries};
pub use delivery::Received;
pub use in_hand::InHand;
pub use journal::{Journal, JournalEntry, Replay};
pub use names::Names;
pub use publisher::{Destination, Outbound, Publisher};
pub use topology::{QueueState, QueueWatch};
