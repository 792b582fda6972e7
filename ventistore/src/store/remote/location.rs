//! Where a remote is, and how it is reached.

use object_store::path::Path;

use super::profile::{Profile, variable};
use super::s3;
use crate::store::settings::Settings;
use crate::{Error, Result};

/// The settings that lead to a remote. None is a secret.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Location {
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub profile: Option<String>,
    /// Whether the user has promised that only one server writes there.
    pub single_writer: bool,
}

impl Location {
    /// Where a store's remote is, if it has one.
    pub fn of(settings: &Settings) -> Option<Location> {
        Some(Location {
            url: settings.remote.clone()?,
            endpoint: settings.endpoint.clone(),
            region: settings.region.clone(),
            profile: settings.profile.clone(),
            single_writer: settings.single_writer,
        })
    }

    pub fn save_in(self, settings: &mut Settings) {
        settings.remote = Some(self.url);
        settings.endpoint = self.endpoint;
        settings.region = self.region;
        settings.profile = self.profile;
        settings.single_writer = self.single_writer;
    }

    /// Fills in what the user has not given: from the usual variables, then from what was
    /// `remembered` of the same URL, and then from the profile.
    pub fn completed(self, remembered: Option<Location>) -> Result<Location> {
        if !self.url.starts_with("s3:") {
            return Ok(Location { url: self.url, ..Location::default() });
        }
        let old = remembered.filter(|old| old.url == self.url).unwrap_or_default();
        let profile = self.profile.or_else(s3::profile_from_environment).or(old.profile);
        let endpoints = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        let mut endpoint = self.endpoint.or_else(|| variable(&endpoints)).or(old.endpoint);
        let regions = ["AWS_REGION", "AWS_DEFAULT_REGION"];
        let region = self.region.or_else(|| variable(&regions)).or(old.region);
        if endpoint.is_none() {
            let of = |profile: Profile| profile.get("endpoint_url").map(String::from);
            endpoint = s3::profile_in_use(profile.as_deref())?.and_then(of);
        }
        Ok(Location { endpoint, region, profile, ..self })
    }
}

pub(crate) enum RemoteUrl<'a> {
    File(&'a str),
    S3(&'a str, Path),
}

impl RemoteUrl<'_> {
    pub fn of(url: &str) -> Result<RemoteUrl<'_>> {
        let s3 = || {
            let rest = url.strip_prefix("s3://")?;
            let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
            let plain = bucket.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b));
            (plain && !bucket.is_empty())
                .then_some(RemoteUrl::S3(bucket, Path::parse(prefix).ok()?))
        };
        let file =
            url.strip_prefix("file://").filter(|dir| dir.starts_with('/')).map(RemoteUrl::File);
        // The URL is not repeated, in case someone has put a password in it.
        file.or_else(s3).ok_or_else(|| {
            Error::Invalid("a remote is s3://BUCKET/PREFIX or file:///ABSOLUTE/PATH".into())
        })
    }
}
