//! What is left out of archives: by rules, by marks and by the tags of caches.

use std::collections::BTreeMap;

use vacfs::format::Kind;
use vacfs::format::xattrs::NO_ARCHIVE;
use vacfs::ignore::Rules;
use vacfs::volume::{SetAttr, Volume, XattrChange};

use super::rig::{Rig, noise, split};
use crate::{Reason, SnapRequest};

const TAG: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55\n";

fn put(rig: &Rig, path: &str, content: &[u8]) {
    let path = format!("/active/{path}");
    for (end, _) in path.match_indices('/').skip(2) {
        let _ = rig.make(&path[..end], Kind::Directory);
    }
    let _ =
        rig.at(&path, |ino| rig.fs.change(ino, &SetAttr { size: Some(0), ..SetAttr::default() }));
    rig.write(&path, content);
}

fn paths(rig: &Rig, top: &str) -> Vec<String> {
    rig.dump(top)
        .unwrap()
        .0
        .into_keys()
        .filter_map(|path| Some(path.strip_prefix('/')?.into()))
        .collect()
}

fn archived(rig: &Rig) -> Vec<String> {
    paths(rig, &rig.archive().0)
}

fn ignored(rig: &Rig, path: &str) -> Vec<String> {
    let listing = crate::ignore::list(rig.fs.engine(), path.as_bytes()).unwrap();
    let line = |one: &crate::LeftOut| format!("{} {}", one.path.escape_ascii(), one.reason);
    listing.left_out.iter().map(line).chain(listing.problems).collect()
}

#[test]
fn what_is_ignored_is_in_snapshots_and_never_in_venti() {
    let rig = Rig::new(4000);
    let secrets = [noise(1, 3000), noise(2, 3000), noise(3, 3000)];
    put(&rig, ".fossilignore", b"\xef\xbb\xbftarget/\r\n*.key\r\n.*\r\n");
    put(&rig, "app/.fossilignore", b"!public.key\n[oops\n");
    put(&rig, "app/target/debug/app", &secrets[0]);
    put(&rig, "app/private.key", &secrets[1]);
    put(&rig, "app/public.key", b"public");
    put(&rig, "id_rsa", &secrets[2]);
    rig.set_xattr("/active/id_rsa", NO_ARCHIVE, &noise(4, 900));
    let snapshot = rig.snap();
    assert_eq!(archived(&rig), [".fossilignore", "app", "app/.fossilignore", "app/public.key"]);
    assert_eq!(paths(&rig, &snapshot), paths(&rig, "/active"));
    assert!(!secrets.iter().any(|secret| rig.venti_has(secret)));
    let listed = ignored(&rig, "/active");
    assert_eq!(
        listed[..3],
        [
            "/active/app/private.key .fossilignore:2: *.key",
            "/active/app/target .fossilignore:1: target/",
            "/active/id_rsa user.fossil.noarchive"
        ]
    );
    assert!(
        listed[3].starts_with("/active/app/.fossilignore: line 2 ([oops) is not used"),
        "{listed:?}"
    );
    assert_eq!(ignored(&rig, "/active/app/target/debug/app")[0], listed[1]);

    // An archive of a subtree obeys the rules above it.
    let of = |source: &str| {
        rig.request(SnapRequest {
            archive: true,
            source: Some(source.into()),
            ..SnapRequest::default()
        })
    };
    let subtree = of("/active/app").unwrap();
    rig.fs.archiver().archive_pending().unwrap();
    assert_eq!(paths(&rig, &subtree), [".fossilignore", "public.key"]);
    assert!(of("/active/app/target/debug").unwrap_err().to_string().contains(".fossilignore:1"));
    assert!(!secrets.iter().any(|secret| rig.venti_has(secret)));
    rig.assert_sound();
}

