//! Changes to the settings that a store remembers, and the rules for which changes are allowed.

use std::path::{PathBuf, absolute};

use super::arena;
use super::dir::StoreDirs;
use super::remote::attach::{attach, reattach};
use super::remote::location::Location;
use super::remote::trouble;
use super::settings::{Origin, Settings};
use crate::{Addr, Error, Result};

/// The bytes that a new proxy keeps unless it is given a local size.
const DEFAULT_PROXY_SIZE: u64 = 10 << 30;

/// A limit in bytes. `Limit(None)` removes the limit.
#[derive(Clone, Copy)]
pub struct Limit(pub Option<u64>);

/// New values for a store's settings. A field that is `None` leaves its setting as it is.
#[derive(Default)]
pub struct SettingsChange {
    /// The URL of the remote copy, or `none` to stop keeping one.
    pub remote: Option<String>,
    /// The URL of the S3 server. It counts only together with `remote`.
    pub endpoint: Option<String>,
    /// The bucket's region.
    pub region: Option<String>,
    /// The profile in `~/.aws` that has the credentials, or `none` to stop using one.
    pub profile: Option<String>,
    /// Whether the user promises that only one server at a time writes to the bucket's prefix. A
    /// provider that lacks `If-None-Match` needs that.
    pub single_writer: Option<bool>,
    /// The file with the key that encrypts the remote copy.
    pub key_file: Option<PathBuf>,
    /// The seconds within which synced blocks should be uploaded.
    pub remote_lag: Option<u32>,
    /// The Venti of which the store is a caching proxy.
    pub upstream: Option<Addr>,
    /// The most bytes of arenas to keep in the store's directory.
    pub local_size: Option<Limit>,
    /// The most memory for the index's filters.
    pub index_memory: Option<Limit>,
    /// The size at which an arena is sealed.
    pub arena_size: Option<u64>,
    /// The seconds for which a release can be undone.
    pub grace: Option<u64>,
    /// Whether the store collects by itself.
    pub auto_gc: Option<bool>,
}

impl SettingsChange {
    /// Where the remote `url` is for a store that has `remembered` another location, or none.
    pub(crate) fn location(&self, url: &str, remembered: Option<Location>) -> Result<Location> {
        let url = url.trim_end_matches('/');
        let mut remembered = remembered.filter(|old| old.url == url);
        if let (Some(old), Some(_)) = (&mut remembered, &self.profile) {
            old.profile = None;
        }
        let was_single = remembered.as_ref().is_some_and(|old| old.single_writer);
        let given = Location {
            url: url.into(),
            endpoint: self.endpoint.clone(),
            region: self.region.clone(),
            profile: self.profile.clone().filter(|name| name != "none"),
            single_writer: self.single_writer.unwrap_or(was_single),
        };
        given.completed(remembered)
    }

    pub(crate) fn apply(
        &self,
        dirs: &StoreDirs,
        settings: &mut Settings,
        origin: Origin,
    ) -> Result<()> {
        let new = origin == Origin::New;
        let dir = dirs.top.path();
        let before = settings.clone();
        let refuse = |why: &str| Err(Error::Invalid(format!("{}: {why}", dir.display())));
        settings.arena_size = self.arena_size.unwrap_or(settings.arena_size);
        settings.index_memory = self.index_memory.map_or(settings.index_memory, |size| size.0);
        settings.remote_lag = self.remote_lag.unwrap_or(settings.remote_lag);
        settings.grace = self.grace.or(settings.grace);
        settings.auto_gc = self.auto_gc.or(settings.auto_gc);
        if let Some(upstream) = &self.upstream {
            if !new && settings.upstream.is_none() {
                return refuse("a proxy drops blocks, so it needs a new directory, not a store");
            }
            if upstream.local_path() == Some(dir) {
                return refuse("a proxy cannot be its own upstream");
            }
            settings.upstream = Some(upstream.to_string());
            settings.local_size = settings.local_size.or(new.then_some(DEFAULT_PROXY_SIZE));
        }
        match self.remote.as_deref().map(|url| url.trim_end_matches('/')) {
            Some(_) if settings.upstream.is_some() => return refuse("a proxy takes no remote"),
            Some("none")
                if settings.remote.is_some() && arena::absent(&*dirs.arenas)?.next().is_some() =>
            {
                return refuse("some arenas are only in the remote: `venti copy` to a new store");
            }
            Some("none") => {
                Location::default().save_in(settings);
                settings.remote = None;
                trouble::save(&*dirs.top, None)?;
                settings.local_size = None;
                settings.key_file = None;
                settings.key_check = None;
            }
            Some(url) => self.location(url, Location::of(&before))?.save_in(settings),
            None => {
                settings.region = self.region.clone().or(settings.region.take());
                let profile = self.profile.clone().or(settings.profile.take());
                settings.profile = profile.filter(|name| name != "none");
                settings.single_writer = self.single_writer.unwrap_or(settings.single_writer);
            }
        }
        let is_bucket = settings.remote.as_ref().is_some_and(|url| url.starts_with("s3:"));
        if !is_bucket
            && (self.region.is_some() || self.profile.is_some() || self.single_writer == Some(true))
        {
            return refuse(
                "--region, --profile and --single-writer need --remote s3://BUCKET/PREFIX",
            );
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
                attach(dirs, settings, origin, before.remote.as_deref())
            }
            // What only the environment has changed is not tested, so that a store starts while offline.
            (Some(_), _)
                if Location::of(settings) != Location::of(&before)
                    && (self.region.is_some()
                        || self.profile.is_some()
                        || self.single_writer.is_some()) =>
            {
                reattach(settings)
            }
            _ => Ok(()),
        }
    }
}
