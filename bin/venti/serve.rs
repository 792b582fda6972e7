//! `venti serve`.

use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use clap::Args;
use ventistore::Addr;
use ventistore::admin::{
    self, ARENA_SIZES, Access, DEFAULT_CONNECTIONS, Limit, ServerOptions, SettingsChange, Until,
};
use ventistore::text::parse_size;

use crate::common::{Usage, log_to_stderr};

const REMEMBERED: &str = "Options that the store remembers";
const MIN_LOCAL: u64 = 1 << 20;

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
    #[arg(long, value_name = "N", default_value_t = DEFAULT_CONNECTIONS, value_parser = clap::value_parser!(u16).range(1..))]
    max_connections: u16,
    #[command(flatten, next_help_heading = REMEMBERED)]
    stored: StoredOptions,
}

fn limit(text: &str) -> Result<Limit, String> {
    if text == "none" { Ok(Limit(None)) } else { parse_size(text).map(Some).map(Limit) }
}

fn local_size(text: &str) -> Result<Limit, String> {
    Some(limit(text)?)
        .filter(|size| size.0.is_none_or(|size| size >= MIN_LOCAL))
        .ok_or("give 1M or more".into())
}

fn arena_size(text: &str) -> Result<u64, String> {
    let fits = |size: &u64| ARENA_SIZES.contains(size);
    Some(parse_size(text)?).filter(fits).ok_or("give 64k to 64M".into())
}

#[derive(Args)]
struct StoredOptions {
    /// Keep a copy in s3://BUCKET/PREFIX or file:///PATH, or bring a lost store back from there;
    /// `none` ends that
    #[arg(long, value_name = "URL", conflicts_with = "upstream")]
    remote: Option<String>,
    /// The S3 server [default: $AWS_ENDPOINT_URL, else Amazon]
    #[arg(long, value_name = "URL", requires = "remote")]
    endpoint: Option<String>,
    /// The bucket's region [default: $AWS_REGION, else the profile's]
    #[arg(long, value_name = "NAME")]
    region: Option<String>,
    /// Take the credentials from this profile in ~/.aws; or `none` [default: $AWS_PROFILE]
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Promise that only one server at a time uses the prefix, for a provider without If-None-Match
    #[arg(long, value_name = "on|off", num_args = 0..=1, require_equals = true, default_missing_value = "on", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    single_writer: Option<bool>,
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
    /// For how long `venti forget` can be undone, such as 30d [default: 7d]
    #[arg(long, value_name = "AGE", value_parser = super::forget::age)]
    grace: Option<u64>,
    /// Run `venti gc` when a released root is past that time [default: on for the default store only]
    #[arg(long, value_name = "on|off", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    auto_gc: Option<bool>,
}

impl From<StoredOptions> for SettingsChange {
    fn from(given: StoredOptions) -> SettingsChange {
        let StoredOptions {
            remote,
            endpoint,
            region,
            profile,
            single_writer,
            key_file,
            remote_lag,
            upstream,
            local_size,
            index_memory,
            arena_size,
            grace,
            auto_gc,
        } = given;
        SettingsChange {
            remote,
            endpoint,
            region,
            profile,
            single_writer,
            key_file,
            remote_lag,
            upstream,
            local_size,
            index_memory,
            arena_size,
            grace,
            auto_gc,
        }
    }
}

impl Serve {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        log_to_stderr();
        let writable = self.addr.into_iter().map(|addr| (addr, Access::ReadWrite));
        let mut listen: Vec<_> = writable
            .chain(self.read_only_addr.into_iter().map(|a| (a, Access::ReadOnly)))
            .collect();
        if listen.is_empty() {
            listen.push(("localhost".parse()?, Access::ReadWrite));
        }
        let options = ServerOptions {
            listen,
            access: if self.read_only { Access::ReadOnly } else { Access::ReadWrite },
            certs: self.certs,
            http: self.http,
            trace: self.trace,
            connections: self.max_connections,
            cache: self.cache.map(usize::try_from).transpose()?,
        };
        if options.certs.is_some() != options.has_tls_listener() {
            return Err(Usage("--certs DIR and a tls! address go together".into()).into());
        }

        let dir = absolute(&self.dir)?;
        let running = admin::serve(&dir, &options, &self.stored.into())?;
        running.wait(Until::Signal, || {
            for (addr, access) in &running.addresses {
                let note = if *access == Access::ReadOnly { " (read-only)" } else { "" };
                tracing::info!("listening on {addr}{note}");
            }
            for addr in &running.pages {
                tracing::info!("status at http://{addr}/");
            }
            tracing::info!("serving {}", dir.display());
        })?;
        running.stop()?;
        Ok(ExitCode::SUCCESS)
    }
}
