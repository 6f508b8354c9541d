//! Who issues a receipt or an extract, and what it calls each dataset.

use crate::{Mail, Organisation, Policy};

const ACRONYMS: [&str; 9] = ["ai", "api", "crm", "ip", "mfa", "pdf", "sms", "sso", "url"];

impl Policy {
    /// The `[organisation]` section, or else the product and the contact from `[mail]`.
    pub fn issuer(&self) -> Option<Organisation> {
        let of_mail = |mail: &Mail| Organisation {
            name: mail.product.clone(),
            contact: mail.contact.clone(),
        };
        self.organisation.clone().or(self.mail.as_ref().map(of_mail))
    }

    /// The dataset's `label`, or else its name as words.
    pub fn label(&self, dataset: &str) -> String {
        let label = self.datasets.get(dataset).and_then(|own| own.label.clone());
        label.unwrap_or_else(|| as_words(dataset))
    }
}

/// A table's or a column's name, as it would start a sentence.
pub fn as_words(name: &str) -> String {
    let mut spaced = String::new();
    let mut last = ' ';
    for c in name.chars() {
        spaced.extend((c.is_uppercase() && last.is_lowercase()).then_some(' '));
        spaced.extend(c.to_lowercase());
        last = c;
    }
    let words = spaced.split([' ', '_', '-', '.']).filter(|word| !word.is_empty());
    let words = words
        .map(|word| if ACRONYMS.contains(&word) { word.to_uppercase() } else { word.to_owned() });
    let text = Vec::from_iter(words).join(" ");
    text.chars().take(1).flat_map(char::to_uppercase).chain(text.chars().skip(1)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_becomes_words() {
        assert_eq!(
            ["api_keys", "ChatLogs", "billing.éclair_ip"].map(super::as_words),
            ["API keys", "Chat logs", "Billing éclair IP"]
        );
    }
}
