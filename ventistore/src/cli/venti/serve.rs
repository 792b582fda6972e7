//! `venti serve`.

use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use clap::Args;

use crate::addr::Place;
use crate::cli::{Usage, log_to_stderr};
use crate::server::{Options, Running, USUAL_CONNECTIONS};
use crate::store::folder::Folders;
use crate::store::lock::Lock;
use crate::store::remote::{attach::attach, bucket::endpoint_from_environment};
use crate::store::settings::Settings;
use crate::store::{Tuning, arena};
use crate::text::parse_size;
use crate::{Addr, Error, Result};

const REMEMBERED: &str = "Options that the store remembers";
const MIN_LOCAL: u64 = 1 << 20;
/// What a proxy keeps unless told otherwise.
const USUAL_CACHE: u64 = 10 << 30;

/// Serve a store in the foreground, until SIGTERM or Ctrl-C.
#[derive(Args)]
#[command(after_help = "\
Examples:
  venti serve /srv/venti
  venti serve /srv/venti -a 'tls!*!17035' --certs /etc/venti --http localhost:8034
  venti serve /srv/venti --remote s3://bucket/venti --key-file venti.key --local-size 50G
  venti serve /var/cache/venti --upstream far.example.org --local-size 20G")]
pub(super) struct Serve {
    /// The store's directory, which is created if it is missing
    dir: PathBuf,
    /// Listen here; may be repeated [default: localhost:17034]
    #[arg(short = 'a', long, value_name = "ADDR")]
    addr: Vec<Addr>,
    /// Listen here, and refuse writes; may be repeated
    #[arg(long, value_name = "ADDR")]
    read_only_addr: Vec<Addr>,
    /// Refuse writes from all clients
    #[arg(short = 'r', long)]
    read_only: bool,
    /// The directory that `venti certs` made, for tls! addresses
    #[arg(long, value_name = "DIR")]
    certs: Option<PathBuf>,
    /// Serve a status page, /health and /metrics at HOST:PORT
    #[arg(long, value_name = "ADDR")]
    http: Option<Addr>,
    /// Record the requests, without data or scores, for `venti bench --replay`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Memory for blocks that were read [default: 48M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache: Option<u64>,
    /// The most connections on each address
    #[arg(long, value_name = "N", default_value_t = USUAL_CONNECTIONS, value_parser = clap::value_parser!(u16).range(1..))]
    max_connections: u16,
    #[command(flatten, next_help_heading = REMEMBERED)]
    remembered: Remembered,
}

/// A size, or `none`.
#[derive(Clone, Copy)]
struct Limit(Option<u64>);

fn limit(text: &str) -> Result<Limit, String> {
    if text == "none" { Ok(Limit(None)) } else { parse_size(text).map(Some).map(Limit) }
}

fn local_size(text: &str) -> Result<Limit, String> {
    Some(limit(text)?)
        .filter(|size| size.0.is_none_or(|size| size >= MIN_LOCAL))
        .ok_or("give 1M or more".into())
}

fn arena_size(text: &str) -> Result<u64, String> {
    let fits = |size: &u64| (arena::MIN_SIZE..=arena::USUAL_SIZE).contains(size);
    Some(parse_size(text)?).filter(fits).ok_or("give 64k to 64M".into())
}

#[derive(Args)]
struct Remembered {
    /// Keep a copy in s3://BUCKET/PREFIX or file:///PATH, or bring a lost store back from there;
    /// `none` ends that
    #[arg(long, value_name = "URL", conflicts_with = "upstream")]
    remote: Option<String>,
    /// The S3 server [default: $AWS_ENDPOINT_URL, else Amazon]
    #[arg(long, value_name = "URL", requires = "remote")]
    endpoint: Option<String>,
    /// Encrypt the remote copy with this key, from `venti keygen`
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Upload synced blocks within this many seconds [default: 60]
    #[arg(long, value_name = "SECONDS")]
    remote_lag: Option<u32>,
    /// Be a caching proxy of this Venti
    #[arg(long, value_name = "ADDR")]
    upstream: Option<Addr>,
    /// Keep at most this much of the arenas here, with --remote or --upstream; or `none`
    #[arg(long, value_name = "SIZE", value_parser = local_size)]
    local_size: Option<Limit>,
    /// Shrink the index's filters to this size, and read the disk more often; or `none`
    #[arg(long, value_name = "SIZE", value_parser = limit)]
    index_memory: Option<Limit>,
    /// Seal arenas at this size [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = arena_size)]
    arena_size: Option<u64>,
}

