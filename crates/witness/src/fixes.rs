//! The policy lines that would end a finding. Each key that they have replaces the policy's own.

use lapse_advisor::guesses::{Role, has_records, placeholder, unlinked_ids};
use lapse_events::SubjectKind::{Account, Workspace};
use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::Table;
use lapse_planner::model::{DatasetId, Link, LinkId};
use lapse_planner::statements::hooks;
use lapse_planner::{Action, Rows, Step};
use lapse_policy::quoting::{columns, key, quoted};
use lapse_policy::{Link as Declared, OnDelete, printable};

use crate::clues::Sighting;
use crate::erasure::Erasure;

/// How a row with a value of the subject's came to be left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leftover {
    /// The erasure didn't touch it.
    Missed,
    /// The erasure, or a trigger that it set off, wrote it.
    Written,
    Shell,
}

impl Erasure<'_> {
    /// What is wrong, and the lines that would end it.
    pub async fn explain(
        self,
        tx: &mut Tx,
        sighting: Sighting<'_>,
        leftover: Leftover,
    ) -> Result<(&'static str, Vec<String>)> {
        let relation = &sighting.place.relation;
        if relation.is_view() {
            let fix = format!(
                "Run REFRESH MATERIALIZED VIEW {} after each job, and accept this.",
                relation.name
            );
            return Ok(("a materialized view has the subject's values", comment(&fix)));
        }
        let message = match leftover {
            Leftover::Shell => "rows that stay as shells keep the subject's values",
            Leftover::Written => {
                "rows that the erasure changes, or that its triggers write, have the subject's values"
            }
            Leftover::Missed => "rows that the erasure doesn't reach have the subject's values",
        };
        let Some(table) = self.catalog.table_by_oid(relation.oid()) else {
            return Ok((message, Vec::new()));
        };
        let clue = self.clue(tx, sighting, table).await?;
        Ok((message, self.fix_for_value(table, &sighting.place.column, leftover, clue)))
    }

    fn fix_for_value(
        &self,
        table: &Table,
        column: &str,
        leftover: Leftover,
        clue: Option<Declared>,
    ) -> Vec<String> {
        let (model, id) = (self.model, self.model.stored_in(table.oid));
        let is_cut = |link: &LinkId| {
            !model[*link].on_delete.owns() && self.plan.deletion.reaches(model[*link].parent)
        };
        let cut = id.iter().flat_map(|id| model[*id].links.iter().copied().filter(is_cut));
        // Only the likeliest link anonymizes. Otherwise the erasure of anyone whom the row names, such as its editor,
        // would do so too.
        let rank = |link: &Link| (model[link.parent].kind.is_none(), Role::of_link(model, link));
        let best = cut.min_by_key(|link| rank(&model[*link]));
        match (id, leftover) {
            (Some(id), Leftover::Shell) => self.section(id, self.rewriting(id, column)),
            (Some(id), Leftover::Written) if best.is_some() && model[id].kind.is_none() => {
                let change = |link| (Some(link) == best).then_some(OnDelete::Anonymize);
                let links = self.links(id, change, None);
                self.section(id, [links, self.rewriting(id, column)].concat())
            }
            _ => self.linking(table, id, column, clue),
        }
    }

    /// For rows of this dataset that are somebody else's too. `goes_by` says for each way whether some go by it.
    pub fn fix_for_sharing(&self, id: DatasetId, ways: &[LinkId], goes_by: &[bool]) -> Vec<String> {
        let (model, top) = (self.model, self.plan.deletion.top);
        let is_used =
            |link: LinkId| ways.iter().zip(goes_by).any(|(way, goes)| *way == link && *goes);
        let owning = model[id].links.iter().copied().filter(|link| {
            ways.contains(link)
                || model[*link].parent == top && Role::of_link(model, &model[*link]).owns()
        });
        let main = owning
            .min_by_key(|link| (model[*link].parent != top, Role::of_link(model, &model[*link])));
        let main = main.filter(|main| ways.len() > 1 && ways.contains(main));
        let spared =
            |link: LinkId| (is_used(link) && Some(link) != main).then(|| self.sparing(link));
        let mut lines = self.links(id, spared, None);
        if let Some((main, kind)) = main.filter(|main| is_used(*main)).zip(model[top].kind) {
            lines.push(format!("{kind}_via = {}", columns(&model[main].columns())));
        }
        self.section(id, lines)
    }

    /// For a step that the database refuses.
    pub fn fix_for_step(&self, step: &Step) -> Vec<String> {
        let (deletion, id) = (&self.plan.deletion, step.dataset);
        let is_its_way = |link: LinkId| match step.rows {
            Rows::Losing(own) => own == link,
            _ => deletion.links_up(id).contains(&link),
        };
        let lines = match step.rows {
            Rows::Strays(_) => comment("Add a link whose `when` covers these rows."),
            Rows::Shells => comment("Give the columns in `anonymize` values that the table takes."),
            _ if id == deletion.top => return Vec::new(),
            _ => {
                let other = match step.action {
                    Action::Delete => "or have the table let Lapse's role do it",
                    _ => "or \"delete\" if they are the subject's",
                };
                let links = self.links(id, |link| is_its_way(link).then_some(OnDelete::Keep), None);
                [comment(&format!("Keep the rows, {other}.")), links].concat()
            }
        };
        self.section(id, lines)
    }

    /// The triggers and rules that the step sets off.
    pub fn hooks(&self, step: &Step) -> Vec<&str> {
        hooks(&self.model[step.dataset], step.action)
    }

    fn linking(
        &self,
        table: &Table,
        id: Option<DatasetId>,
        column: &str,
        clue: Option<Declared>,
    ) -> Vec<String> {
        let (model, top) = (self.model, &self.model[self.plan.deletion.top]);
        let link =
            |column: &str, to: &str| Declared::plain(vec![column.to_owned()], to, OnDelete::Delete);
        let roots = model.root(Account).into_iter().chain([self.plan.deletion.top]);
        let mut pointers = roots.flat_map(|root| &model[root].links).copied();
        let is_root = id.is_some_and(|id| model[id].kind.is_some());
        let pointer = pointers.find(|link| Some(model[*link].parent) == id && !is_root);
        if let Some(pointer) = pointer.filter(|link| !model[*link].owns_parent) {
            let owner = model[pointer].child;
            let owns = |link, declared: &mut Declared| declared.owns_parent |= link == pointer;
            return self.section(owner, self.changed_links(owner, owns, None));
        }
        let by_id = || {
            let ids = unlinked_ids(model, Account, table);
            let mut single = ids.filter(|column| !column.is_json() && column.element().is_none());
            let column = single.find(|column| Role::of(&column.name, &top.table).owns())?;
            (top.kind == Some(Account)).then(|| link(&column.name, &top.name))
        };
        let Some(mut new) = by_id().or(clue).filter(|_| !is_root) else {
            return comment(
                "If these rows have the subject's id, link them by it, with `path` or `when` if need be. If not, have the application remove the value, or let the rows expire.",
            );
        };
        let caution =
            comment("Make sure that every row that the new link finds is the subject's own.");
        let Some(id) = id else {
            let dataset = vec![
                format!("[datasets.{}]", key(&table.name)),
                format!("table = {}", quoted(&table.label())),
                format!("links = [{new}]"),
            ];
            return [comment("Take the table out of `ignore`."), caution, dataset].concat();
        };
        // A row that stays has to let go of the address, or the subject's shell would have to keep that.
        let (mut rewrites, may_stay) = (Vec::new(), model.may_stay()[id.0] || has_records(table));
        let can_let_go = new.path.is_some()
            || table.column(&new.column.0[0]).is_some_and(|column| !column.not_null);
        if new.ignore_case && can_let_go && (may_stay || !model[id].children.is_empty()) {
            (new.on_delete, rewrites) = (OnDelete::Anonymize, self.rewriting(id, column));
        } else if new.ignore_case && may_stay {
            return comment(
                "These rows may have to stay, and can't lose the value. Allow NULL there, or accept this.",
            );
        }
        self.section(id, [caution, self.links(id, |_| None, Some(new)), rewrites].concat())
    }

    fn rewriting(&self, id: DatasetId, name: &str) -> Vec<String> {
        let dataset = &self.model[id];
        let Some(column) = dataset.table.column(name) else { return Vec::new() };
        let rule = dataset.rewrite_of(name);
        let is_link = self.model.links_of(id).any(|link| link.is_plain() && link.has_column(name));
        match (self.model.role_of(id, name), placeholder(&dataset.table, column)) {
            _ if column.generated => comment(&format!(
                "`{name}` is generated: list the columns that it is made from in `anonymize`."
            )),
            (Some(role), _) if rule.is_none() => comment(&format!(
                "`{name}` is {role}, so nothing can rewrite it. Let the rows that keep this one go."
            )),
            _ if is_link => comment(&format!(
                "A shell keeps `{name}`, which is a link. Let the rows that keep this one go."
            )),
            (_, Some(value)) => vec![format!("anonymize.{} = {value}", key(name))],
            (_, None) => comment(&format!("Give `{name}` a value of your choice in `anonymize`.")),
        }
    }

    fn sparing(&self, id: LinkId) -> OnDelete {
        let (link, model) = (&self.model[id], self.model);
        let is_needed = link.pairs.iter().any(|pair| pair.child.may_refuse_null);
        // Detached, the row would be in no workspace.
        let is_its_way = model[link.child].owner_links(Workspace).contains(&id);
        let must_keep = is_its_way || model.clearing(id).is_empty() || is_needed;
        if must_keep { OnDelete::Keep } else { OnDelete::Detach }
    }

    /// All the dataset's links, with these changes. Nothing if there are none.
    fn links(
        &self,
        id: DatasetId,
        change: impl Fn(LinkId) -> Option<OnDelete>,
        new: Option<Declared>,
    ) -> Vec<String> {
        let write =
            |link, own: &mut Declared| own.on_delete = change(link).unwrap_or(own.on_delete);
        self.changed_links(id, write, new)
    }

    fn changed_links(
        &self,
        id: DatasetId,
        change: impl Fn(LinkId, &mut Declared),
        new: Option<Declared>,
    ) -> Vec<String> {
        let (dataset, mut lines) = (&self.model[id], vec!["links = [".to_owned()]);
        let mut is_changed = new.is_some();
        let declared = &self.policy.datasets[&dataset.name].links;
        for (link, declared) in dataset.links.iter().zip(declared) {
            let mut written = declared.clone();
            change(*link, &mut written);
            let differs = written.to_string() != declared.to_string();
            is_changed |= differs;
            lines.push(format!("  {written},{}", if differs { "  # changed" } else { "" }));
        }
        lines.extend(new.map(|link| format!("  {link},  # new")));
        lines.push("]".to_owned());
        if is_changed { lines } else { Vec::new() }
    }

    fn section(&self, id: DatasetId, lines: Vec<String>) -> Vec<String> {
        let has_keys = lines.iter().any(|line| !line.starts_with('#'));
        let heading = has_keys.then(|| format!("[datasets.{}]", key(&self.model[id].name)));
        heading.into_iter().chain(lines).collect()
    }
}

/// The lines of a fix that is only a comment.
fn comment(text: &str) -> Vec<String> {
    vec![format!("# {}", printable(text))]
}
