//! What the model is given: tables, rows and events. Times are whole days.

pub const WORKSPACES: usize = 0;
pub const ACCOUNTS: usize = 1;
/// Each history starts with two workspaces and two accounts.
pub const SUBJECTS: usize = 4;
pub const GRACE: i64 = 15;
pub const DEFAULT_SETTING: i64 = 50;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnDelete {
    Delete,
    Keep,
    Anonymize,
    Detach,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub to: usize,
    pub on_delete: OnDelete,
    /// The foreign key's action, if there is one. It must make no difference.
    pub foreign_key: Option<&'static str>,
    /// It is a link only in the rows whose `kind` is its place. The others have a decoy in its column.
    pub is_typed: bool,
    pub spelling: Spelling,
}

/// How the schema and the policy have a link. It must make no difference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spelling {
    Plain,
    /// As two links, for the odd rows and the even ones.
    Halves,
    /// In an array, or in a list in JSON, beside an id that has to stay there.
    Array,
    Json,
}

impl Link {
    pub fn owns(&self) -> bool {
        matches!(self.on_delete, OnDelete::Delete | OnDelete::Keep)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    pub links: Vec<Link>,
    /// The link that leads to a row's workspace, if the row has that link.
    pub via: Option<usize>,
    pub delete_after: Option<i64>,
    /// The workspace's setting takes the place of `delete_after`.
    pub by_setting: bool,
    pub anonymize_after: Option<i64>,
    pub floor: Option<i64>,
    pub immutable: bool,
    pub has_flag: bool,
    pub is_credential: bool,
    pub has_files: bool,
    pub counts_from_year_end: bool,
    /// Its rows own blobs, which are in no `Table`.
    pub has_blobs: bool,
    /// A trigger copies each row that goes or changes.
    pub has_history: bool,
}

/// How many links lead from the table to the accounts, or to the workspaces, if any do.
pub fn distance(tables: &[Table], from: usize, root: usize) -> Option<usize> {
    let links = tables[from].links.iter().enumerate();
    let links = links.filter(|(place, link)| {
        link.owns() && link.to != from && (root == ACCOUNTS || tables[from].via == Some(*place))
    });
    if from == root {
        Some(0)
    } else {
        links.filter_map(|(_, link)| Some(distance(tables, link.to, root)? + 1)).min()
    }
}

/// Whether links that pass lead from one table to the other.
pub fn leads_to(tables: &[Table], from: usize, to: usize, passes: &dyn Fn(&Link) -> bool) -> bool {
    let mut links = tables[from].links.iter().filter(|link| link.to != from && passes(link));
    from == to || links.any(|link| leads_to(tables, link.to, to, passes))
}

/// Rows are named by their place in the history. Each comes after its parents.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub table: usize,
    pub kind: usize,
    pub parents: Vec<Option<usize>>,
    pub clock: Option<i64>,
    pub is_flagged: bool,
    pub is_anonymized: bool,
    pub has_file: bool,
    pub blob: Option<usize>,
}

/// A row, and perhaps only its rows in one table.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    pub row: usize,
    pub narrowed_to: Option<usize>,
}

/// `time` orders the events, and has nothing to do with when they arrive.
#[derive(Clone, Debug)]
pub enum Event {
    Request { subject: usize, time: u8 },
    Cancel { subject: usize, time: u8 },
    EraseNow { subject: usize },
    Hold { id: usize, scope: Scope, time: u8 },
    Release { id: usize, time: u8 },
    Order { id: usize, scope: Scope, deletes: bool, days: i64, time: u8 },
    Withdraw { id: usize, time: u8 },
    Choose { workspace: usize, days: i64, time: u8 },
}

impl Event {
    /// The subject whose heir it is not meant for.
    pub fn subject(&self) -> Option<usize> {
        match *self {
            Self::Request { subject, .. }
            | Self::Cancel { subject, .. }
            | Self::EraseNow { subject } => Some(subject),
            Self::Order { scope, .. } => Some(scope.row),
            Self::Choose { workspace, .. } => Some(workspace),
            Self::Hold { .. } | Self::Release { .. } | Self::Withdraw { .. } => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct History {
    pub rows: Vec<Row>,
    pub phases: Vec<Vec<Event>>,
    /// Whether the ids of subjects that have gone are given out again, before the last phase.
    pub reuses_ids: bool,
    /// A row whose deletion is asked for at the very end.
    pub request: Option<usize>,
}

/// What the application does to its schema after the first phase. It must make no difference.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Migration {
    DropForeignKeys,
    NarrowIds,
    /// The policy then has to name the old key.
    MovePrimaryKeys,
}
