//! The status page. It shows no score, because anyone who knows a score can read its data.

use super::Server;
use crate::Result;
use crate::store::arena;
use crate::text::show_size;

const LISTED_ARENAS: usize = 20;
const STYLE: &str = "
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 44rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin: 0 } h2 { font-size: 1.1rem; margin: 1.8rem 0 .3rem }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem 0; border-bottom: 1px solid #8884; text-align: right }
th { font-weight: normal; text-align: left; white-space: nowrap; padding-right: 1rem }
.state { padding: .5rem .8rem; border-left: .3rem solid #2a7; background: #2a72 }
.trouble { border-color: #d43; background: #d432 }";

fn escape(text: &str) -> String {
    let plain = |c: char| !"<>&\"'".contains(c);
    text.chars().map(|c| if plain(c) { c.into() } else { format!("&#{};", c as u32) }).collect()
}

fn section<T: AsRef<str>>(title: &str, rows: impl IntoIterator<Item = (T, String)>) -> String {
    let row = |(name, value): (T, String)| {
        format!("<tr><th scope=row>{}<td>{}\n", escape(name.as_ref()), escape(&value))
    };
    format!(
        "<h2>{}</h2>\n<table>\n{}</table>\n",
        escape(title),
        rows.into_iter().map(row).collect::<String>()
    )
}

pub(super) fn render(server: &Server) -> Result<String> {
    let store = &server.store;
    let metrics = &server.metrics;
    let stats = store.stats()?;
    let dir = store.dirs.top.path();
    let state = match server.trouble() {
        None => "<p class=state>Healthy".into(),
        Some(trouble) => format!("<p class='state trouble'>{}", escape(&trouble)),
    };
    let mut usage = stats.rows();
    if let Ok(disk) = nix::sys::statvfs::statvfs(dir) {
        let free = disk.blocks_available().saturating_mul(disk.fragment_size());
        usage.push(("free on disk", show_size(free)));
    }
    let traffic = |count: u64, bytes: u64| format!("{count} ({})", show_size(bytes));
    let activity = [
        ("clients now", server.clients.borrow().to_string()),
        ("reads", traffic(metrics.reads.get(), metrics.bytes_read.get())),
        ("writes", traffic(metrics.writes.get(), metrics.bytes_written.get())),
        ("syncs", metrics.syncs.get().to_string()),
        ("refused", metrics.errors.get().to_string()),
    ];
    let uploaded = store.watermarks().uploaded.arena;
    let arenas = stats.local.iter().rev().take(LISTED_ARENAS).map(|&(number, size)| {
        let state = match u64::from(number) + 1 == stats.arenas {
            true => "open",
            false if stats.remote.is_some() && number < uploaded => "sealed and uploaded",
            false => "sealed",
        };
        (arena::name(number), format!("{state}, {}", show_size(size)))
    });
    let newest = format!("Arenas: the newest {} of {}", arenas.len(), stats.arenas);
    Ok(format!(
        "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n\
         <meta name=viewport content='width=device-width, initial-scale=1'>\n\
         <title>Venti</title>\n<style>{STYLE}</style>\n<h1>Venti</h1>\n<div>{}</div>\n{state}</p>\n\
         {}{}{}<p><a href=health>health</a> · <a href=metrics>metrics</a>\n",
        escape(&dir.to_string_lossy()),
        section("Usage", usage),
        section("Since the server started", activity),
        section(&newest, arenas),
    ))
}
