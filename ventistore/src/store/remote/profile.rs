//! The profiles of the AWS tools, in `~/.aws/credentials` and `~/.aws/config`.

use std::collections::HashMap;
use std::path::PathBuf;

use crate::{Error, Result};

pub(super) const DEFAULT: &str = "default";
/// The settings of profiles that get their keys from another program or service.
const INDIRECT: [&str; 4] = ["role_arn", "credential_process", "sso_session", "sso_start_url"];

/// The first of these variables that is set and not empty.
pub(crate) fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()))
}

pub(super) struct Profile {
    name: String,
    values: HashMap<String, String>,
}

impl Profile {
    /// `None` if neither file says anything of this profile.
    pub fn load(name: &str) -> Result<Option<Profile>> {
        let config = read("AWS_CONFIG_FILE", "config")?;
        Ok(Profile::parse(name, &config, &read("AWS_SHARED_CREDENTIALS_FILE", "credentials")?))
    }

    fn parse(name: &str, config: &str, credentials: &str) -> Option<Profile> {
        let mut values = section(config, &format!("profile {name}"));
        if name == DEFAULT {
            values.extend(section(config, name));
        }
        values.extend(section(credentials, name));
        (!values.is_empty()).then(|| Profile { name: name.into(), values })
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }

    /// The access key and its secret.
    pub fn keys(&self) -> Result<(&str, &str)> {
        let name = &self.name;
        if let Some(setting) = INDIRECT.iter().find(|setting| self.get(setting).is_some()) {
            return Err(Error::Invalid(format!(
                "the AWS profile {name} uses {setting}, which is not supported: give --profile \
                 with one that has access keys"
            )));
        }
        self.get("aws_access_key_id").zip(self.get("aws_secret_access_key")).ok_or_else(|| {
            Error::Invalid(format!(
                "the AWS profile {name} lacks aws_access_key_id or aws_secret_access_key"
            ))
        })
    }
}

/// The text of the file that `setting` names, or else of `~/.aws/NAME`. It is empty if that is missing.
fn read(setting: &str, name: &str) -> Result<String> {
    let usual = || Some(std::env::home_dir()?.join(".aws").join(name));
    let Some(path) = variable(&[setting]).map(PathBuf::from).or_else(usual) else {
        return Ok(String::new());
    };
    match std::fs::read(&path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into()),
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(String::new()),
        Err(cause) => Err(Error::io(path.display(), cause)),
    }
}

/// The settings under `[title]`. Those that are indented below another belong to it, and are left out.
fn section(text: &str, title: &str) -> HashMap<String, String> {
    let mut values = HashMap::new();
    let mut inside = false;
    let mut level = usize::MAX;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let indent = line.len() - line.trim_start().len();
        let line = line.trim();
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            inside = heading.replace('"', "").split_whitespace().eq(title.split_whitespace());
            level = usize::MAX;
        } else if let Some((key, value)) = line.split_once('=')
            && inside
            && indent <= level
            && !line.starts_with(['#', ';'])
        {
            level = indent;
            // No value that is used has a space, so what follows one is a comment.
            if let Some(value) = value.split_whitespace().next() {
                values.insert(key.trim().to_lowercase(), value.into());
            }
        }
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "\u{feff}[default]\nregion=a\n[ profile  work ] # mine\r\n region = b # near\r\n \
        s3 =\n    region = nested\n aws_access_key_id = old\n[profile sso]\nsso_session = x\n";
    const CREDENTIALS: &str = "[work]\n;region = c\nAWS_ACCESS_KEY_ID = id\naws_secret_access_key = a/b+c=\n[other]\nregion=d";

    #[test]
    fn both_files_make_a_profile() {
        let profile = |name| Profile::parse(name, CONFIG, CREDENTIALS);
        let work = profile("work").unwrap();
        assert_eq!(work.get("region"), Some("b"));
        assert_eq!(work.keys().unwrap(), ("id", "a/b+c="));
        assert_eq!(profile(DEFAULT).unwrap().get("region"), Some("a"));
        let refusal = |name| profile(name).unwrap().keys().unwrap_err().to_string();
        assert!(refusal(DEFAULT).contains("lacks") && refusal("sso").contains("sso_session"));
        assert!(profile("typo").is_none());
    }
}
