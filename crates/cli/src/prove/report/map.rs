//! Lays out the data map: the accounts on the left, the workspaces on the right, and between them a
//! line for each other dataset, indented below its first parent.

use std::collections::{BTreeMap, BTreeSet};

use lapse_policy::{Policy, printable};

const LINE: usize = 22;
const MIDDLE: usize = 320;
const INDENT: usize = 18;
const DEEPEST: usize = 5;
const WIDTH: usize = 260;
const ROOT_WIDTH: usize = 130;
const RIGHT: usize = 900 - ROOT_WIDTH;

pub(super) struct Map {
    pub(super) height: usize,
    pub(super) nodes: Vec<Node>,
    /// A path, with what the link does.
    pub(super) edges: Vec<(String, String)>,
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) name: String,
    pub(super) x: usize,
    pub(super) y: usize,
    pub(super) width: usize,
    pub(super) is_root: bool,
}

impl Map {
    pub(super) fn of(policy: &Policy) -> Self {
        let inner = || policy.datasets.iter().filter(|(name, _)| policy.kind_of(name).is_none());
        let parents = |name: &String| {
            let parents = policy.datasets[name].links.iter().map(|link| &link.to);
            parents.filter(|to| *to != name && policy.kind_of(to).is_none()).collect::<Vec<_>>()
        };
        // What a cycle leaves out comes last.
        let (tops, others): (Vec<_>, Vec<_>) =
            inner().map(|(name, _)| (name, 0)).partition(|(name, _)| parents(name).is_empty());
        let mut pending: Vec<_> = tops.into_iter().chain(others).rev().collect();
        let mut nodes = BTreeMap::new();
        while let Some((name, depth)) = pending.pop() {
            if !nodes.contains_key(name) {
                let indent = INDENT * DEEPEST.min(depth);
                let y = LINE * nodes.len() + LINE / 2;
                let (x, width) = (MIDDLE + indent, WIDTH - indent);
                nodes.insert(name, Node { name: printable(name), x, y, width, is_root: false });
                let children = inner().filter(|(child, _)| parents(child).first() == Some(&name));
                pending.extend(children.rev().map(|(child, _)| (child, depth + 1)));
            }
        }
        let height = LINE * nodes.len().max(1);
        for ((_, root), x) in policy.roots().zip([0, RIGHT]) {
            let (name, y) = (printable(&root.dataset), height / 2);
            nodes.insert(&root.dataset, Node { name, x, y, width: ROOT_WIDTH, is_root: true });
        }
        let edges = BTreeSet::from_iter(policy.links().map(|(name, link)| {
            (path(&nodes[&link.to], &nodes[name]), format!("{:?}", link.on_delete).to_lowercase())
        }));
        Self { height, nodes: nodes.into_values().collect(), edges: edges.into_iter().collect() }
    }
}

fn path(parent: &Node, child: &Node) -> String {
    let (left, right) = if parent.x <= child.x { (parent, child) } else { (child, parent) };
    if parent.is_root == child.is_root && left.x + left.width > right.x {
        let bend = left.x.saturating_sub(10);
        let (x, y) = (parent.x, parent.y + 5);
        return format!("M{x} {y}C{bend} {y} {bend} {1} {0} {1}", child.x, child.y);
    }
    let (start, middle) = (left.x + left.width, (left.x + left.width + right.x) / 2);
    format!("M{start} {}C{middle} {0} {middle} {2} {1} {2}", left.y, right.x, right.y)
}
