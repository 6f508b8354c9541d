//! Names that differ only in letter case and separators, like `COMPANY_ADMIN` and `companyAdmin`.

use serde::de::{Deserialize, DeserializeOwned, Deserializer, IntoDeserializer};

pub(crate) fn fold(text: &str) -> String {
    text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// The known name that equals `written`, or else the only one that differs from it just in case
/// and separators.
pub fn meant<'n>(written: &str, known: impl Iterator<Item = &'n str> + Clone) -> Option<&'n str> {
    let folded = fold(written);
    let mut alike = known.clone().filter(|name| fold(name) == folded);
    known.clone().find(|name| *name == written).or(alike.next().filter(|_| alike.next().is_none()))
}

/// Reads an enum whose variants have these names.
pub(crate) fn read<'de, D: Deserializer<'de>, Word: DeserializeOwned>(
    deserializer: D,
    names: &[&str],
) -> Result<Word, D::Error> {
    let written = String::deserialize(deserializer)?;
    let name = meant(&written, names.iter().copied()).unwrap_or(&written);
    Word::deserialize(name.into_deserializer())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_is_read_only_where_it_can_mean_one_thing() {
        let meant =
            |written| super::meant(written, ["chat", "old_files", "Logs", "logs"].into_iter());
        assert_eq!(
            ["Chat", "oldFiles", "Logs"].map(meant),
            [Some("chat"), Some("old_files"), Some("Logs")]
        );
        assert_eq!(["LOGS", "chats", ""].map(meant), [None; 3]);
    }
}
