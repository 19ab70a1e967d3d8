//! Where each key of a loaded array was given, so that faults found later can name the line.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use spindown_policies::{NAMES, PolicyError};
use spindown_text::Place;
use spindown_text::toml::{Field, Node, Value, fold};

use super::{ArrayConfig, ConfigError};

#[derive(Clone, Debug, Default)]
pub(super) struct Origin {
    file: Option<PathBuf>,
    /// By folded, dotted key.
    places: BTreeMap<String, Place>,
}

impl Origin {
    pub fn new(file: Option<&Path>, root: &Node) -> Self {
        let mut origin = Self { file: file.map(Path::to_owned), places: BTreeMap::new() };
        origin.record(&Field::root(root));
        origin
    }

    fn record(&mut self, field: &Field<'_>) {
        self.places.insert(field.key.clone(), field.node.place);
        if field.key == "group" || matches!(field.node.value, Value::List(_)) {
            field.items().for_each(|item| self.record(&item));
        } else if let Ok(entries) = field.entries() {
            entries.for_each(|(_, entry)| self.record(&entry));
        }
    }

    /// Gives `error` the place of its key or, if that was left out, of the nearest table around it.
    pub fn locate(&self, error: ConfigError) -> ConfigError {
        let key = fold(error.key().unwrap_or_default());
        let mut keys = std::iter::successors(Some(key.as_str()), |key| Some(key.rsplit_once('.')?.0));
        let error = error.at(keys.find_map(|key| self.places.get(key).copied()).unwrap_or_default());
        if let Some(file) = &self.file { error.in_file(file) } else { error }
    }
}

impl ArrayConfig {
    /// The array file that this was loaded from.
    pub fn file(&self) -> Option<&Path> {
        self.origin.file.as_deref()
    }

    /// An error about a dotted `key` such as `log.size`, with the file and line that set it.
    pub(crate) fn error_at(&self, key: &str, cause: impl Display) -> ConfigError {
        self.origin.locate(ConfigError::new(key, cause))
    }

    /// A policy's refusal, with the file and line of the parameter or of the policy's name.
    pub fn policy_error(&self, error: &PolicyError) -> ConfigError {
        let about_the_choice = |name: &str| {
            if name == self.policy {
                self.error_at("array.policy", error)
            } else {
                ConfigError::new("", error)
            }
        };
        match error {
            PolicyError::Parameter { policy, key, reason } => {
                self.error_at(&format!("policy.{policy}.{key}"), reason)
            }
            PolicyError::Unknown(name) => about_the_choice(name).suggesting(name, NAMES.iter().copied()),
            PolicyError::Unsuited { policy, .. } => about_the_choice(policy),
            _ => about_the_choice(&self.policy),
        }
    }
}
