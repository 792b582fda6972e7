//! What is special to S3: credentials, checksums and error codes.
//!
//! No error from here quotes a response's body, where S3 repeats the request's credentials.

use std::sync::Arc;
use std::time::Duration;

use md5::{Digest, Md5};
use object_store::aws::{
    AmazonS3Builder, AmazonS3ConfigKey as Setting, Checksum, S3ConditionalPut,
};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::prefix::PrefixStore;
use object_store::{
    BackoffConfig, ClientConfigKey, ClientOptions, HeaderMap, HeaderValue, ObjectStore, PutPayload,
    PutResult, RetryConfig,
};

use super::location::{Location, RemoteUrl};
use super::profile::{self, Profile, variable};
use crate::{Error, Result};

const CHECKSUM: &str = "x-amz-checksum-sha256";

/// What a client is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// All but uploads. It gives up on a silent server much sooner than would be safe for those.
    Reading,
    /// Uploads with a checksum, which a bucket with Object Lock demands.
    Writing,
    /// Uploads to a server that refuses the checksum.
    WritingWithoutChecksum,
}

pub(super) fn client(location: &Location, purpose: Purpose) -> Result<Arc<dyn ObjectStore>> {
    let url = &location.url;
    let RemoteUrl::S3(bucket, prefix) = RemoteUrl::of(url)? else {
        return Err(Error::Invalid(format!("{url} is no bucket")));
    };
    let _ = crate::tls::provider().install_default();
    let mut options = ClientOptions::new().with_timeout(Duration::from_secs(24 * 3600));
    match purpose {
        Purpose::Reading => options = options.with_config(ClientConfigKey::ReadTimeout, "6s"),
        Purpose::Writing => {
            let mut headers = HeaderMap::new();
            headers.insert("x-amz-sdk-checksum-algorithm", HeaderValue::from_static("SHA256"));
            options = options.with_default_headers(headers);
        }
        Purpose::WritingWithoutChecksum => {}
    }
    let mut s3 = AmazonS3Builder::new().with_client_options(options);
    s3 = with_account(s3, location)?;
    if purpose == Purpose::Writing {
        s3 = s3.with_checksum_algorithm(Checksum::SHA256).with_http_connector(EchoConnector);
    }
    if let Some(endpoint) = &location.endpoint {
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
    // The library panics on text that cannot go in a header, or in a host's name.
    for key in [Setting::AccessKeyId, Setting::Token] {
        if s3.get_config_value(&key).is_some_and(|text| !text.bytes().all(|b| b.is_ascii_graphic()))
        {
            let name = key.as_ref().to_uppercase();
            return Err(Error::Invalid(format!("{name} holds a space or a control character")));
        }
    }
    let region = s3.get_config_value(&Setting::Region).unwrap_or_default();
    if !region.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b)) {
        return Err(Error::Invalid(format!("{region:?} is no region, such as eu-west-1")));
    }
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(2), ..BackoffConfig::default() };
    let retry = RetryConfig { backoff, max_retries: 5, retry_timeout: Duration::from_secs(20) };
    let s3 = s3
        .with_bucket_name(bucket)
        .with_retry(retry)
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true)
        .build();
    let s3 = s3.map_err(|why| Error::Invalid(format!("{url}: {}", Failure::of(&why).text)))?;
    Ok(Arc::new(PrefixStore::new(s3, prefix)))
}

/// The profile that `$AWS_PROFILE` names, unless other variables give the credentials.
pub(super) fn profile_from_environment() -> Option<String> {
    variable(&["AWS_PROFILE"]).filter(|_| !environment_names_credentials())
}

/// The profile that has the credentials, or `None` if the environment has them. One that the user
/// has `chosen` comes first.
pub(super) fn profile_in_use(chosen: Option<&str>) -> Result<Option<Profile>> {
    let Some(name) = chosen.map(String::from).or_else(profile_from_environment) else {
        if environment_names_credentials() {
            return Ok(None);
        }
        let none = "there are no S3 credentials: put them in ~/.aws/credentials, or set \
                    AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
        return Profile::load(profile::DEFAULT)?.map(Some).ok_or(Error::Invalid(none.into()));
    };
    Profile::load(&name)?.map(Some).ok_or_else(|| {
        Error::Invalid(format!(
            "there is no AWS profile {name} in ~/.aws/credentials or ~/.aws/config: add it, or \
             give another with --profile"
        ))
    })
}