#[test]
fn what_becomes_ignored_after_an_archive_is_not_evicted() {
    let rig = Rig::new(4000);
    for (seed, path) in
        (0..).zip(["a/b/x.db", "a/marked", "a/linked.db", "out/deep/f", "cache/f", "plain"])
    {
        put(&rig, path, &noise(seed, 5000));
    }
    rig.link("/active/a/linked.db", "/active/other name").unwrap();
    rig.link("/active/out/deep/f", "/active/third name").unwrap();
    put(&rig, "cache/CACHEDIR.TAG", TAG);
    assert!(
        archived(&rig).contains(&"cache/f".into()),
        "caches are archived unless the disk is set otherwise"
    );
    put(&rig, ".fossilignore", b"*.db\n/out\n");
    rig.set_xattr("/active/a/marked", NO_ARCHIVE, b"");
    rig.fs.configure(|settings| settings.schedule.exclude_caches = true).unwrap();
    for path in ["/active/a/b/x.db", "/active/a", "/active/out/deep"] {
        rig.fs.reclaimer().evict(Some(path.as_bytes())).unwrap();
    }
    rig.evict();
    let offline = rig.offline();
    for (seed, path) in (0..).zip(["a/b/x.db", "a/marked", "a/linked.db", "out/deep/f", "cache/f"])
    {
        assert_eq!(offline.read(&format!("/active/{path}")).unwrap(), noise(seed, 5000), "{path}");
    }
    assert!(offline.read("/active/plain").is_err());
    assert_eq!(archived(&rig), [".fossilignore", "a", "a/b", "other name", "plain", "third name"]);
    let listing = crate::ignore::list(rig.fs.engine(), b"/active/cache").unwrap();
    assert_eq!((&listing.left_out[0].reason, listing.left_out[0].size), (&Reason::Cache, 5044));
}

#[test]
fn one_change_costs_the_same_in_a_tree_of_any_size() {
    let cost = |projects: usize| {
        let mut rig = Rig::new(40_000);
        put(&rig, ".fossilignore", b"target/\n");
        for n in 0..projects {
            for path in ["src/a/f", "src/b/f", "target/f"] {
                put(
                    &rig,
                    &format!("{}/{}/{path}", n % 10, n / 10),
                    format!("{n} {path}").as_bytes(),
                );
            }
            rig.link(
                &format!("/active/{}/{}/target/f", n % 10, n / 10),
                &format!("/active/{}/{}/target/g", n % 10, n / 10),
            )
            .unwrap();
        }
        rig.archive();
        rig.evict();
        rig.archive();
        rig.remount();
        put(&rig, "3/0/src/a/f", b"changed");
        let before = [rig.venti.reads(), rig.venti.writes()];
        let (path, _) = rig.archive();
        let after = [rig.venti.reads(), rig.venti.writes()];
        assert_eq!(paths(&rig, &path).len(), 11 + 6 * projects);
        (after[0] - before[0], after[1] - before[1])
    };
    let small = cost(20);
    let large = cost(200);
    assert!(
        large.0 <= small.0 + 16 && large.1 <= small.1 + 16,
        "reads and writes: {small:?} and {large:?}"
    );
}

/// The paths that the rules in `files` keep, worked out plainly.
fn kept(
    files: &BTreeMap<String, Option<Vec<u8>>>,
    marked: impl Fn(&str) -> bool,
    caches: bool,
) -> Vec<String> {
    let by_itself = |path: &str| {
        let is_dir = files[path].is_none();
        let dirs = path.rmatch_indices('/').map(|(at, _)| at + 1).chain([0]);
        let rule = dirs.into_iter().find_map(|at| {
            let text = files.get(&format!("{}.fossilignore", &path[..at]))?.as_ref()?;
            Rules::parse(text).decide(&path.as_bytes()[at..], is_dir)
        });
        rule.is_some_and(|rule| rule.ignores) && !path.ends_with(".fossilignore")
            || !is_dir && marked(path)
            || caches && files.contains_key(&format!("{path}/CACHEDIR.TAG"))
    };
    let left_out = |path: &str| {
        path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]).any(by_itself)
    };
    files.keys().filter(|path| !left_out(path)).cloned().collect()
}

