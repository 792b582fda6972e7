//! The addresses of the pages.
//!
//! An address is `/SECRET/PAGE/PATH`, where PATH is from the root of the file system, as in
//! `folder/snapshot/2026/0131/1500/notes`. Its names are percent-encoded bytes, so every name has one.

use std::path::PathBuf;

use anyhow::{Context, Result};
use axum::http::Uri;
use fossil::Moment;
use fossil::control::Call;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::de::DeserializeOwned;
use vacfs::mount::table::Mounted;

use super::guard::Guard;
use crate::fossil::paths;

pub const ACTIVE: &[u8] = b"/active";
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub struct Site {
    pub mount: Mounted,
    pub guard: Guard,
}

pub struct Request {
    /// From the root of the file system. It has no `.`, `..` or empty name.
    pub path: Vec<u8>,
    query: Vec<(String, String)>,
}

/// Where a path lies in time.
pub struct Place {
    /// All moments, oldest first.
    pub moments: Vec<Moment>,
    /// The one that it is in. `None` is the present.
    pub moment: Option<Moment>,
    /// The path within `/active` that it is, or is a copy of.
    pub inside: Vec<u8>,
}

pub fn encode(bytes: &[u8]) -> String {
    percent_encode(bytes, ENCODED).to_string()
}

pub fn join(dir: &[u8], name: &[u8]) -> Vec<u8> {
    if dir.is_empty() || name.is_empty() { [dir, name].concat() } else { [dir, name].join(&b'/') }
}

/// The directory and the last name of a path.
pub fn split(path: &[u8]) -> (&[u8], &[u8]) {
    path.iter()
        .rposition(|&byte| byte == b'/')
        .map_or((b"", path), |at| (&path[..at], &path[at + 1..]))
}

/// What follows `dir` in `path`, if `path` is `dir` or lies in it.
pub fn below<'a>(path: &'a [u8], dir: &[u8]) -> Option<&'a [u8]> {
    path.strip_prefix(dir)
        .and_then(|rest| if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") })
}

impl Request {
    /// `None` if the path could lead out of the file system.
    pub fn parse(uri: &Uri) -> Option<Request> {
        let parts = uri.path().split('/').skip(3).filter(|part| !part.is_empty());
        let names: Vec<Vec<u8>> = parts.map(|part| percent_decode_str(part).collect()).collect();
        let is_name = |name: &Vec<u8>| vacfs::format::record::is_valid_name(name);
        let is_top = |name: &Vec<u8>| fossil::top_names().iter().any(|top| top.as_bytes() == name);
        let query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        (names.iter().all(is_name) && names.first().is_none_or(is_top)).then(|| Request {
            path: [b"/", &names.join(&b'/')[..]].concat(),
            query: query.into_owned().collect(),
        })
    }

    /// A value of the query. One that is missing is empty.
    pub fn get(&self, key: &str) -> &str {
        self.query.iter().find(|pair| pair.0 == key).map_or("", |pair| &pair.1)
    }

    /// The query with `key` set to `value`, as a relative address. Any change starts at the first page again.
    pub fn with(&self, key: &str, value: &str) -> String {
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.extend_pairs(self.query.iter().filter(|pair| pair.0 != key && pair.0 != "page"));
        query.extend_pairs((!value.is_empty()).then_some((key, value)));
        format!("?{}", query.finish())
    }
}

impl Site {
    /// The address of the front page, which all others start with.
    pub fn base(&self) -> String {
        format!("/{}/", self.guard.secret)
    }

    pub fn url(&self, page: &str, path: &[u8]) -> String {
        format!("{}{page}{}", self.base(), encode(path))
    }

    pub fn ask<T: DeserializeOwned>(&self, call: &Call) -> Result<T> {
        paths::ask(&self.mount, call)
    }

    pub fn on_host(&self, path: &[u8]) -> PathBuf {
        paths::openable(&self.mount, path)
    }

    /// `path` as its user knows it.
    pub fn shown(&self, path: &[u8]) -> maud::Markup {
        super::layout::name(self.on_host(path).as_os_str().as_encoded_bytes())
    }

    pub fn place(&self, path: &[u8]) -> Result<Place> {
        let moments: Vec<Moment> = self.ask(&Call::Moments)?;
        if let Some(inside) = below(path, ACTIVE) {
            return Ok(Place { moments, moment: None, inside: inside.to_vec() });
        }
        let found =
            moments.iter().find_map(|moment| Some((moment.clone(), below(path, &moment.path)?)));
        let (moment, rest) = found.with_context(|| {
            let path = self.on_host(path);
            format!("{} is in no snapshot or archive; that may have been dropped", path.display())
        })?;
        Ok(Place { moments, inside: join(&moment.origin, rest), moment: Some(moment) })
    }
}

impl Place {
    /// The path of `inside` at this moment. If the moment does not cover it, its path in the present.
    pub fn path_of(&self, inside: &[u8]) -> Vec<u8> {
        self.moment
            .as_ref()
            .and_then(|moment| moment.path_of(inside))
            .unwrap_or_else(|| join(ACTIVE, inside))
    }

    /// Its path in the present.
    pub fn active(&self) -> Vec<u8> {
        join(ACTIVE, &self.inside)
    }
}
