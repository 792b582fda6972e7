//! The listings of `unvac -t`, `unvac --days` and `vac -n`.

use std::io::{IsTerminal, Result, Write};

use chrono::{DateTime, Local};
use vacfs::format::{Kind, Record};
use vacfs::host::Day;
use vacfs::host::export::{LinkTargets, ListedFile};
use vacfs::text::escape;
use vacfs::volume::{Ino, Stat};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// Paths as they are, for programs.
    Names,
    /// Paths that are safe on a terminal.
    Escaped,
    Long,
    Json,
}

impl Style {
    /// The style for bare paths on standard output.
    pub fn of_paths() -> Style {
        if std::io::stdout().is_terminal() { Style::Escaped } else { Style::Names }
    }

    pub fn link_targets(self) -> LinkTargets {
        match self {
            Style::Names | Style::Escaped => LinkTargets::Skip,
            Style::Long | Style::Json => LinkTargets::Read,
        }
    }
}

pub(super) struct Listing<'a> {
    style: Style,
    out: &'a mut dyn Write,
    started: bool,
}

impl<'a> Listing<'a> {
    pub fn new(style: Style, out: &'a mut dyn Write) -> Listing<'a> {
        Listing { style, out, started: false }
    }

    pub fn add(&mut self, ListedFile { path, item, target }: ListedFile) -> Result<()> {
        let record = &item.record;
        let target = target.map(escape);
        let size = if record.is_dir() { 0 } else { Stat::of(Ino::ROOT, item).size };
        let owner = escape(&record.owner);
        let group = escape(&record.group);
        let written = match self.style {
            Style::Names | Style::Escaped => write_path(self.out, self.style, path, record.kind),
            Style::Long => {
                let time = DateTime::from_timestamp(record.mtime.secs, 0).map_or_else(
                    || format!("@{}", record.mtime.secs),
                    |time| time.with_timezone(&Local).format("%Y-%m-%d %H:%M").to_string(),
                );
                let arrow = target.map(|target| format!(" -> {target}")).unwrap_or_default();
                let mode = mode_text(record);
                let path = escape(path);
                writeln!(self.out, "{mode} {owner:10} {group:10} {size:11} {time} {path}{arrow}")
            }
            Style::Json => {
                let row = serde_json::json!({
                    "path": escape(path), "kind": letter_and_name(record.kind).1, "mode": record.perm,
                    "uid": record.uid, "gid": record.gid, "owner": owner, "group": group,
                    "links": record.nlink, "size": size, "target": target,
                    "mtime": record.mtime.secs, "mtime_nanos": record.mtime.nanos,
                    "device": record.kind.is_device().then_some(record.device),
                });
                write!(self.out, "{}\n{row}", if self.started { ',' } else { '[' })
            }
        };
        self.started = true;
        written
    }

    pub fn finish(self) -> Result<()> {
        match self.style {
            Style::Json => writeln!(self.out, "{}]", if self.started { '\n' } else { '[' }),
            _ => Ok(()),
        }
    }
}

/// Writes a path for a listing, with a slash after it if it names a directory.
pub(super) fn write_path(out: &mut dyn Write, style: Style, path: &[u8], kind: Kind) -> Result<()> {
    let slash = if kind == Kind::Directory { "/" } else { "" };
    match style {
        Style::Names => out.write_all(&[path, slash.as_bytes(), b"\n"].concat()),
        _ => writeln!(out, "{}{slash}", escape(path)),
    }
}

/// The listing of `unvac --days`.
pub(super) fn write_days(out: &mut dyn Write, style: Style, days: &[Day]) -> Result<()> {
    if style != Style::Json {
        return days.iter().try_for_each(|day| writeln!(out, "{}", day.name));
    }
    let row = |day: &Day| serde_json::json!({ "day": day.name, "date": day.date.to_string() });
    writeln!(out, "{}", days.iter().map(row).collect::<serde_json::Value>())
}

fn letter_and_name(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        Kind::Fifo => ('p', "fifo"),
        Kind::Socket => ('s', "socket"),
        Kind::CharDevice => ('c', "char-device"),
        Kind::BlockDevice => ('b', "block-device"),
    }
}

/// The kind and the permissions, as `ls -l` shows them.
fn mode_text(record: &Record) -> String {
    let mut text = String::from(letter_and_name(record.kind).0);
    for (shift, special, letters) in [(6, 0o4000, "-xSs"), (3, 0o2000, "-xSs"), (0, 0o1000, "-xTt")]
    {
        let bits = record.perm >> shift;
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        let last = usize::from(bits & 1) + 2 * usize::from(record.perm & special != 0);
        text.push(letters.as_bytes()[last].into());
    }
    text
}

#[cfg(test)]
mod tests {
    use vacfs::format::{Item, Time};

    use super::*;

    #[test]
    fn extreme_records_are_listed() {
        for secs in [i64::MIN, i64::MAX] {
            let time = Time::new(secs, 1);
            let record = Record::new(b"\xff", Kind::Symlink, 0o7777, u32::MAX, 0, time);
            let item = Item { record, ..Item::default() };
            let [long, json] = [Style::Long, Style::Json].map(|style| {
                let mut out = Vec::new();
                let mut listing = Listing::new(style, &mut out);
                listing
                    .add(ListedFile { path: b"\xff", item: &item, target: Some(b"\n") })
                    .unwrap();
                listing.finish().unwrap();
                String::from_utf8(out).unwrap()
            });
            assert!(long.starts_with("lrwsrwsrwt 4294967295 "), "{long}");
            assert!(long.ends_with(&format!(" @{secs} \\xff -> \\x0a\n")), "{long}");
            let rows: serde_json::Value = serde_json::from_str(&json).unwrap();
            assert_eq!(rows[0]["mtime"], secs);
        }
    }
}
