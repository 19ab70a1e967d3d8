//! The array file as the command line changes it.

use std::path::Path;

use spindown::config::{ArrayConfig, ParseOptions};

use crate::common::error::Result;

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
        Ok(ArrayConfig::parse_with(text, &ParseOptions::new().set_all(self.pairs()))?)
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