impl Remembered {
    fn apply(&self, folders: &Folders, settings: &mut Settings, new: bool) -> Result<()> {
        let dir = folders.top.path();
        let before = settings.clone();
        let refuse = |why: &str| Err(Error::Invalid(format!("{}: {why}", dir.display())));
        settings.arena_size = self.arena_size.unwrap_or(settings.arena_size);
        settings.index_memory = self.index_memory.map_or(settings.index_memory, |size| size.0);
        settings.remote_lag = self.remote_lag.unwrap_or(settings.remote_lag);
        if let Some(upstream) = &self.upstream {
            if !new && settings.upstream.is_none() {
                return refuse("a proxy drops blocks, so it needs a new directory, not a store");
            }
            if upstream.local_path() == Some(dir) {
                return refuse("a proxy cannot be its own upstream");
            }
            settings.upstream = Some(upstream.to_string());
            settings.local_size = settings.local_size.or(new.then_some(USUAL_CACHE));
        }
        match self.remote.as_deref().map(|url| url.trim_end_matches('/')) {
            Some(_) if settings.upstream.is_some() => return refuse("a proxy takes no remote"),
            Some("none")
                if settings.remote.is_some()
                    && arena::absent(&*folders.arenas)?.next().is_some() =>
            {
                return refuse("some arenas are only in the remote: `venti copy` to a new store");
            }
            Some("none") => {
                settings.remote = None;
                settings.endpoint = None;
                settings.local_size = None;
                settings.key_file = None;
                settings.key_check = None;
            }
            Some(url) => {
                let same = settings.remote.replace(url.into()).as_deref() == Some(url);
                let endpoint = self.endpoint.clone().or_else(endpoint_from_environment);
                let endpoint = endpoint.or(settings.endpoint.take().filter(|_| same));
                settings.endpoint = endpoint.filter(|_| url.starts_with("s3:"));
            }
            None => {}
        }
        settings.local_size = self.local_size.map_or(settings.local_size, |size| size.0);
        if let Some(path) = &self.key_file {
            settings.key_file = Some(absolute(path).map_err(|e| Error::io(path.display(), e))?);
        }
        match (&settings.remote, &settings.upstream) {
            (None, _) if settings.key_file.is_some() => refuse("--key-file needs --remote"),
            (None, None) if settings.local_size.is_some() => {
                refuse("--local-size needs --remote or --upstream")
            }
            (Some(_), _)
                if (&settings.remote, &settings.endpoint) != (&before.remote, &before.endpoint) =>
            {
                attach(folders, settings, new, before.remote.is_some())
            }
            _ => Ok(()),
        }
    }
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        log_to_stderr();
        let writable = self.addr.into_iter().map(|addr| (addr, false));
        let mut listen: Vec<_> =
            writable.chain(self.read_only_addr.into_iter().map(|a| (a, true))).collect();
        if listen.is_empty() {
            listen.push(("localhost".parse()?, false));
        }
        if self.certs.is_some() != listen.iter().any(|(addr, _)| matches!(addr.0, Place::Tls(..))) {
            return Err(Usage("--certs DIR and a tls! address go together".into()).into());
        }
        let mut tuning = Tuning::default();
        tuning.cache = self.cache.map_or(Ok(tuning.cache), usize::try_from)?;
        let Serve { read_only, certs, http, trace, max_connections: connections, .. } = self;
        let options = Options { listen, read_only, certs, http, trace, connections, tuning };

        let dir = absolute(&self.dir)?;
        let change =
            |folders: &_, settings: &mut _, new| self.remembered.apply(folders, settings, new);
        let running = Running::start(&dir, Lock::take(&dir)?, &options, change)?;
        running.wait(false, || {
            for (addr, read_only) in &running.addresses {
                tracing::info!(
                    "listening on {addr}{}",
                    if *read_only { " (read-only)" } else { "" }
                );
            }
            running.pages.iter().for_each(|addr| tracing::info!("status at http://{addr}/"));
            tracing::info!("serving {}", dir.display());
        })?;
        running.stop()?;
        Ok(ExitCode::SUCCESS)
    }
}