/// The library's settings among the `AWS_*` variables. An empty one counts as unset.
fn environment() -> impl Iterator<Item = (Setting, String)> {
    std::env::vars_os().filter_map(|(name, value)| {
        let name = name.to_str().filter(|name| name.starts_with("AWS_"))?;
        let value = value.into_string().ok().filter(|value| !value.is_empty())?;
        Some((name.to_ascii_lowercase().parse().ok()?, value))
    })
}

fn environment_names_credentials() -> bool {
    let with = |s3: AmazonS3Builder, (key, value)| s3.with_config(key, value);
    names_credentials(&environment().fold(AmazonS3Builder::new(), with))
}

/// Adds the environment's settings, the credentials and the region.
fn with_account(mut s3: AmazonS3Builder, location: &Location) -> Result<AmazonS3Builder> {
    let profile = profile_in_use(location.profile.as_deref())?;
    for (key, value) in environment() {
        // A token of the environment does not belong to a profile's keys.
        if key != Setting::Token || profile.is_none() {
            s3 = s3.with_config(key, value);
        }
    }
    if let Some(profile) = profile {
        let (id, secret) = profile.keys()?;
        s3 = s3.with_access_key_id(id).with_secret_access_key(secret);
        if let Some(token) = profile.get("aws_session_token") {
            s3 = s3.with_token(token);
        }
        if let Some(region) = profile.get("region") {
            s3 = s3.with_region(region);
        }
    }
    assert!(names_credentials(&s3), "a metadata service would be asked unbidden");
    Ok(location.region.iter().fold(s3, AmazonS3Builder::with_region))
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

/// Whether the answer to an upload proves that the server has stored these very bytes.
pub(super) fn confirms(answer: &PutResult, payload: &PutPayload) -> bool {
    let is_md5 = |tag: &str| {
        let md5 = payload.iter().fold(Md5::new(), Md5::chain_update).finalize();
        tag.trim_matches('"').eq_ignore_ascii_case(&hex::encode(md5))
    };
    answer.extensions.get::<Echoed>().is_some() || answer.e_tag.as_deref().is_some_and(is_md5)
}

/// Marks the answer of a server that encrypts with a customer's key, and has repeated the upload's
/// checksum. Such a server's ETags are no MD5 sums.
#[derive(Clone)]
struct Echoed;

#[derive(Debug)]
struct EchoConnector;

impl HttpConnector for EchoConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(EchoService(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct EchoService(HttpClient);

#[async_trait::async_trait]
impl HttpService for EchoService {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let sent = request.headers().get(CHECKSUM).cloned();
        let mut response = self.0.execute(request).await?;
        let headers = response.headers();
        let encrypts = headers.get("x-amz-server-side-encryption").is_some_and(|by| by != "AES256")
            || headers.contains_key("x-amz-server-side-encryption-customer-algorithm");
        if encrypts && sent.is_some() && headers.get(CHECKSUM) == sent.as_ref() {
            response.extensions_mut().insert(Echoed);
        }
        Ok(response)
    }
}

/// Why a request failed.
pub(super) struct Failure {
    /// The HTTP status, if the server answered.
    pub status: Option<u16>,
    /// The provider's own name for the error, or nothing.
    pub code: String,
    /// What to tell the user. It has no credentials.
    pub text: String,
}

impl Failure {
    pub fn saying(text: impl Into<String>) -> Failure {
        Failure { status: None, code: String::new(), text: text.into() }
    }

    /// The library tells the status and the body only in its text.
    pub fn of(error: &object_store::Error) -> Failure {
        let text = error.to_string();
        let after = |mark| text.split_once(mark).map_or("", |(_, rest)| rest);
        let status = after("status code: ").get(..3).and_then(|digits| digits.parse().ok());
        let code: String =
            after("<Code>").chars().take_while(char::is_ascii_alphanumeric).take(64).collect();
        let mut text = match status {
            Some(status) if code.is_empty() => format!("HTTP status {status}"),
            Some(status) => format!("{code} (HTTP status {status}){}", advice(&code)),
            None => text.split('<').next().unwrap_or_default().into(),
        };
        for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN"]
        {
            if let Some(secret) = variable(&[name]).filter(|_| status.is_none()) {
                text = text.replace(&secret, "***");
            }
        }
        Failure { status, code, text: crate::text::printable(text.trim_end_matches([' ', ':'])) }
    }
}

fn advice(code: &str) -> &'static str {
    match code {
        "AccessDenied" => ": the credentials must allow get, put, list and delete there",
        "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken" | "InvalidToken" => {
            ": check the credentials"
        }
        "AuthorizationHeaderMalformed" | "PermanentRedirect" => ": check the region",
        "RequestTimeTooSkewed" => ": set this machine's clock",
        "NoSuchBucket" => ": check its name, or create it",
        _ => "",
    }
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
