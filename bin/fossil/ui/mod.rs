//! `fossil ui`: the files and their past, as pages on a local web server.
//!
//! The server is an ordinary process of its user. It asks the daemon what the commands would, and reads files
//! through the mount, so it has that user's rights and no others.

mod chart;
mod content;
mod file;
mod folder;
mod guard;
mod layout;
mod overview;
mod restore;
mod search;
mod site;
mod timeline;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::{StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, get, on};
use axum::{Router, middleware};
use fossil::Moment;
use fossil::control::Call;
use serde_json::json;
use vacfs::mount::table::{self, Mounted};

use self::site::{Request, Site};
use super::{paths, show};

/// How often the server looks whether its mount is still there.
const WATCH_EVERY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  fossil ui
  fossil ui ~/fs --listen 127.0.0.1:8642 --no-open   for `ssh -L 8642:127.0.0.1:8642`

It prints the page's address, and runs until Ctrl-C or the end of the mount. The address holds a secret: whoever has
it and can reach the port can read and restore your files.")]
pub struct Args {
    /// Any path inside the mount
    #[arg(value_name = "MNT")]
    path: Option<PathBuf>,
    /// The loopback address to listen on; port 0 is any free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = loopback)]
    listen: SocketAddr,
    /// Do not start a browser
    #[arg(long)]
    no_open: bool,
}

fn loopback(text: &str) -> Result<SocketAddr, &'static str> {
    match text.replace("localhost:", "127.0.0.1:").parse::<SocketAddr>() {
        Ok(address) if address.ip().is_loopback() => Ok(address),
        Ok(_) => Err("the page is only served on loopback; reach it from elsewhere with `ssh -L`"),
        Err(_) => Err("give an address and a port, such as 127.0.0.1:8642"),
    }
}

/// Answers requests with `page`, which may block.
fn serve(
    method: MethodFilter,
    page: fn(&Site, &Request) -> Result<Response>,
) -> MethodRouter<Arc<Site>> {
    on(method, async move |State(site): State<Arc<Site>>, uri: Uri| {
        let answer = move || match Request::parse(&uri) {
            Some(request) => {
                page(&site, &request).unwrap_or_else(|error| layout::failure(&site, &error))
            }
            None => StatusCode::NOT_FOUND.into_response(),
        };
        let answered = tokio::task::spawn_blocking(answer).await;
        answered.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
    })
}

fn router(site: Arc<Site>) -> Router {
    let page = |page| serve(MethodFilter::GET, page);
    let asset = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, kind)], text))
    };
    let restore = page(restore::confirm).merge(serve(MethodFilter::POST, restore::carry_out));
    Router::new()
        .route("/{secret}/", page(overview::page))
        .route("/{secret}/largest", page(overview::largest))
        .route("/{secret}/folder/{*path}", page(folder::page))
        .route("/{secret}/file/{*path}", page(file::page))
        .route("/{secret}/search/{*path}", page(search::page))
        .route("/{secret}/download/{*path}", page(content::download))
        .route("/{secret}/image/{*path}", page(content::image))
        .route("/{secret}/restore/{*path}", restore)
        .route(
            "/{secret}/style.css",
            asset("text/css; charset=utf-8", include_str!("assets/style.css")),
        )
        .route(
            "/{secret}/keys.js",
            asset("text/javascript; charset=utf-8", include_str!("assets/keys.js")),
        )
        .route("/{secret}/icons.svg", asset("image/svg+xml", include_str!("assets/icons.svg")))
        .route("/{secret}/logo.svg", asset("image/svg+xml", include_str!("assets/logo.svg")))
        .fallback(async || StatusCode::NOT_FOUND)
        .layer(middleware::from_fn_with_state(site.clone(), guard::check))
        .with_state(site)
}

fn open_browser(url: String) {
    std::thread::spawn(move || {
        let mut opener = Command::new("xdg-open");
        opener.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        if !opener.status().is_ok_and(|status| status.success()) {
            eprintln!("No browser could be started; open the address above in one.");
        }
    });
}

async fn until_unmounted(mount: &Mounted) {
    while table::all().map_or(true, |all| all.contains(mount)) {
        tokio::time::sleep(WATCH_EVERY).await;
    }
    eprintln!("{} has been unmounted.", mount.point.display());
}

pub fn run(args: Args, json: bool) -> Result<()> {
    let mount = paths::mount(args.path.as_deref())?;
    paths::ask::<Vec<Moment>>(&mount, &Call::Moments)?;
    paths::mount(Some(&paths::openable(&mount, b"/snapshot")))
        .context("the snapshots are not mounted here; name the whole mount")?;
    // A working directory in the mount would keep it from being unmounted.
    std::env::set_current_dir("/")?;

    let listener = TcpListener::bind(args.listen)
        .with_context(|| format!("cannot listen on {}; give another with --listen", args.listen))?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let site = Arc::new(Site { mount, guard: guard::Guard::new(address)? });
    let url = format!("http://{address}{}", site.base());
    if json { show::json(&json!({ "url": url })) } else { show::line(&url, b"") }?;
    eprintln!("Serving {}; Ctrl-C ends it.", site.mount.point.display());
    if !args.no_open {
        open_browser(site.guard.url_for_opener());
    }

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let served = runtime.block_on(async {
        let service = router(site.clone()).into_make_service_with_connect_info::<SocketAddr>();
        tokio::select! {
            served = axum::serve(tokio::net::TcpListener::from_std(listener)?, service) => served,
            () = until_unmounted(&site.mount) => Ok(()),
        }
    });
    runtime.shutdown_background();
    Ok(served?)
}
