//! Entry points for the fuzz targets and the property tests. Each must return, whatever it is given.

use std::sync::{Arc, LazyLock};

use vacfs::format::{Kind, Record};
use vacfs::volume::{Ino, NewFile, Rename, SetAttr, Volume, XattrChange};
use ventistore::testing::{Image, MemoryVenti, TestDevice};
use xxhash_rust::xxh3::xxh3_64;

use crate::clock::SystemClock;
use crate::control::{Call, wire};
use crate::disk::{BlockAddr, Label, Layout, Ptr, Superblock};
use crate::error::Result;
use crate::format::{FormatOptions, format};
use crate::live::catalog::SnapshotInfo;
use crate::live::{Acl, top};
use crate::state::State;
use crate::{Fs, Options, SnapRequest};

const LAYOUT: Layout = Layout { block_size: 1024 };

/// Every parser of the disk and of the control socket.
pub fn parsers(bytes: &[u8]) {
    if let Ok(state) = State::decode(bytes) {
        assert!(State::decode(&state.encode()).is_ok());
    }
    if let Ok(mut acl) = Acl::decode(bytes) {
        assert_eq!(acl.encode(), bytes);
        let perm = acl.perm();
        acl.set_perm(perm);
    }
    let _ = crate::disk::decode_forward_page(bytes);
    let _ = Superblock::decode(2, bytes);
    let _ = bytes.first_chunk().map(|bytes| Label::decode(BlockAddr(0), bytes));
    let _ = wire::receive::<Call, { wire::MAX_CALL }>(
        &[&(bytes.len() as u32).to_be_bytes(), bytes].concat()[..],
    );
    SnapshotInfo::of(&Record { sections: vec![(0x84, bytes.to_vec())], ..Record::default() });
}

/// Makes the checksum of a header or a superblock right again.
pub(crate) fn fix_checksum(page: &mut [u8; 4096]) {
    let end = 12 + usize::from(u16::from_be_bytes([page[10], page[11]])).min(4076);
    let sum = xxh3_64(&page[..end]);
    page[end..end + 8].copy_from_slice(&sum.to_be_bytes());
}

fn open(device: &Arc<TestDevice>) -> Result<Fs> {
    let options = Options {
        venti: Some(MemoryVenti::new()),
        clock: Arc::new(SystemClock),
        memory: 1 << 20,
        read_only: false,
    };
    Fs::open(device.clone(), "fuzz.disk", options)
}

fn sample() -> Result<(Image, Vec<(BlockAddr, Label)>)> {
    let size = LAYOUT.size_of(600);
    let device = TestDevice::new(Image::zeroed(size));
    let format_options =
        FormatOptions { layout: LAYOUT, size, settings: Default::default(), origin: None };
    format(device.clone(), "fuzz.disk", format_options, Arc::new(SystemClock))?;
    let fs = open(&device)?;
    let new = |kind| NewFile { kind, target: b"target".into(), ..NewFile::default() };
    let dir = fs.create(top::ACTIVE, b"d", &new(Kind::Directory))?.ino;
    let file = fs.create(dir, b"f", &new(Kind::File))?.ino;
    fs.create(dir, b"s", &new(Kind::Symlink))?;
    fs.write(file, 60_000, b"data")?;
    fs.change_xattr(dir, b"user.a", XattrChange::Set(&[1; 300]), true)?;
    fs.snap(&SnapRequest::default())?;
    fs.link(file, top::ACTIVE, b"l")?;
    fs.close()?;
    Ok((
        device.image(),
        fs.engine()
            .disk()
            .in_use()
            .filter_map(|(addr, label)| Some((addr, label.ok()??)))
            .collect(),
    ))
}

/// Changes bytes of a small disk, four bytes of input for each, and makes the checksums agree. Then reads,
/// changes, archives, checks and repairs it.
pub fn disk(input: &[u8]) {
    static SAMPLE: LazyLock<(Image, Vec<(BlockAddr, Label)>)> =
        LazyLock::new(|| sample().expect("the sample disk"));
    let mut image = SAMPLE.0.clone();
    let blocks = &SAMPLE.1;
    for &[which, high, low, value] in input.as_chunks().0 {
        let at = usize::from(u16::from_be_bytes([high, low]));
        let Some(&(addr, label)) = blocks.get(usize::from(which) % (blocks.len() + 2)) else {
            for offset in (2..6).map(|page| page * 4096) {
                let mut page = [0; 4096];
                image.read(offset, &mut page);
                page[at % 2048] = value;
                fix_checksum(&mut page);
                image.write(offset, &page);
            }
            continue;
        };
        let mut block = [0; 1024];
        image.read(LAYOUT.block(addr), &mut block);
        block[at % 400] = value;
        let checksum = Ptr { addr, tag: label.tag }.checksum(&block);
        image.write(LAYOUT.block(addr), &block);
        image.write(LAYOUT.label(addr), &Label::encode(addr, Some(&Label { checksum, ..label })));
    }
    let device = TestDevice::new(image.clone());
    if let Ok(fs) = open(&device) {
        exercise(&fs, Ino::ROOT, 0);
        let request = crate::DiffRequest {
            from: "/active/d".into(),
            to: Some("/active".into()),
            ..Default::default()
        };
        let _ = crate::diff::diff(fs.engine(), &crate::rights::Caller::Owner, &request);
        let _ = fs
            .snap(&SnapRequest { archive: true, ..SnapRequest::default() })
            .and_then(|_| fs.archiver().archive_pending());
        let _ = fs
            .reclaimer()
            .evict(None)
            .and(crate::snapshots::snapclean(fs.engine(), Some(0)))
            .and(fs.tick(&|| {}));
    }
    let device = TestDevice::new(image);
    let _ = crate::check::repair(|| open(&device), crate::CheckDepth::Disk);
}

fn exercise(fs: &Fs, dir: Ino, depth: u32) {
    for one in fs.list(dir, 0, 10).unwrap_or_default() {
        let Some(ino) = one.stat.map(|stat| stat.ino) else { continue };
        let _ = (fs.xattrs(ino), fs.read_link(ino), fs.describe(ino));
        if one.kind == Kind::Directory && depth < 6 {
            exercise(fs, ino, depth + 1);
            let _ = fs.create(ino, b"new", &NewFile::default());
        } else {
            let _ = (
                fs.read(ino, 59_000, 4096),
                fs.seek(ino, 0, false),
                fs.write(ino, 1000, &[1; 100]),
            );
            let _ =
                fs.change(ino, &SetAttr { size: Some(10), perm: Some(0), ..SetAttr::default() });
            let _ = fs.rename((dir, &one.name), (top::ACTIVE, b"moved"), Rename::Replace);
        }
        fs.forget(ino, 1);
    }
}
