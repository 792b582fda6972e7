//! Objects under one prefix of an S3 bucket or a directory.
//!
//! No error from here quotes a response's body, where S3 repeats the request's credentials.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Setting, S3ConditionalPut};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, PutMode, PutPayload, RetryConfig,
};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use crate::{Error, Result};

/// A request may take `BASE_TIMEOUT`, plus the time that its bytes need at `MIN_BYTES_PER_SECOND`.
const BASE_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_BYTES_PER_SECOND: u64 = 32 << 10;

static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(2).thread_name("venti-remote").enable_all().build();
    runtime.map_err(|cause| Error::io("cannot start threads", cause))
});

pub(super) fn runtime() -> Result<&'static Runtime> {
    RUNTIME.as_ref().map_err(Error::clone)
}

/// Runs `work` on the remote's threads, and waits for it.
pub(super) fn wait<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::sync_channel(1);
    runtime()?.spawn(async move { sender.send(work.await).is_ok() });
    receiver.recv().map_err(Error::damaged)?
}

/// The endpoint that the usual variables name.
pub(crate) fn endpoint_from_environment() -> Option<String> {
    let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

pub(super) struct Bucket {
    url: String,
    /// The client for reads. It gives up on a silent server much sooner than would be safe for an
    /// upload.
    reader: Arc<dyn ObjectStore>,
    writer: Arc<dyn ObjectStore>,
    cancelled: watch::Receiver<bool>,
    requests: Arc<AtomicU64>,
}

impl Bucket {
    pub fn open(
        url: &str,
        endpoint: Option<&str>,
        cancelled: watch::Receiver<bool>,
        requests: Arc<AtomicU64>,
    ) -> Result<Bucket> {
        let failed = |why: object_store::Error| Error::Invalid(format!("{url}: {}", redact(&why)));
        let (reader, writer): (Arc<dyn ObjectStore>, Arc<dyn ObjectStore>) =
            match RemoteUrl::of(url)? {
                RemoteUrl::File(dir) => {
                    let files = LocalFileSystem::new_with_prefix(dir).map_err(failed)?;
                    let files = Arc::new(files.with_fsync(true).with_automatic_cleanup(true));
                    (files.clone(), files)
                }
                RemoteUrl::S3(bucket, prefix) => {
                    let writer = s3(endpoint)?.with_bucket_name(bucket);
                    let reader = or_default(writer.clone(), ClientConfigKey::ReadTimeout, "4s");
                    let build = |s3: AmazonS3Builder| {
                        s3.build().map(|s3| PrefixStore::new(s3, prefix.clone()))
                    };
                    (
                        Arc::new(build(reader).map_err(failed)?),
                        Arc::new(build(writer).map_err(failed)?),
                    )
                }
            };
        Ok(Bucket { url: url.into(), reader, writer, cancelled, requests })
    }

    /// `None` if there is no such object.
    async fn request<T>(
        &self,
        len: u64,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> Result<Option<T>> {
        self.requests.fetch_add(1, Relaxed);
        let limit = BASE_TIMEOUT + Duration::from_secs(len / MIN_BYTES_PER_SECOND);
        let mut cancelled = self.cancelled.clone();
        let why = tokio::select! {
            outcome = request => match outcome {
                Ok(answer) => return Ok(Some(answer)),
                Err(object_store::Error::NotFound { .. }) => return Ok(None),
                Err(error) => redact(&error),
            },
            () = tokio::time::sleep(limit) => format!("no answer in {} s", limit.as_secs()),
            _ = cancelled.wait_for(|&cancelled| cancelled) => "the server is stopping".into(),
        };
        Err(Error::Unreachable(format!("remote {}: {why}", self.url)))
    }

    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.request(0, self.reader.head(&name.into())).await?.map(|about| about.size))
    }

    pub async fn read(&self, name: &str, range: Range<u64>) -> Result<Vec<u8>> {
        let len = range.end - range.start;
        match self.request(len, self.reader.get_range(&name.into(), range)).await? {
            Some(bytes) if bytes.len() as u64 == len => Ok(bytes.into()),
            _ => {
                Err(Error::Unreachable(format!("remote {}: {name} has changed or gone", self.url)))
            }
        }
    }

    /// Returns whether the object was made. If not, it exists, or somebody is making it just now.
    pub async fn create(&self, name: &str, parts: Vec<Vec<u8>>) -> Result<bool> {
        let payload: PutPayload = parts.into_iter().map(bytes::Bytes::from).collect();
        let len = payload.content_length() as u64;
        let put = async {
            match self.writer.put_opts(&name.into(), payload, PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                outcome => outcome.map(|_| true),
            }
        };
        self.request(len, put).await?.ok_or_else(|| self.no_bucket())
    }

    /// Creates or replaces an object, in one step.
    pub async fn overwrite(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let done =
            self.request(bytes.len() as u64, self.writer.put(&name.into(), bytes.into())).await?;
        done.map(drop).ok_or_else(|| self.no_bucket())
    }

    fn no_bucket(&self) -> Error {
        Error::Unreachable(format!("remote {}: there is no such bucket", self.url))
    }

    /// The names and sizes of the objects in `dir`, from all pages of the listing.
    pub async fn list(&self, dir: &str) -> Result<Vec<(String, u64)>> {
        // A listing of millions of arenas takes as long as a large download.
        let listing =
            self.request(1 << 28, self.reader.list_with_delimiter(Some(&dir.into()))).await?;
        let objects = listing.into_iter().flat_map(|listing| listing.objects);
        Ok(objects.filter_map(|o| Some((o.location.filename()?.into(), o.size))).collect())
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        self.request(0, self.writer.delete(&name.into())).await.map(drop)
    }
}