#[test]
fn every_archive_obeys_the_rules_whatever_has_changed() {
    let patterns = ["a", "b/", "/c", "!a", "a/b", "*", "!*/", "**/c/x", "x", "!x", "/a/*", "y"];
    for seed in 0..super::count("FOSSIL_MODEL_RUNS", 40) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(20_000);
        let mut caches = false;
        for step in 0..150 {
            let dump = rig.dump("/active").unwrap().0;
            let dirs: Vec<&String> = dump
                .iter()
                .filter(|(_, seen)| seen.kind == Kind::Directory)
                .map(|(path, _)| path)
                .collect();
            let dir = format!("/active{}", rng.choice(&dirs).unwrap());
            let any = format!("/active{}", rng.choice(dump.keys()).unwrap());
            let is_file = rig.stat(&any).unwrap().kind == Kind::File;
            let in_dir = |name: &str| format!("{dir}/{name}")["/active/".len()..].to_string();
            let subdir = format!("{dir}/{}", rng.char('a'..='c'));
            let file = rng.char('x'..='z').to_string();
            // The first rule or mark comes late, so that archives take the short way until then.
            let choice = rng.u8(..17);
            match if step < seed % 4 * 30 && [5, 6, 9].contains(&choice) { 3 } else { choice } {
                0..3 => drop(rig.make(&subdir, Kind::Directory)),
                3..5 => put(&rig, &in_dir(&file), &noise(step, 50)),
                5 | 6 => put(
                    &rig,
                    &in_dir(".fossilignore"),
                    rng.choose_multiple(patterns, 2).join("\n").as_bytes(),
                ),
                7 if !is_file
                    && any != "/active"
                    && rig.stat(&subdir).is_err()
                    && !subdir.starts_with(&any) =>
                {
                    rig.rename(&any, &subdir)
                }
                7 if is_file && !any.contains('.') => {
                    drop(rig.link(&any, &format!("{dir}/{file}")))
                }
                8 if any != "/active" => {
                    drop(rig.at(split(&any).0, |dir| rig.fs.remove(dir, split(&any).1, !is_file)))
                }
                9 if is_file && !any.contains('.') => {
                    let change =
                        if rng.bool() { XattrChange::Set(b"") } else { XattrChange::Remove };
                    let _ = rig.at(&any, |ino| rig.fs.change_xattr(ino, NO_ARCHIVE, change, true));
                }
                10 if rng.bool() => put(&rig, &in_dir("CACHEDIR.TAG"), TAG),
                10 => {
                    caches = !caches;
                    rig.fs.configure(|settings| settings.schedule.exclude_caches = caches).unwrap();
                }
                11 => drop(rig.evict()),
                12 => rig.remount(),
                13 if rng.bool() => drop(rig.snap()),
                13 => {
                    if let Some(past) = rng.choice(rig.snaps()).filter(|_| dump.len() < 30) {
                        rig.fs.restore(past.as_bytes(), Some(subdir.as_bytes()), true).unwrap();
                    }
                }
                _ => {
                    let content = |path: &String| {
                        (dump[path].kind == Kind::File)
                            .then(|| rig.read(&format!("/active{path}")).unwrap())
                    };
                    let files = dump
                        .keys()
                        .skip(1)
                        .map(|path| (path[1..].to_string(), content(path)))
                        .collect();
                    let wanted = kept(&files, |path| dump[&format!("/{path}")].no_archive, caches);
                    let mut expected = super::dump::TreeDump(dump.clone());
                    expected.0.retain(|path, _| {
                        path.is_empty() || wanted.contains(&path[1..].to_string())
                    });
                    rig.dump(&rig.archive().0)
                        .unwrap()
                        .assert_is(&expected.recounted(), &format!("seed {seed}, step {step}"));
                }
            }
        }
        rig.assert_sound();
    }
}

#[test]
fn a_restore_keeps_marks_and_what_the_archive_left_out() {
    let rig = Rig::new(4000);
    for path in ["keys/k", "p/one", "p/src/main"] {
        put(&rig, path, b"old");
    }
    let unmarked = rig.snap();
    put(&rig, "p/.fossilignore", b"target\n");
    put(&rig, "p/target/big", b"built");
    put(&rig, "p/one", b"new");
    rig.set_xattr("/active/keys", NO_ARCHIVE, b"");
    rig.set_xattr("/active/p/one", NO_ARCHIVE, b"");
    let (archive, _) = rig.archive();
    put(&rig, "p/src/main", b"broken");
    let restored = rig.fs.restore(format!("{archive}/p").as_bytes(), None, true).unwrap();
    assert_eq!(
        paths(&rig, "/active/p"),
        [".fossilignore", "one", "src", "src/main", "target", "target/big"]
    );
    assert_eq!(
        (rig.read("/active/p/src/main").unwrap(), restored.rules_replaced.len()),
        (b"old".into(), 0)
    );

    let restored = rig.fs.restore(unmarked.as_bytes(), None, true).unwrap();
    assert_eq!(restored.marks_kept, [&b"/active/keys"[..], b"/active/p/one"]);
    assert_eq!(restored.rules_replaced, [b"/active/p/.fossilignore"]);
    assert_eq!(rig.read("/active/p/one").unwrap(), b"old");
    assert_eq!(archived(&rig), ["keys", "p", "p/src", "p/src/main"]);
    rig.assert_sound();
}
