//! Telling from a store's roots which file systems it has, and which root is the newest of each.

use hashbrown::{HashMap, HashSet};
use ventistore::Score;
use ventistore::admin::FoundRoot;
use ventistore::root::Root;

use crate::archiver::ROOT_NAME;

/// A file system that has archived to a store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileSystem {
    /// Its label or its host's name. A disk of format 1 may have neither.
    pub name: String,
    /// The identity of its disk, in hex digits. For a disk of format 1, the start of its newest score.
    pub id: String,
    /// Its roots, the newest first, each with the time when the store got it.
    pub roots: Vec<(Score, u64)>,
}

/// The name and the identity in the name of a root of a whole file system.
fn parse(root: &Root) -> Option<(&str, Option<&str>)> {
    let rest = root
        .name
        .strip_prefix(ROOT_NAME)
        .filter(|rest| rest.is_empty() || rest.starts_with(' '))?;
    let is_id = |id: &str| id.len() == 16 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    Some(match rest.rsplit_once(' ') {
        Some((name, id)) if is_id(id) => (name.trim(), Some(id)),
        _ => (rest.trim(), None),
    })
}

/// The file systems that wrote `found`, which is in the order of writing. The one that archived last comes first.
///
/// One is left out if another of the same name has continued it, as after a recovery: that has all its archives.
pub fn file_systems(found: &[FoundRoot]) -> Vec<FileSystem> {
    let readable = found.iter().filter_map(|one| Some((one, one.root.as_ref().ok()?)));
    let all: Vec<_> = readable.filter_map(|(one, root)| Some((one, root, parse(root)?))).collect();
    let previous: HashMap<Score, Score> =
        all.iter().filter_map(|(one, root, _)| Some((one.score, root.prev?))).collect();
    let times: HashMap<Score, u64> = all.iter().map(|(one, ..)| (one.score, one.time)).collect();
    let chain = |tip: Score| {
        std::iter::successors(Some(tip), |score| previous.get(score).copied()).take(all.len() + 1)
    };
    let kept = || all.iter().rev().filter(|(one, ..)| one.released.is_none());
    let continued: HashSet<Score> = kept().flat_map(|(_, root, _)| root.prev).collect();
    let continued_by_itself: HashSet<(Score, Option<&str>)> =
        kept().filter_map(|(_, root, (_, id))| Some((root.prev?, *id))).collect();
    let released: HashSet<Score> =
        all.iter().filter(|(one, ..)| one.released.is_some()).map(|(one, ..)| one.score).collect();

    let mut systems: Vec<FileSystem> = Vec::new();
    for (one, _, (name, id)) in kept() {
        let is_newest = match id {
            Some(id) => {
                !continued_by_itself.contains(&(one.score, Some(*id)))
                    && systems.iter().all(|other| other.id != *id)
            }
            None => !continued.contains(&one.score),
        };
        if is_newest {
            let roots = chain(one.score).filter(|score| !released.contains(score));
            let roots = roots.filter_map(|score| Some((score, *times.get(&score)?))).collect();
            let id = id.map_or_else(|| one.score.to_string()[..16].into(), String::from);
            systems.push(FileSystem { name: name.to_string(), id, roots });
        }
    }
    let is_superseded = |old: &FileSystem| {
        systems.iter().any(|new| new.name == old.name && new.roots[1..].contains(&old.roots[0]))
    };
    systems.iter().filter(|one| !is_superseded(one)).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_disk_is_listed_once_with_its_newest_root() {
        let score = |number: u8| Score([number; Score::LEN]);
        let id = |digit: &str| digit.repeat(16);
        let roots = [
            ("fossil".to_string(), 0),
            ("fossil".into(), 1),
            ("fossil work".into(), 0),
            (format!("fossil my laptop {}", id("a")), 3),
            ("vac".into(), 0),
            (format!("fossil desk {}", id("b")), 4),
            (format!("fossil desk {}", id("c")), 6),
            (format!("fossil desk {}", id("d")), 6),
            (format!("fossil desk {}", id("d")), 8),
            ("fossilized".into(), 0),
        ];
        let found = (1..).zip(roots).map(|(number, (name, prev))| {
            let prev = (prev > 0).then(|| score(prev));
            let root =
                Ok(Root { name, kind: "vac".into(), score: Score::ZERO, block_size: 8192, prev });
            FoundRoot {
                score: score(number),
                time: number.into(),
                root,
                released: (number == 9).then_some(1),
            }
        });
        let systems = file_systems(&found.collect::<Vec<_>>());
        let lines = systems.iter().map(|one| {
            (&one.name[..], &one.id[..2], one.roots.iter().map(|root| root.1).collect::<Vec<_>>())
        });
        assert_eq!(
            lines.collect::<Vec<_>>(),
            [
                ("desk", "dd", vec![8, 6, 4, 3]),
                ("desk", "cc", vec![7, 6, 4, 3]),
                ("my laptop", "aa", vec![4, 3]),
                ("", "02", vec![2, 1])
            ]
        );
    }
}
