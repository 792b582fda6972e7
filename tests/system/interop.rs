//! Archives that plan9port wrote, against their listings. They are looked for in `../shared/interop`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use sha2::{Digest, Sha256};
use ventistore::codec::Fields;
use ventistore::{BlockType, Venti};

use crate::harness::Sandbox;
use crate::harness::blocks::client;
use crate::harness::compare::{Description, assert_same, content, contents, describe};

const ARCHIVES: [&str; 4] = ["vac-8k", "vac-1k", "vac-dump", "fossil"];
/// The one archived day in `fossil`.
const DAY: &str = "archive/2026/1220";

fn sample(name: &str, extension: &str) -> Vec<u8> {
    let path = format!("{}/../shared/interop/{name}.{extension}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// Stores an archive's blocks. Returns its score, and its listing.
fn load(sandbox: &Sandbox, name: &str) -> (String, Description) {
    let blocks = sample(name, "blocks");
    let client = client(&sandbox.venti_addr);
    let mut fields = Fields::new(&blocks, "a block");
    let mut out = client.writer();
    while let Ok(wire) = fields.u8() {
        let len = fields.u32().unwrap() as usize;
        out.write(BlockType::from_wire(wire).unwrap(), fields.bytes(len).unwrap()).unwrap();
    }
    out.sync().unwrap();
    let text = |extension| String::from_utf8(sample(name, extension)).unwrap();
    let row = |line: &str| {
        let (about, path) = line.rsplit_once('\t').unwrap();
        let mut parts = path.split('%');
        let mut bytes = Vec::from(parts.next().unwrap());
        for part in parts {
            bytes.push(u8::from_str_radix(&part[..2], 16).unwrap());
            bytes.extend(part[2..].bytes());
        }
        (OsStr::from_bytes(&bytes).into(), about.into())
    };
    (text("vac").trim().into(), text("list").lines().map(row).collect())
}

fn listing(dir: &Path) -> Description {
    describe(dir, &mut |path, about| {
        let content = content(path, about);
        let digest: String =
            Sha256::digest(&content)[..8].iter().map(|b| format!("{b:02x}")).collect();
        let (kind, digest) = match about.mode() & libc::S_IFMT {
            libc::S_IFREG => ('f', digest),
            libc::S_IFLNK => ('l', digest),
            libc::S_IFDIR => ('d', "-".into()),
            libc::S_IFIFO => ('p', "-".into()),
            other => panic!("{path:?} is of kind {other:o}"),
        };
        // Linux gives every link the same permissions, except in a mount of ours.
        let perm = if kind == 'l' { 0o644 } else { about.mode() & 0o777 };
        format!("{kind}\t{perm:o}\t{}\t{}\t{digest}", about.mtime(), content.len())
    })
}

fn below(all: &Description, dir: &str) -> Description {
    let inside = all.iter().filter_map(|(path, about)| Some((path.strip_prefix(dir).ok()?, about)));
    inside
        .filter(|(path, _)| *path != "")
        .map(|(path, about)| (path.into(), about.clone()))
        .collect()
}

#[test]
#[ignore = "needs ../shared/interop"]
fn vacfs_and_unvac_match_the_listings() {
    let sandbox = Sandbox::new().with_server();
    for name in ARCHIVES {
        let (score, expected) = load(&sandbox, name);
        assert_same(&listing(&sandbox.vacfs(&score, "mnt").point), &expected);
        sandbox.ok(&format!("unvac -C {name} {score}"));
        assert_same(&listing(&sandbox.path(name)), &expected);
    }
}

#[test]
#[ignore = "needs ../shared/interop"]
fn vac_merges_them_and_adds_a_day() {
    let sandbox = Sandbox::new().with_server();
    let loaded = ARCHIVES.map(|name| load(&sandbox, name));
    for (name, (score, _)) in ARCHIVES.iter().zip(&loaded) {
        sandbox.put(&format!("set/{name}/it.vac"), score);
    }
    sandbox.ok("vac -m -f merged.vac set");
    let mount = sandbox.vacfs("merged.vac", "mnt");
    for (name, (_, expected)) in ARCHIVES.iter().zip(&loaded) {
        assert_same(&listing(&mount.point.join("set").join(name)), expected);
    }
    let inodes = describe(&mount.point, &mut |_, about| about.ino().to_string());
    assert_eq!(inodes.values().collect::<std::collections::HashSet<_>>().len(), inodes.len());

    sandbox.put("docs/n", "three\n");
    sandbox.ok("vac -q -a set/vac-dump/it.vac docs");
    assert_eq!(sandbox.ok("unvac -c set/vac-dump/it.vac"), "one\ntwo\nthree");
}

#[test]
#[ignore = "needs ../shared/interop"]
fn fossil_restores_them_and_goes_on_from_there() {
    let sandbox = Sandbox::new().with_server();
    for name in ARCHIVES {
        let (score, all) = load(&sandbox, name);
        let mount = sandbox.restore(&score, name);
        let active = sandbox.path(name).join("active");
        let expected = if name == "fossil" { below(&all, "active") } else { all.clone() };
        assert_same(&listing(&active), &expected);
        if name == "fossil" {
            assert_same(&listing(&mount.point.join(DAY)), &below(&all, DAY));
        }

        sandbox.sh(&format!("chmod -R u+w {name}/active"));
        let mut changed = contents(&active);
        let files = expected.iter().filter(|(_, about)| about.starts_with('f'));
        for (number, (path, _)) in files.enumerate() {
            let mut content = std::fs::read(active.join(path)).unwrap();
            let kept = changed.remove(path).unwrap();
            match number % 4 {
                0 => {
                    let file = std::fs::File::options().append(true).open(active.join(path));
                    std::io::Write::write_all(&mut file.unwrap(), b"more").unwrap();
                    content.extend(b"more");
                    changed.insert(
                        path.clone(),
                        format!("100000 {}", ventistore::Score::of(&content)),
                    );
                }
                1 => {
                    let to = format!("moved{number}");
                    std::fs::rename(active.join(path), active.join(&to)).unwrap();
                    changed.insert(to.into(), kept);
                }
                2 => std::fs::remove_file(active.join(path)).unwrap(),
                _ => drop(changed.insert(path.clone(), kept)),
            }
        }
        assert_same(&contents(&active), &changed);
        let again = sandbox.ok(&format!("fossil snap -a {name} -d /archive/2001/0203"));
        drop(mount);
        sandbox.ok(&format!("flchk {name}.disk"));
        let mount = sandbox.vacfs(&again, "mnt");
        assert_same(&contents(&mount.point.join("archive/2001/0203")), &changed);
        if name == "fossil" {
            assert_same(&listing(&mount.point.join(DAY)), &below(&all, DAY));
        }
    }
}

#[test]
#[ignore = "needs ../shared/interop"]
fn a_mount_restores_them_by_score() {
    let sandbox = Sandbox::new().with_server();
    let mount = sandbox.fossil("m");
    for name in ARCHIVES {
        let (score, all) = load(&sandbox, name);
        sandbox.ok(&format!("fossil restore {score} m/active/{name}"));
        let expected = if name == "fossil" { below(&all, "active") } else { all };
        assert_same(&listing(&mount.point.join("active").join(name)), &expected);
    }
    sandbox.ok("fossil snap -a m");
    drop(mount);
    sandbox.ok("flchk m.disk");
}
