//! One generated table, with its rows, their tags and its part of the policy.

#[derive(Default)]
pub struct Table {
    pub name: &'static str,
    /// Each column's definition, with its value in each row.
    pub columns: Vec<(String, Vec<String>)>,
    pub ids: Vec<u32>,
    pub tags: Vec<String>,
    pub links: Vec<String>,
    pub keys: Vec<String>,
    pub is_partitioned: bool,
    pub is_ignored: bool,
    /// The first policy knows nothing of it.
    pub is_new: bool,
}

impl Table {
    pub fn new(
        name: &'static str,
        ids: impl IntoIterator<Item = u32>,
        tag: impl Fn(u32) -> String,
    ) -> Self {
        let ids = Vec::from_iter(ids);
        Self { name, tags: ids.iter().map(|id| tag(*id)).collect(), ids, ..Self::default() }
    }

    pub fn of_rows(name: &'static str, ids: impl IntoIterator<Item = u32>) -> Self {
        let mut table = Self::new(name, ids, |id| format!("r{id}"));
        table.column("id int PRIMARY KEY", |id| id);
        table
    }

    pub fn column<T: ToString>(&mut self, definition: &str, value: impl Fn(u32) -> T) -> &mut Self {
        let values = self.ids.iter().map(|id| value(*id).to_string()).collect();
        self.columns.push((definition.to_owned(), values));
        self
    }

    pub fn tag<T: AsRef<str>>(&mut self, words: impl Fn(u32) -> T) -> &mut Self {
        let all = self.ids.iter().zip(&mut self.tags);
        all.for_each(|(id, tag)| *tag += &format!(" {}", words(*id).as_ref()));
        self
    }

    pub fn link(&mut self, link: &str) -> &mut Self {
        self.links.push(link.to_owned());
        self
    }

    pub fn key(&mut self, key: &str) -> &mut Self {
        self.keys.push(key.to_owned());
        self
    }

    pub fn sql(&self) -> String {
        let name = self.name;
        let columns = String::from_iter(self.columns.iter().map(|(own, _)| format!("{own}, ")));
        let mut sql = format!("CREATE TABLE {name} ({columns}tag text)");
        if self.is_partitioned {
            sql += &format!(
                " PARTITION BY RANGE (id); CREATE TABLE {name}_low PARTITION OF {name} FOR VALUES FROM (0) TO ({});
                 CREATE TABLE {name}_high PARTITION OF {name} DEFAULT",
                self.ids[3]
            );
        }
        for (place, tag) in self.tags.iter().enumerate() {
            let values =
                String::from_iter(self.columns.iter().map(|(_, all)| format!("{}, ", all[place])));
            sql += &format!(";\nINSERT INTO {name} VALUES ({values}'{tag}')");
        }
        sql + ";\n"
    }
}