pub(super) enum RemoteUrl<'a> {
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

fn s3(endpoint: Option<&str>) -> Result<AmazonS3Builder> {
    let _ = crate::tls::provider().install_default();
    let mut s3 = AmazonS3Builder::from_env();
    if !names_credentials(&s3) {
        return Err(Error::Invalid(
            "there are no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into(),
        ));
    }
    if let Some(endpoint) = endpoint {
        let (scheme, rest) = endpoint.split_once("://").unwrap_or_default();
        let usable =
            reqwest::Url::parse(endpoint).is_ok() && rest.bytes().all(|b| b.is_ascii_graphic());
        if !usable || !["http", "https"].contains(&scheme) || rest.contains('@') {
            return Err(Error::Invalid(
                "an S3 endpoint is http://HOST:PORT or https://HOST".into(),
            ));
        }
        s3 = s3.with_config(Setting::S3Endpoint, endpoint).with_allow_http(scheme == "http");
    }
    // The library panics on text that cannot go in a header.
    for key in [Setting::AccessKeyId, Setting::Token, Setting::Region] {
        if s3.get_config_value(&key).is_some_and(|text| !text.bytes().all(|b| b.is_ascii_graphic()))
        {
            let name = key.as_ref().to_uppercase();
            return Err(Error::Invalid(format!("{name} holds a space or a control character")));
        }
    }
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        s3 = s3.with_config(Setting::Client(ClientConfigKey::Timeout), "1h");
    }
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(2), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 5, retry_timeout: Duration::from_secs(20) };
    Ok(s3
        .with_retry(retry)
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true))
}

/// Whether the configuration says where credentials come from. If it does not, the S3 library would
/// try a cloud's metadata service, which the user did not ask for.
fn names_credentials(s3: &AmazonS3Builder) -> bool {
    let sources =
        [Setting::AccessKeyId, Setting::ContainerCredentialsRelativeUri, Setting::MetadataEndpoint];
    let pairs = [
        [Setting::WebIdentityTokenFile, Setting::RoleArn],
        [Setting::ContainerCredentialsFullUri, Setting::ContainerAuthorizationTokenFile],
    ];
    let given = |key: &Setting| s3.get_config_value(key).is_some();
    sources.iter().any(given) || pairs.iter().any(|pair| pair.iter().all(given))
}

fn or_default(s3: AmazonS3Builder, key: ClientConfigKey, value: &str) -> AmazonS3Builder {
    let key = Setting::Client(key);
    if s3.get_config_value(&key).is_some() { s3 } else { s3.with_config(key, value) }
}

/// An error's text without credentials. Of a response's body, only S3's error code is kept.
fn redact(error: &object_store::Error) -> String {
    let text = error.to_string();
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
    let code = code.map_or("", |(code, _)| code);
    let mut text = format!("{}{code}", text.split('<').next().unwrap_or_default());
    for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN"] {
        if let Some(secret) = std::env::var(name).ok().filter(|secret| !secret.is_empty()) {
            text = text.replace(&secret, "***");
        }
    }
    crate::text::printable(text.trim_end_matches([' ', ':']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_must_be_named() {
        let none = AmazonS3Builder::new;
        assert!(!names_credentials(&none()));
        assert!(!names_credentials(&none().with_config(Setting::RoleArn, "role")));
        assert!(names_credentials(&none().with_access_key_id("key")));
    }
}
