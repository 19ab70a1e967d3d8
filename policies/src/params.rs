//! A policy's own parameters, as the array file gives them, and the reasons to refuse a policy.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::units;

/// Why a policy cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// No policy has this name.
    #[error("there is no policy `{0}`; choose one of {names}", names = crate::NAMES.join(", "))]
    Unknown(String),
    /// The array, or the way it is run, lacks what the policy needs.
    #[error("policy `{policy}` needs {need}")]
    Unsuited {
        /// The policy's name.
        policy: String,
        /// What it needs.
        need: String,
    },
    /// A parameter is unknown or has a wrong value.
    #[error("policy.{policy}.{key}: {reason}")]
    Parameter {
        /// The policy's name.
        policy: String,
        /// The parameter's name.
        key: String,
        /// What is wrong with it.
        reason: String,
    },
}

/// The keys and values under `[policy.NAME]`.
pub type Params = BTreeMap<String, String>;

/// Hands out typed parameters and remembers which were asked for, to name those that were not.
pub(crate) struct Reader<'a> {
    policy: &'a str,
    params: &'a Params,
    known: RefCell<Vec<&'static str>>,
}

impl<'a> Reader<'a> {
    pub fn new(policy: &'a str, params: &'a Params) -> Self {
        Self { policy, params, known: RefCell::default() }
    }

    pub fn get<T>(
        &self,
        key: &'static str,
        default: T,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, PolicyError> {
        self.known.borrow_mut().push(key);
        self.params.get(key).map_or(Ok(default), |text| parse(text).map_err(|reason| self.wrong(key, reason)))
    }

    pub fn duration(&self, key: &'static str, default: Duration) -> Result<Duration, PolicyError> {
        self.get(key, default, units::parse_duration)
    }

    /// Fails if a parameter was given that nobody asked for.
    pub fn finish(self) -> Result<(), PolicyError> {
        let known = self.known.borrow();
        let Some(key) = self.params.keys().find(|key| !known.contains(&key.as_str())) else { return Ok(()) };
        let choices = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
        Err(self.wrong(key, format!("no such parameter; this policy takes {choices}")))
    }

    fn wrong(&self, key: &str, reason: String) -> PolicyError {
        PolicyError::Parameter { policy: self.policy.to_owned(), key: key.to_owned(), reason }
    }
}
