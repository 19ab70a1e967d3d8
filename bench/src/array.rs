//! The array file as the command line changes it, and the exit status of each of the libraries' errors.

use std::path::Path;

use spindown::config::{ArrayConfig, ConfigError};

use crate::error::{Error, Result};

/// `--policy` and `--set`.
#[derive(Debug, Clone, Default, clap::Args)]
#[group(skip)]
pub struct Overrides {
    /// The policy, instead of the array file's
    #[arg(long, value_name = "NAME")]
    pub policy: Option<String>,

    /// Override a key of the array file, as in limits.stall_share=0. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
}

impl Overrides {
    /// Reads the array file at `path`.
    pub fn load(&self, path: &Path) -> Result<ArrayConfig> {
        Ok(ArrayConfig::load_with(path, &self.pairs())?)
    }

    /// Reads the text of an array file that lies nowhere.
    pub fn parse(&self, text: &str) -> Result<ArrayConfig> {
        Ok(ArrayConfig::parse(text, "", &self.pairs())?)
    }

    pub fn pairs(&self) -> Vec<(String, String)> {
        let policy = self.policy.iter().map(|name| ("array.policy".to_owned(), name.clone()));
        self.set.iter().cloned().chain(policy).collect()
    }
}

/// Splits the value of `--set`.
pub fn assignment(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE, as in limits.stall_share=0")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::input(error)
    }
}

impl From<spindown::Error> for Error {
    fn from(error: spindown::Error) -> Self {
        spindown_server::Error::from(error).into()
    }
}

/// What the user corrects in a file or a flag is bad input. What is wrong with the devices is a failure.
impl From<spindown_server::Error> for Error {
    fn from(error: spindown_server::Error) -> Self {
        if error.is_bad_input() { Self::input(error) } else { Self::failed(error) }
    }
}
