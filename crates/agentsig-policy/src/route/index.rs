//! Narrows a list of routes to the few that could match a request, however long the list is.
//!
//! It is a tree of path segments, with a root for each host, network or agent that routes are limited
//! to. It may give a route that does not match, and never leaves out one that does.

use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use ipnet::IpNet;
use smallvec::SmallVec;

use super::path::{ANY_SEGMENTS, Path, ends, segments, without_final_slash};

/// The requests that the routes under a root are for.
#[derive(Clone, Copy, Hash)]
pub(super) enum Root<'a> {
    All,
    Host(&'a str),
    /// Those for a host that is one label before this, which starts with a dot.
    HostsUnder(&'a str),
    /// Every route that is under a host is here too, for a request whose host is unknown.
    SomeHost,
    Network(IpNet),
    /// The same for an address that is in doubt.
    SomeNetwork,
    Agent(&'a str),
}

/// A route's position, and that of one of its paths.
pub(super) type Entry = (usize, usize);

#[derive(Debug, Default)]
pub(super) struct Index {
    nodes: Vec<Node>,
    /// By the hash of a root or an [`Edge`]. A collision would only merge two nodes.
    edges: HashMap<u64, usize>,
    hasher: RandomState,
}

#[derive(Debug, Default)]
struct Node {
    /// The paths that end here, and the prefixes that do, each in the order of their routes.
    exact: Vec<Entry>,
    prefixes: Vec<Entry>,
    has_plain_edges: bool,
    /// For the segments with a `*` that lead on from here, the lengths of their two ends.
    shapes: Vec<(usize, usize)>,
    /// Where `**` leads.
    any_segments: Option<usize>,
    is_after_any_segments: bool,
}

#[derive(Hash)]
enum Edge<'a> {
    Plain(usize, &'a [u8]),
    Ends(usize, &'a [u8], &'a [u8]),
}

type Nodes = SmallVec<[usize; 8]>;

impl Index {
    pub(super) fn insert(&mut self, root: Root<'_>, path: &Path, entry: Entry) {
        let mut at = self.node(root);
        // The prefix of everything has no segments, so that it also matches the target `*`.
        let stem = without_final_slash(&path.folded);
        for segment in segments(stem).filter(|_| !path.is_everything()) {
            at = if segment == ANY_SEGMENTS {
                let next = self.nodes[at].any_segments.unwrap_or_else(|| self.push());
                self.nodes[next].is_after_any_segments = true;
                *self.nodes[at].any_segments.insert(next)
            } else if let Some((start, end)) = ends(segment) {
                let shapes = &mut self.nodes[at].shapes;
                if !shapes.contains(&(start.len(), end.len())) {
                    shapes.push((start.len(), end.len()));
                }
                self.node(Edge::Ends(at, start, end))
            } else {
                self.nodes[at].has_plain_edges = true;
                self.node(Edge::Plain(at, segment))
            };
        }
        let node = &mut self.nodes[at];
        if path.is_prefix { &mut node.prefixes } else { &mut node.exact }.push(entry);
    }

    /// The node of a root, if any route is under it.
    pub(super) fn root(&self, root: Root<'_>) -> Option<usize> {
        self.find(root)
    }

    /// The lists of entries under `roots` that could match the path `folded`.
    pub(super) fn candidates(&self, roots: &[usize], folded: &[u8]) -> SmallVec<[&[Entry]; 4]> {
        let mut found = SmallVec::<[&[Entry]; 4]>::new();
        let mut add = |entries| found.extend(Some(entries).filter(|it: &&[Entry]| !it.is_empty()));
        let (mut active, mut next) = (Nodes::new(), Nodes::new());
        roots.iter().for_each(|&root| self.enter(root, &mut active, &mut add));
        let mut rest = segments(folded).peekable();
        while !active.is_empty()
            && let Some(segment) = rest.next()
        {
            let is_final_slash = segment.is_empty() && rest.peek().is_none();
            for at in active.drain(..) {
                let node = &self.nodes[at];
                if is_final_slash {
                    add(&node.exact);
                }
                if node.is_after_any_segments && !next.contains(&at) {
                    next.push(at);
                }
                let plain = node.has_plain_edges.then_some(Edge::Plain(at, segment));
                let shapes = node.shapes.iter().filter(|(start, end)| start + end <= segment.len());
                let shapes = shapes.map(|&(start, end)| {
                    Edge::Ends(at, &segment[..start], &segment[segment.len() - end..])
                });
                for child in plain.into_iter().chain(shapes).filter_map(|edge| self.find(edge)) {
                    self.enter(child, &mut next, &mut add);
                }
            }
            std::mem::swap(&mut active, &mut next);
        }
        active.iter().for_each(|&at| add(&self.nodes[at].exact));
        // After a `**`, a node can be reached at every segment.
        if found.len() > 1 {
            found.sort_unstable_by_key(|entries| (entries[0], entries.as_ptr()));
            found.dedup_by_key(|entries| entries.as_ptr());
        }
        found
    }

    fn enter<'i>(&'i self, at: usize, active: &mut Nodes, add: &mut impl FnMut(&'i [Entry])) {
        for at in std::iter::successors(Some(at), |&at| self.nodes[at].any_segments) {
            if !active.contains(&at) {
                active.push(at);
                add(&self.nodes[at].prefixes);
            }
        }
    }

    fn find(&self, key: impl Hash) -> Option<usize> {
        self.edges.get(&self.hasher.hash_one(key)).copied()
    }

    fn node(&mut self, key: impl Hash) -> usize {
        let (hash, new) = (self.hasher.hash_one(key), self.nodes.len());
        let at = *self.edges.entry(hash).or_insert(new);
        if at == new { self.push() } else { at }
    }

    fn push(&mut self) -> usize {
        self.nodes.push(Node::default());
        self.nodes.len() - 1
    }
}
