//! Reads the copy of a person's data.

use std::collections::BTreeMap;
use std::io::Read;

use super::{Value, World};

pub struct Copy {
    pub entries: BTreeMap<String, Vec<u8>>,
    pub warnings: String,
}

impl World {
    pub fn extract(&self, account: &str) -> Copy {
        self.try_extract(account).unwrap()
    }

    pub fn try_extract(&self, account: &str) -> Result<Copy, String> {
        let file = self.file("copy.zip", "");
        let done = self.lapse(&["extract", "account", account, "--output", &file]);
        match done.output().starts_with("Wrote") {
            true => Ok(Copy { entries: unpacked(&file), warnings: done.errors() }),
            false => Err(done.errors()),
        }
    }
}

pub fn unpacked(file: &str) -> BTreeMap<String, Vec<u8>> {
    let mut archive = zip::ZipArchive::new(std::fs::File::open(file).unwrap()).unwrap();
    let places = 0..archive.len();
    let entry = |place| {
        let (mut entry, mut bytes) = (archive.by_index(place).unwrap(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        (
            entry.enclosed_name().expect("it stays below the root").to_str().unwrap().to_owned(),
            bytes,
        )
    };
    places.map(entry).collect()
}

impl Copy {
    pub fn rows(&self, dataset: &str) -> Value {
        serde_json::from_slice(&self.entries[&format!("data/{dataset}.json")]).unwrap()
    }

    /// Like `notes:1,2 users:1`.
    pub fn ids(&self) -> String {
        let datasets = self
            .entries
            .keys()
            .filter_map(|name| name.strip_prefix("data/")?.strip_suffix(".json"));
        let ids = |dataset: &str| {
            let mut ids = Vec::from_iter(
                self.rows(dataset).as_array().unwrap().iter().map(|row| row["id"].to_string()),
            );
            ids.sort();
            format!("{dataset}:{}", ids.join(","))
        };
        Vec::from_iter(datasets.map(ids)).join(" ")
    }

    pub fn files(&self) -> String {
        Vec::from_iter(
            self.entries
                .keys()
                .filter(|name| !name.starts_with("data/") && *name != "index.html")
                .cloned(),
        )
        .join(" ")
    }

    pub fn text(&self) -> String {
        self.entries
            .iter()
            .map(|(name, bytes)| format!("{name}\n{}", String::from_utf8_lossy(bytes)))
            .collect()
    }
}

impl Copy {
    #[track_caller]
    pub fn lacks(&self, words: &[&str]) {
        let text = self.text();
        assert!(words.iter().all(|word| !text.contains(word)), "one of {words:?} is in {text}");
    }
}
