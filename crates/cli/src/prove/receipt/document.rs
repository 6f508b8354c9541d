//! A receipt with its signature.

use ed25519_dalek::{Signer, SigningKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) const ALGORITHM: &str = "Ed25519";

/// The file that users keep. Receipts that were issued earlier must stay readable.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Document {
    pub(crate) receipt: Value,
    pub(crate) signature: Signature,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, deny_unknown_fields)]
pub(crate) enum Signature {
    /// The key and the value are in hexadecimal.
    Signed {
        algorithm: String,
        public_key: String,
        value: String,
    },
    Unsigned(String),
}

/// What is signed: the receipt as compact JSON with sorted keys.
pub(crate) fn canonical(receipt: &Value) -> String {
    let mut sorted = receipt.clone();
    sorted.sort_all_objects();
    sorted.to_string()
}

impl Document {
    pub(super) fn new(receipt: Value, key: Option<&SigningKey>) -> Self {
        let signature =
            key.map_or(Signature::Unsigned("unsigned".to_owned()), |key| Signature::Signed {
                algorithm: ALGORITHM.to_owned(),
                public_key: hex::encode(key.verifying_key().as_bytes()),
                value: hex::encode(key.sign(canonical(&receipt).as_bytes()).to_bytes()),
            });
        Self { receipt, signature }
    }
}
